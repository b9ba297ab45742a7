"""Reads events from the node's files again, for subscribers that memory can no longer serve.

Only so many replays are open at once, and subscribers take turns in the order in which they came. A
replay that is being read keeps its slot until it has yielded a block, so each gets through.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable

from hlingest.backend import Backend
from hlingest.engine.events import EventBlock
from hlingest.events.coverage import add_gaps
from hlingest.events.errors import OtherChainError, OutOfRangeError, TooOldError
from hlingest.events.files import EventFiles
from hlingest.events.log import EventLog
from hlingest.events.reader import EventReader
from hlingest.events.series_reader import Reading
from hlingest.node.cursor import Cursor

_IDLE_S = 1  # a subscriber that has not asked for this long loses its slot to one that waits
_TURN_S = 5  # and so does one that has had it for this long
_PATIENCE_S = 5  # how long to wait for files that end before a block which the live feed has had
_POLL_S = 0.02


class _Replay:
    """One subscriber's open reader, with the times that decide when it must give up its slot."""

    def __init__(self, reader: EventReader) -> None:
        self.reader = reader
        self.opened_at = self.asked_at = time.monotonic()
        self.has_moved = False
        self.is_in_use = False
        self.lacking_since: float | None = None  # since when the files have ended too early

    def has_had_its_turn(self) -> bool:
        if self.reader.is_at_end and self.lacking_since is None:
            return True
        return self.has_moved and time.monotonic() - self.opened_at > _TURN_S


class Replays:
    """A bounded pool of file readers, used in turns by subscribers whose cursors left memory."""

    def __init__(
        self,
        files: EventFiles,
        backend: Backend,
        max_open: int,
        give_way: Callable[[], Awaitable[None]],
    ) -> None:
        self._files, self._backend = files, backend
        self._max_open, self._give_way = max_open, give_way
        self._open: dict[Hashable, _Replay] = {}
        self._waiting: dict[Hashable, float] = {}  # when each last asked, in the order of arrival
        self._closing: set[asyncio.Task[None]] = set()
        self._stepping = asyncio.Lock()

    async def next(
        self, owner: Hashable, log: EventLog, after: Cursor, *, needs_diffs: bool
    ) -> EventBlock | None:
        """Reads a little of the files for a subscriber, and returns the block after `after`.

        Returns None if the caller should ask again. `owner` identifies the subscriber, and
        `needs_diffs` asks for book diffs with the statuses. The cursor `after` must be earlier than
        the log's head. Raises an `OutOfRangeError` if the files cannot give the block.
        """
        replay = self._open.get(owner)
        if replay and replay.has_had_its_turn() and self._active_waiters():
            self.close(owner)
        is_new = owner not in self._open
        if is_new and not self._take_slot(owner):
            await asyncio.sleep(_POLL_S)
            return None
        if is_new:
            reading = Reading(log.stream, needs_diffs)
            self._open[owner] = _Replay(EventReader(self._files, self._backend, reading, after))
        replay = self._open[owner]
        replay.is_in_use = True
        try:
            if is_new:
                await self._require_in_files(log, after)
            return await self._step(replay, log)
        except OSError:  # the live feed reports it
            self.close(owner)
            await asyncio.sleep(_POLL_S)
            return None
        finally:
            replay.is_in_use, replay.asked_at = False, time.monotonic()
            if self._open.get(owner) is not replay:
                self._discard(replay)

    def close(self, owner: Hashable) -> None:
        """Ends a subscriber's replay, or takes the subscriber out of the queue for one."""
        self._waiting.pop(owner, None)
        if (replay := self._open.pop(owner, None)) and not replay.is_in_use:
            self._discard(replay)

    def _discard(self, replay: _Replay) -> None:
        self._closing.add(task := asyncio.create_task(replay.reader.aclose()))
        task.add_done_callback(self._closing.discard)

    def _active_waiters(self) -> list[Hashable]:
        """Returns the subscribers that wait for a replay and still ask for it, earliest first."""
        now = time.monotonic()
        return [owner for owner, asked_at in self._waiting.items() if now - asked_at < _IDLE_S]

    def _take_slot(self, owner: Hashable) -> bool:
        """Queues a subscriber for a replay slot, and returns whether its turn has come.

        If all slots are taken, it closes a replay whose subscriber has stopped asking.
        """
        now = self._waiting[owner] = time.monotonic()
        if len(self._open) >= self._max_open:
            for other, replay in self._open.items():
                if not replay.is_in_use and now - replay.asked_at >= _IDLE_S:
                    self.close(other)
                    break
        if owner not in self._active_waiters()[: self._max_open - len(self._open)]:
            return False
        del self._waiting[owner]
        return True

    async def _require_in_files(self, log: EventLog, after: Cursor) -> None:
        """Raises an `OutOfRangeError` unless the stream's files reach back to the cursor."""
        series = await self._files.series(log.stream)
        if series and not after.time_ns and not any(each.start.height for each in series):
            raise OutOfRangeError("the node's files have no heights; begin at a time")
        oldest = self._files.oldest(series)
        if oldest and not (oldest.height or after.time_ns):  # a height, and only a time to go by
            firsts = [each.start for each in series if each.start.height]
            is_new_chain = firsts[0].time_ns < self._files.chain_start_ns
            oldest = after if is_new_chain else firsts[0]
        if oldest is None or after.is_before(oldest):
            has = f"the oldest is {oldest.describe()}" if oldest else "there are none"
            raise TooOldError(
                f"the files of the {log.stream.label} do not reach {after.describe()}: {has}"
            )

    async def _step(self, replay: _Replay, log: EventLog) -> EventBlock | None:
        async with self._stepping:
            await self._give_way()
        reader = replay.reader
        block = await reader.next()
        reader.drain()  # the live feed counts these lines
        if reader.other_chain_ns:
            raise OtherChainError
        if block is not None:
            replay.has_moved, replay.lacking_since = True, None
            add_gaps(log.gaps, block.gaps)
            return block
        if reader.is_at_end and log.last_block and reader.cursor.is_before(log.last_block):
            replay.lacking_since = replay.lacking_since or time.monotonic()
            if time.monotonic() - replay.lacking_since > _PATIENCE_S:
                raise OutOfRangeError(
                    f"the files of the {log.stream.label} end at {reader.cursor.describe()}; "
                    "what followed has been deleted"
                )
        await reader.wait()
        return None
