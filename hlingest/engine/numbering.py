"""Numbers the fills, TWAP statuses or `misc_events` within each block, as soon as they are read.

An event's index counts the block's events of all coins, and an event that the node wrote twice
counts once. So indexes are the same on every daemon, whatever its `allowed_coins`.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Mapping
from itertools import groupby
from typing import Generic, TypeVar

from hlingest.backend.codec import Codec, index_finder
from hlingest.engine.events import EventBlock, gaps_of
from hlingest.node.cursor import BEFORE, END
from hlingest.node.gap import Gap
from hlingest.node.paths import FilePosition, Layout, Stream
from hlingest.node.schema import Event
from hlingest.node.times import NS_PER_MS
from hlingest.read.heights import MAX_BLOCK_EVENTS, Start
from hlingest.read.layouts import open_stream
from hlingest.read.stream import AnyReader, BlockPart
from hlingest.read.tally import Tally

Numbered = TypeVar("Numbered", bound=EventBlock)

_MAX_GAPS = 1000


class NumberingEngine(ABC, Generic[Event, Numbered]):
    """The base class of the engines that turn one stream's lines into blocks of numbered events.

    Feed `reader`, and call `next`. In the layouts that do not mark a block's end, a block's events
    can be returned over several calls.
    """

    def __init__(
        self,
        codec: Codec[Event, list[Event]],
        layout: Layout,
        start: Start,
        start_ns: int = 0,
        *,
        infers_ends: bool = True,
    ) -> None:
        """Sets up reading after `start`, or in the plain layout from the block time `start_ns`.

        With `infers_ends`, a block of the streaming layout counts as complete once a later block
        appears.
        """
        self._knows_ends = infers_ends or layout.guarantees.one_line_per_block
        self.tally = Tally()
        self.reader = open_stream(codec, layout, start, self.tally)
        self.readers: Mapping[Stream, AnyReader] = {codec.stream: self.reader}
        self._codec = codec
        self._ready: deque[Numbered] = deque()
        self._part: BlockPart[list[Event]] | None = None
        self._taken = self._bad_taken = 0  # how many events of `_part` have been handled
        self._waiting_gaps: list[Gap] = []  # without heights, only the next event places them
        self._begin_block(0 if layout.guarantees.heights else start_ns // NS_PER_MS)

    def wanted(self) -> list[Stream]:
        """Returns the streams to feed: this engine's only stream, until that has ended."""
        return [] if self.reader.finished else [self.reader.stream]

    def at_end_of_files(self, *, quiet: bool) -> None:
        self.reader.at_end_of_files(quiet=quiet)

    def next(self) -> Numbered | None:
        """Returns the next block of numbered events, or None if the reader needs more lines."""
        while not self._ready:
            is_complete = self.reader.peek() is not None
            part = self.reader.pop() if is_complete else self.reader.open
            # After an unreadable line, the events must wait to go out together with its gap.
            if part is None or (not is_complete and self.reader.is_in_doubt):
                return None
            if self.reader.guarantees.heights:
                self._number_by_height(part, is_complete=is_complete)
            else:
                self._number_by_time(part)
            if not is_complete:
                break
        return self._ready.popleft() if self._ready else None

    @abstractmethod
    def _empty_block(self, height: int, time_ns: int, part: BlockPart[list[Event]]) -> Numbered:
        """Returns a block without events, for `_keep` to fill."""

    @abstractmethod
    def _identity(self, event: Event) -> Hashable:
        """Returns a key that two events share only if the node wrote the same event twice."""

    @abstractmethod
    def _time_ms(self, event: Event) -> int | None:
        """Returns the time of the event's block, if the event has it."""

    @abstractmethod
    def _keep(self, block: Numbered, index: int, event: Event) -> None:
        """Stores an event in the block under its index."""

    def _width(self, event: Event) -> int:
        """Returns how many indexes an event takes up: one, or for funding one for each payment."""
        return 1

    def _on_filtered_event(self, block: Numbered) -> None:
        """Lets a subclass react to an event that is left out because its coin is not allowed."""

    def _end_block(self, block: Numbered) -> None:
        """Lets a subclass add the events that it held back to a block that is now complete."""

    def _begin_block(self, key: int) -> None:
        """Restarts the numbering of events for a new block.

        `key` is the block's height, or in the plain layout its time in ms.
        """
        self._key, self._last_index = key, BEFORE
        self._lines = 0  # without heights: how many lines have had the block's time
        self._forget_lines()

    def _forget_lines(self) -> None:
        self._seen: set[Hashable] = set()
        self._shift = 0  # added to an event's position among the lines to get its index

    def _number(self, block: Numbered, line_index: int, event: Event) -> None:
        """Gives an event its index and stores it, unless it is a repeat or its coin is filtered.

        `line_index` is the event's position among all that the files have for the block.
        """
        if (identity := self._identity(event)) in self._seen:
            self._shift -= 1
            return
        if len(self._seen) < MAX_BLOCK_EVENTS:
            self._seen.add(identity)
        index, width = line_index + self._shift, self._width(event)
        self._shift += width - 1
        if index <= self._last_index:
            return
        self._last_index = index + width - 1
        if not (coin := self._codec.coin_of(event)) or self._codec.limits.allows(coin):
            self._keep(block, index, event)
        else:
            self.tally.counts["filtered"] += 1
            self._on_filtered_event(block)

    def _number_by_height(self, part: BlockPart[list[Event]], *, is_complete: bool) -> None:
        """Numbers the events that a block has gained since the last call, and queues them."""
        if part.key != self._key:
            self._begin_block(part.key)
        if part is not self._part:  # if the node writes a block again, the indexes are the same
            self._part, self._taken, self._bad_taken = part, 0, 0
            self._forget_lines()
        block, index_before = self._empty_block(part.key, part.time_ns, part), self._last_index
        found, bad = self.reader.take_gaps(part.key), part.bad[self._bad_taken :]
        block.gaps += gaps_of(self.reader.stream, part.key, found, bad)
        find = index_finder(part.left_out)
        for kept in range(self._taken, len(part.events)):
            self._number(block, find(kept), part.events[kept])
        self._taken, self._bad_taken = len(part.events), len(part.bad)
        is_over = self._knows_ends or any(gap.last >= part.key for gap in block.gaps)
        block.last_index = END if is_complete and is_over else self._last_index
        if block.last_index == END:
            self._end_block(block)
        if block.last_index > index_before or block.gaps:
            self._ready.append(block)

    def _number_by_time(self, part: BlockPart[list[Event]]) -> None:
        """Groups events of the plain layout into blocks by time, and numbers and queues them."""
        self._waiting_gaps += gaps_of(self.reader.stream, 0, [], part.bad)
        del self._waiting_gaps[_MAX_GAPS:]
        for given_ms, events in groupby(part.events, self._time_ms):
            if (time_ms := given_ms or self._key or 1) < self._key:
                continue  # the node is writing blocks again
            if time_ms > self._key:
                self._begin_block(time_ms)
            block, index_before = self._empty_block(0, time_ms * NS_PER_MS, part), self._last_index
            if given_ms != self._time_ms(part.events[-1]):  # it ends somewhere among those lines
                block.end = FilePosition(part.end.hour, part.offset)
            for event in events:
                self._number(block, self._lines, event)
                self._lines += 1
            block.last_index = self._last_index
            if block.last_index > index_before:
                block.gaps, self._waiting_gaps = self._waiting_gaps + block.gaps, []
                self._ready.append(block)
