"""Publishes a stream's blocks of events to listeners, and keeps the last few in memory."""

import time
from bisect import bisect_left
from collections import deque
from typing import Protocol

from hlingest.engine.events import EventBlock
from hlingest.events.coverage import add_gaps
from hlingest.events.gaps import GapCarrier, date_gaps, gaps_after
from hlingest.node.cursor import BEFORE, Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream


class LogListener(Protocol):
    """An object that an `EventLog` tells of its new blocks and its changes of state."""

    def on_block(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Is called with each block that the log publishes. `previous` is the cursor before it."""

    def on_jump(self, stream: Stream) -> None:
        """Is called when the log's head skips forward over blocks that it has not published."""

    def on_live(self, stream: Stream) -> None:
        """Is called once, when the stream's backlog has been read and its next events are live."""

    def on_chain(self, stream: Stream) -> None:
        """Is called when the stream's blocks start to come from another chain, as after a reset.

        The log has already dropped the old chain's blocks and gaps.
        """


class EventLog:
    """One stream's published events: the newest cursor (`head`), recent blocks and known gaps."""

    def __init__(self, stream: Stream, max_bytes: int, window_s: float) -> None:
        self.stream = stream
        self.head: Cursor | None = None
        self.last_block: Cursor | None = None  # the head, unless the log has jumped since
        self.left_at: Cursor | None = None  # where the head was when the chain last changed
        self.known_to_ns = 0  # up to this time, the stream has no event beyond the head
        self.is_live = False  # all that the files held at startup has been read
        self.gaps: list[Gap] = []  # all that the live feed and the replays have met
        self.listeners: list[LogListener] = []
        self._max_bytes = max_bytes
        self._window_s = window_s
        self._wanted_until = 0.0
        self._blocks: deque[tuple[Cursor | None, EventBlock]] = deque()  # (head before it, block)
        self._held_bytes = 0
        self._is_repeating = False
        self._may_skip = False  # a reader has taken over, and nothing shows where it begins
        self._carrier = GapCarrier()

    @property
    def proven_head(self) -> Cursor | None:
        """The cursor after the last published event, or None if that cursor has no block time yet.

        A head that comes from a snapshot has only a height until a block follows, and may be wrong.
        """
        return self.head if self.head and self.head.time_ns else None

    def want(self) -> None:
        """Keeps recent blocks in memory for the next `resume_window_s`, so clients can resume."""
        self._wanted_until = time.monotonic() + self._window_s

    def append(self, block: EventBlock) -> None:
        """Publishes a block to the listeners, and moves the log's head to the block's end.

        After a change of reader, as in a resync, blocks that were already published are dropped. A
        block with neither a height nor a time is not published, and its gaps go out with the next
        block.
        """
        if not (
            block.height or block.time_ns
        ):  # it has only gaps, which go out with the next block
            self._carrier.carry(block)
            return
        end, may_skip, self._may_skip = Cursor.after(block), self._may_skip, False
        if self._is_repeating and self._is_later_chain(end):  # a resync has leapt over the change
            self.change_chain()
        if self._is_repeating and self.head:
            if not self.head.is_before(end):
                return
            block.gaps = gaps_after(self.head, block)
            if may_skip:
                self._jump_to(Cursor.after(block, BEFORE))
        previous = self.head
        self._carrier.carry(block)
        if block.gaps:
            date_gaps(block, previous)
            add_gaps(self.gaps, block.gaps)
        if previous and not previous.time_ns:  # a cursor with only a time could not be compared
            previous = Cursor.after(block, BEFORE)
        if time.monotonic() > self._wanted_until:
            self._forget_blocks()
        else:
            self._blocks.append((previous, block))
            self._held_bytes += block.memory_bytes
            while self._held_bytes > self._max_bytes:
                self._held_bytes -= self._blocks.popleft()[1].memory_bytes
        self.head = self.last_block = end
        self.known_to_ns, self._is_repeating = block.known_to_ns, False
        for listener in self.listeners:
            listener.on_block(self.stream, block, previous)

    def continue_from(self, start: Cursor | None) -> None:
        """Moves the log's head forward to `start`, the cursor at which a new reader begins.

        If `start` is None, the reader's first new block moves the head instead. Blocks that the
        reader repeats are dropped, and subscribers get those that it skips from the files. If
        `start` is on a later chain, the log changes chains.
        """
        self._is_repeating, self._may_skip = True, start is None
        if start:
            if self._is_later_chain(start):
                self.change_chain()
            self._jump_to(start)

    def go_live(self) -> None:
        """Tells the listeners, once, that the backlog has been read and live events follow."""
        if not self.is_live:
            self.is_live = True
            for listener in self.listeners:
                listener.on_live(self.stream)

    def change_chain(self) -> None:
        """Forgets the old chain's head, blocks and gaps, and tells the listeners."""
        self.left_at, self.head, self.last_block = self._last_proven, None, None
        self.gaps, self._carrier = [], GapCarrier()
        self._forget_blocks()
        for listener in self.listeners:
            listener.on_chain(self.stream)

    def refutes(self, cursor: Cursor) -> bool:
        """Returns whether the blocks in memory show that a cursor belongs to another chain."""
        known = [self.head, *(before for before, _ in self._blocks)]
        return any(map(cursor.is_of_other_chain, filter(None, known)))

    def next_after(self, cursor: Cursor) -> EventBlock | None:
        """Returns the block after a cursor from memory.

        Returns None if no block follows yet, or if memory does not reach back to the cursor.
        """
        at = bisect_left(
            self._blocks, True, key=lambda each: cursor.is_before(Cursor.after(each[1]))
        )
        before, block = self._blocks[at] if at < len(self._blocks) else (None, None)
        if not (before and block is not None and is_comparable(cursor, Cursor.after(block))):
            return None
        return None if cursor.is_before(before) else block

    @property
    def _last_proven(self) -> Cursor | None:
        return self.proven_head or self.last_block

    def _is_later_chain(self, place: Cursor) -> bool:
        """Returns whether a cursor belongs to a chain that came after the head's chain."""
        head = self._last_proven
        return bool(head and head.time_ns < place.time_ns and head.is_of_other_chain(place))

    def _jump_to(self, place: Cursor) -> None:
        """Moves the head to a cursor without publishing blocks, unless that is a step back."""
        head = self.proven_head
        if not (head and is_comparable(head, place)) or head.is_before(place):
            self.head = place
            if place.height:  # the replays tell of the gaps up to there
                self._carrier.skip_through(place.height - (place.last_index == BEFORE))
            self._forget_blocks()
            for listener in self.listeners:
                listener.on_jump(self.stream)

    def _forget_blocks(self) -> None:
        self._blocks.clear()
        self._held_bytes = 0


def is_comparable(one: Cursor, other: Cursor) -> bool:
    """Returns whether two cursors can be ordered: both have a height, or both have a time."""
    return bool((one.height and other.height) or (one.time_ns and other.time_ns))
