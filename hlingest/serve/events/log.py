"""How far a stream's events have been published, with the last few blocks of them."""

import time
from bisect import bisect_left
from collections import deque
from collections.abc import Sized
from typing import Protocol

from hlingest.engine.events import StatusBlock
from hlingest.engine.fills import Fills
from hlingest.errors import HlingestError
from hlingest.node.paths import Stream
from hlingest.serve.events.cursor import Cursor

Block = StatusBlock | Fills

_EVENT_BYTES = {Stream.STATUSES: 200, Stream.FILLS: 1500}  # roughly, in memory


class OutOfRangeError(HlingestError):
    """The events after a cursor cannot be had."""


class OtherChainError(OutOfRangeError):
    def __init__(self) -> None:
        super().__init__("the cursor is of another chain than this node's")


class Replays(Protocol):
    """The node's files, for what memory no longer holds."""

    async def next(
        self, owner: object, stream: Stream, after: Cursor, *, with_diffs: bool
    ) -> Block | None:
        """A little work towards the owner's next block. That may begin before the cursor."""

    def close(self, owner: object) -> None: ...


class EventLog:
    def __init__(self, stream: Stream, max_bytes: int, window_s: float) -> None:
        self.head: Cursor | None = None
        self.is_live = False  # past what the files held at the start
        self._max_events = max_bytes // _EVENT_BYTES[stream]
        self._window_s = window_s
        self._wanted_until = 0.0
        self._blocks: deque[tuple[Cursor | None, Block]] = deque()  # each after the head before it
        self._events = 0
        self._is_repeating = False

    @property
    def proven_head(self) -> Cursor | None:
        """Until a block follows it, a snapshot's height has no time, and may be wrong."""
        return self.head if self.head and self.head.time_ns else None

    def want(self) -> None:
        """Blocks are kept for as long as a subscriber is here, or may come back."""
        self._wanted_until = time.monotonic() + self._window_s

    def continue_from(self, start: Cursor | None) -> bool:
        """Another reader takes over there. True if it leaves blocks out."""
        self._is_repeating = True
        if start is None or (self.proven_head and not self.proven_head.is_before(start)):
            return False
        self.reset(start)
        return True

    def reset(self, head: Cursor | None) -> None:
        self.head, self._events = head, 0
        self._blocks.clear()

    def append(self, block: Block) -> bool:
        """False if it has been published before."""
        end = Cursor.after(block)
        if self._is_repeating and self.head and not self.head.is_before(end):
            return False
        if time.monotonic() > self._wanted_until:
            self.reset(self.head)
        else:
            self._blocks.append((self.head, block))
            self._events += _weight(block)
            while self._events > self._max_events:
                self._events -= _weight(self._blocks.popleft()[1])
        self.head, self._is_repeating = end, False
        return True

    def refutes(self, cursor: Cursor) -> bool:
        known = [self.head, *(before for before, _ in self._blocks)]
        return any(map(cursor.is_of_other_chain, filter(None, known)))

    def next_after(self, cursor: Cursor) -> Block | None:
        """None unless memory holds all that follows."""
        at = bisect_left(
            self._blocks, True, key=lambda each: cursor.is_before(Cursor.after(each[1]))
        )
        before, block = self._blocks[at] if at < len(self._blocks) else (None, None)
        return block if before and not cursor.is_before(before) else None


def _weight(block: Sized) -> int:
    return len(block) + 10
