"""Gives each event of a stream beside the books its place, as soon as its line is read.

An event's index counts the block's events of all coins, and an event that the node wrote twice
counts once. So places are the same on every daemon, whatever its `allowed_coins`.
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
    """Turns one stream's lines into blocks of numbered events. Feed `reader`, and call `next`.

    Where nothing marks a block's end, a block can come in several parts.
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
        """`start_ns` takes the place of the start's height where the files have none.

        With `infers_ends`, a streaming block counts as complete once a later one shows.
        """
        self._knows_ends = infers_ends or layout.promises.marked_ends
        self.tally = Tally()
        self.reader = open_stream(codec, layout, start, self.tally)
        self.readers: Mapping[Stream, AnyReader] = {codec.stream: self.reader}
        self._codec = codec
        self._ready: deque[Numbered] = deque()
        self._part: BlockPart[list[Event]] | None = None
        self._taken = self._bad_taken = 0  # of that part
        self._waiting_gaps: list[Gap] = []  # without heights, only the next event places them
        self._begin_block(0 if layout.promises.heights else start_ns // NS_PER_MS)

    def wanted(self) -> list[Stream]:
        return [] if self.reader.finished else [self.reader.stream]

    def at_end_of_files(self, *, quiet: bool) -> None:
        self.reader.at_end_of_files(quiet=quiet)

    def next(self) -> Numbered | None:
        """Returns the next events, or None if the reader needs more lines."""
        while not self._ready:
            is_complete = self.reader.peek() is not None
            part = self.reader.pop() if is_complete else self.reader.open
            # After an unreadable line, the events must wait to go out together with its gap.
            if part is None or (not is_complete and self.reader.is_in_doubt):
                return None
            if self.reader.promises.heights:
                self._number_by_height(part, is_complete=is_complete)
            else:
                self._number_by_time(part)
            if not is_complete:
                break
        return self._ready.popleft() if self._ready else None

    @abstractmethod
    def _empty_block(self, height: int, time_ns: int, part: BlockPart[list[Event]]) -> Numbered: ...

    @abstractmethod
    def _identity(self, event: Event) -> Hashable:
        """Returns what is equal only if the node wrote the event twice."""

    @abstractmethod
    def _time_ms(self, event: Event) -> int | None:
        """Returns the time of the event's block, if the event has it."""

    @abstractmethod
    def _keep(self, block: Numbered, index: int, event: Event) -> None: ...

    def _width(self, event: Event) -> int:
        """Returns how many consecutive indexes an event takes."""
        return 1

    def _pass_over(self, block: Numbered) -> None:
        """Learns that the block's next event is of a coin that is not allowed."""

    def _end_block(self, block: Numbered) -> None:
        """Adds what has waited for a block's end to its last part."""

    def _begin_block(self, key: int) -> None:
        """Forgets the last block. The key is a height, or without heights a time in ms."""
        self._key, self._last_index = key, BEFORE
        self._lines = 0  # without heights: those of the block's time
        self._forget_lines()

    def _forget_lines(self) -> None:
        self._seen: set[Hashable] = set()
        self._shift = 0  # from an event's place among the lines to its index

    def _number(self, block: Numbered, line_index: int, event: Event) -> None:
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
            self._pass_over(block)

    def _number_by_height(self, part: BlockPart[list[Event]], *, is_complete: bool) -> None:
        if part.key != self._key:
            self._begin_block(part.key)
        if part is not self._part:  # if the node writes a block again, the places are the same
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
