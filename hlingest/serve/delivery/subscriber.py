"""One client's share of the hub: what it still has to be sent."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from typing import TYPE_CHECKING

from hlingest.config import DeliverySettings
from hlingest.errors import HlingestError

if TYPE_CHECKING:
    from hlingest.serve.delivery.topic import Topic

Key = tuple["Topic", str]  # with a subject

_MESSAGE_BYTES = 1 << 20  # with one more piece, still well under gRPC's default limit of 4 MB


class TooSlowError(HlingestError):
    """The subscriber's buffer overflowed."""


class ClosingError(HlingestError):
    """The daemon is shutting down."""


class Subscriber:
    """A subject gets no pieces until its snapshot is taken, since that will hold them.

    So a snapshot and the deltas after it meet exactly, and only one is held at a time.
    """

    def __init__(self, settings: DeliverySettings, interval_s: float | None = None) -> None:
        self.subjects: dict[Topic, set[str | None]] = {}  # None stands for all coins
        self.resume_from: dict[str, tuple[int, int]] = {}  # by coin, epoch and sequence
        self.buffered_bytes = 0
        self.failure: HlingestError | None = None
        self._max_bytes = settings.subscriber_buffer_bytes
        self._heartbeat_s = settings.heartbeat_s
        self._interval_s = settings.flush_interval_ms / 1000 if interval_s is None else interval_s
        self._due: dict[Key, None] = {}
        self._live: dict[Key, bool] = {}  # whether a key's snapshot still holds
        self._staged: list[bytes] = []
        self._queue: deque[list[bytes]] = deque()
        self._wake = asyncio.Event()

    def make_due(self, key: Key) -> None:
        self._live[key] = False
        self._due[key] = None
        self._wake.set()

    def repeat_snapshots(self) -> None:
        """Without a break in the pieces."""
        self._due.update(dict.fromkeys(self._live))
        self._wake.set()

    def opened(self, topic: "Topic") -> list[str]:
        return [subject for each, subject in self._live if each is topic]

    def forget(self, topic: "Topic", subject: str | None) -> None:
        self.subjects[topic].discard(subject)
        if not self.subjects[topic]:
            del self.subjects[topic]
        self._due.pop((topic, subject or ""), None)
        self._live.pop((topic, subject or ""), None)

    def stage(self, piece: bytes) -> None:
        self._staged.append(piece)

    def stage_after_snapshot(self, key: Key, piece: bytes) -> None:
        if self._live.get(key):
            self._staged.append(piece)
        else:
            self.make_due(key)

    def commit(self) -> None:
        """Queues what was staged, as one message."""
        if not self._staged:
            return
        pieces, self._staged = self._staged, []
        # One block is always let in, however small the buffer.
        overflows = self._queue and self.buffered_bytes + sum(map(len, pieces)) > self._max_bytes
        if overflows:
            self.fail(TooSlowError(f"too slow: more than {self._max_bytes} bytes were waiting"))
        elif not self.failure:
            self._queue.append(pieces)
            self.buffered_bytes += sum(map(len, pieces))
            self._wake.set()

    def drop_queue(self) -> None:
        self._queue.clear()
        self.buffered_bytes = 0

    def fail(self, failure: HlingestError) -> None:
        self.failure = self.failure or failure
        self.drop_queue()
        self._wake.set()

    async def messages(
        self, snapshot: Callable[[Key], AsyncIterator[bytes] | None]
    ) -> AsyncGenerator[list[bytes], None]:
        """Yields each message's pieces, and none when it is time for a heartbeat."""
        loop = asyncio.get_running_loop()
        heartbeat_at = loop.time() + self._heartbeat_s
        while True:
            self._wake.clear()
            began, sent = loop.time(), False
            async for message in self._round(snapshot):
                yield message
                sent = True
            if sent:
                heartbeat_at = loop.time() + self._heartbeat_s
                await self._rest(began + self._interval_s - loop.time())
            elif loop.time() >= heartbeat_at:
                yield []
                heartbeat_at = loop.time() + self._heartbeat_s
            timer = loop.call_at(heartbeat_at, self._wake.set)
            try:
                await self._wake.wait()
            finally:
                timer.cancel()

    async def _round(
        self, snapshot: Callable[[Key], AsyncIterator[bytes] | None]
    ) -> AsyncIterator[list[bytes]]:
        keys = deque(self._due)
        while True:
            if self.failure:
                raise self.failure
            # What is queued is older than any snapshot that is yet to be taken.
            if self._queue:
                yield self._next_message()
            elif not keys:
                return
            elif (key := keys.popleft()) in self._due and (pieces := snapshot(key)):
                del self._due[key]
                self._live[key] = True
                async for piece in pieces:
                    yield [piece]
                    if self.failure:
                        raise self.failure

    def _next_message(self) -> list[bytes]:
        """One block's pieces, or with a flush interval those of all waiting blocks."""
        message: list[bytes] = []
        size = 0
        while self._queue and size < _MESSAGE_BYTES and (self._interval_s or not message):
            pieces = self._queue.popleft()
            for count, piece in enumerate(pieces, 1):
                message.append(piece)
                size += len(piece)
                if size >= _MESSAGE_BYTES and count < len(pieces):
                    self._queue.appendleft(pieces[count:])
                    break
        self.buffered_bytes -= size
        return message

    async def _rest(self, seconds: float) -> None:
        # In steps, so that a long interval does not hold up a shutdown.
        while seconds > 0 and not self.failure:
            await asyncio.sleep(min(seconds, 0.25))
            seconds -= 0.25
