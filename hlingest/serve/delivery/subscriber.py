"""Queues what one connected client still has to be sent, and paces the sending."""

import asyncio
from collections import defaultdict, deque
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable
from typing import NamedTuple, Protocol

from hlingest.config import DeliverySettings
from hlingest.errors import HlingestError
from hlingest.node.cursor import Cursor
from hlingest.node.paths import Stream

MESSAGE_BYTES = 1 << 20  # with one more payload, still well under gRPC's default limit of 4 MB


class MessageSource(Protocol):
    """The methods that a subscriber calls on a topic, to get its messages and to unsubscribe."""

    def messages(self, who: "Subscriber", subject: str) -> AsyncIterator[list[bytes]] | None: ...
    def leave(self, who: "Subscriber", subject: str | None) -> None: ...


TopicSubject = tuple[MessageSource, str]  # a topic, and one of its subjects


class TooSlowError(HlingestError):
    """Raised when a client reads so slowly that its buffer overflows."""


class ClosingError(HlingestError):
    """Raised to end or refuse a subscription because the daemon is shutting down."""


class LeadingPayload(bytes):
    """A payload that must begin a new message, such as the notice of a gap.

    A client that stops at this payload then has everything that came before it.
    """


class EventPayload(bytes):
    """An encoded event, with its stream and its cursor, which are set as soon as it is built."""

    stream: Stream
    cursor: Cursor


class _Batch(NamedTuple):
    """The payloads that one block has for a subscriber, and the cursors that follow them."""

    payloads: list[bytes]
    cursors: dict[Stream, Cursor | None]  # for `sent_to` once they are sent; None clears one


class Subscriber:
    """One client's outgoing queue, with the snapshots that it has yet to be sent.

    Topics `stage` payloads and `commit` them, and the protocol sends what `messages` yields. A
    subject's changes are left out until its snapshot is taken, since the snapshot will include
    them. So a snapshot and the deltas after it meet exactly, and only one snapshot is held at a
    time.
    """

    def __init__(self, settings: DeliverySettings, interval_s: float | None = None) -> None:
        self.subjects: dict[MessageSource, set[str | None]] = {}  # None stands for all coins
        self.resume_from: dict[str, tuple[int, int]] = {}  # by coin: (epoch, sequence)
        self.cursors: dict[Stream, Cursor] = {}  # where its events are to begin
        self.sent_to: dict[Stream, Cursor] = {}  # where its events stand after the last message
        self.follows_events = False  # if so, a new epoch does not drop its queue
        self.buffered_bytes = 0
        self.failure: HlingestError | None = None
        self._max_bytes = settings.subscriber_buffer_bytes
        self._heartbeat_s = settings.heartbeat_s
        self._interval_s = settings.flush_interval_ms / 1000 if interval_s is None else interval_s
        self._due: dict[TopicSubject, None] = {}
        self._opened: dict[TopicSubject, None] = {}  # the subjects that have ever been due
        # By topic, the subjects whose snapshot has been taken and still holds.
        self._live: defaultdict[MessageSource, set[str]] = defaultdict(set)
        self._staged: list[bytes] = []
        self._staged_cursors: dict[Stream, Cursor | None] = {}
        self._queue: deque[_Batch] = deque()
        self._wake = asyncio.Event()
        self._is_hurried = False

    def make_due(self, key: TopicSubject, *, at_once: bool = False) -> None:
        """Schedules a snapshot of a subject, and stops its live updates until that is taken.

        `key` is the topic and the subject. The topic builds the messages only when they can be
        sent, so topics also schedule catching up and latest values this way. `at_once` ends the
        pause between two sends (the flush interval) early.
        """
        self._is_hurried |= at_once
        self._live[key[0]].discard(key[1])
        self._due[key] = self._opened[key] = None
        self._wake.set()

    def repeat_snapshots(self) -> None:
        """Schedules every subject's snapshot again, without interrupting its updates."""
        self._due.update(self._opened)
        self._wake.set()

    def opened(self, topic: MessageSource) -> list[str]:
        """Returns a topic's subjects whose snapshot has been scheduled during this subscription."""
        return [subject for each, subject in self._opened if each is topic]

    def forget(self, topic: MessageSource, subject: str | None) -> None:
        """Removes a topic's subject from this subscriber's records, with any scheduled snapshot.

        The topic's own list of subscribers is not changed.
        """
        self.subjects[topic].discard(subject)
        if not self.subjects[topic]:
            del self.subjects[topic]
            self._live.pop(topic, None)
        if subject is not None:
            self.forget_due((topic, subject))

    def forget_due(self, key: TopicSubject) -> None:
        """Cancels a subject's scheduled snapshot, and forgets that it ever had one."""
        self._due.pop(key, None)
        self._opened.pop(key, None)
        if key[0] in self._live:
            self._live[key[0]].discard(key[1])

    def wake(self) -> None:
        """Wakes the sending loop, so that it tries again the snapshots that had to wait."""
        self._wake.set()

    def stage(self, payload: bytes) -> None:
        """Adds a payload to those that the next `commit` will queue."""
        self._staged.append(payload)

    def stage_cursor(self, stream: Stream, cursor: Cursor | None) -> None:
        """Sets the cursor from which the client can resume once all that is staged has been sent.

        A cursor of None leaves the client without one for that stream.
        """
        self._staged_cursors[stream] = cursor

    def has_snapshots(self, topic: MessageSource, subjects: Collection[str]) -> bool:
        """Returns whether this subscriber has had a snapshot of all the given subjects of a topic.

        A snapshot counts from when it is taken until a new one is scheduled that stops live
        updates.
        """
        return self._live[topic].issuperset(subjects)

    def stage_after_snapshot(self, key: TopicSubject, payloads: Iterable[bytes]) -> None:
        """Stages a subject's payloads if its snapshot has been taken, or else schedules that.

        In the second case the payloads are dropped, since the snapshot will include their changes.
        """
        if key[1] in self._live[key[0]]:
            self._staged += payloads
        else:
            self.make_due(key)

    def commit(self, *, may_overflow: bool = False) -> None:
        """Moves the staged payloads to the outgoing queue, as one batch.

        If that would overflow the buffer, the subscriber fails with `TooSlowError` instead, unless
        `may_overflow` is set or the queue is empty.
        """
        if not (self._staged or self._staged_cursors):
            return
        payloads, self._staged = self._staged, []
        cursors, self._staged_cursors = self._staged_cursors, {}
        if not payloads:
            if self._queue:
                self._queue[-1].cursors.update(cursors)
            elif not self.failure:
                self._note_sent(cursors)
            return
        # One block is always let in, however small the buffer.
        overflows = self._queue and self.buffered_bytes + sum(map(len, payloads)) > self._max_bytes
        if overflows and not may_overflow:
            self.fail(TooSlowError(f"too slow: more than {self._max_bytes} bytes were waiting"))
        elif not self.failure:
            self._queue.append(_Batch(payloads, cursors))
            self.buffered_bytes += sum(map(len, payloads))
            self._wake.set()

    def drop_queue(self) -> None:
        self._queue.clear()
        self.buffered_bytes = 0

    def fail(self, failure: HlingestError) -> None:
        """Ends the subscription: drops the queue, and has `messages` raise the first failure."""
        self.failure = self.failure or failure
        self.drop_queue()
        self._wake.set()

    async def messages(self, *, greets: bool = False) -> AsyncGenerator[list[bytes], None]:
        """Yields each message to send as a list of payloads, which is empty for a heartbeat.

        With `greets`, the first heartbeat is due at once. Once the subscriber has failed, for
        example by being too slow, this raises the failure.
        """
        loop = asyncio.get_running_loop()
        heartbeat_at = loop.time() + (0 if greets else self._heartbeat_s)
        while True:
            self._wake.clear()
            began, sent, self._is_hurried = loop.time(), False, False
            async for message in self._round():
                if message or loop.time() >= heartbeat_at:
                    yield message
                    heartbeat_at, sent = loop.time() + self._heartbeat_s, sent or bool(message)
            if sent:
                await self._rest(began + self._interval_s - loop.time())
            timer = loop.call_at(heartbeat_at, self._wake.set)
            try:
                await self._wake.wait()
            finally:
                timer.cancel()

    async def _round(self) -> AsyncIterator[list[bytes]]:
        """Yields the queued messages, and the snapshots that were already scheduled at the call.

        An empty list means that there is nothing to send just now, so a heartbeat may go out.
        """
        keys = deque(self._due)
        while True:
            if self.failure:
                raise self.failure
            # What is queued is older than any snapshot that is yet to be taken.
            if self._queue:
                message = self._next_message()
                is_last = self._interval_s and not (self._queue or keys)
                yield message
                if is_last:  # what has come meanwhile waits for the interval
                    return
            elif not keys:
                yield []
                return
            elif (key := keys.popleft()) in self._due and (
                messages := key[0].messages(self, key[1])
            ):
                del self._due[key]
                self._live[key[0]].add(key[1])
                async for message in messages:
                    yield message
                    if self.failure:
                        raise self.failure
                if keys:
                    await asyncio.sleep(0)

    def _next_message(self) -> list[bytes]:
        """Takes the next message's payloads off the queue, up to about `MESSAGE_BYTES`.

        They come from one block or, with a flush interval, from all waiting blocks. `sent_to`
        advances past the events among them.
        """
        message: list[bytes] = []
        size = 0
        while self._queue and size < MESSAGE_BYTES and (self._interval_s or not message):
            payloads, cursors = self._queue.popleft()
            for count, payload in enumerate(payloads):
                if size >= MESSAGE_BYTES or (message and isinstance(payload, LeadingPayload)):
                    self._queue.appendleft(_Batch(payloads[count:], cursors))
                    self.buffered_bytes -= size
                    return message
                message.append(payload)
                size += len(payload)
                if isinstance(payload, EventPayload):
                    self.sent_to[payload.stream] = payload.cursor
            self._note_sent(cursors)
        self.buffered_bytes -= size
        return message

    def _note_sent(self, cursors: dict[Stream, Cursor | None]) -> None:
        """Records the cursors up to which the client has been sent each stream's events."""
        for stream, cursor in cursors.items():
            if cursor:
                self.sent_to[stream] = cursor
            else:
                self.sent_to.pop(stream, None)

    async def _rest(self, seconds: float) -> None:
        """Sleeps out the pause between two sends, which a failure or urgent work ends early."""
        # In steps, so that a long interval does not hold up a shutdown.
        while seconds > 0 and not (self.failure or self._is_hurried):
            await asyncio.sleep(min(seconds, 0.25))
            seconds -= 0.25
