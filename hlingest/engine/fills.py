"""Fills, and the trades among them. They run beside the books and never hold them up."""

from collections import deque
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from hlingest.backend import Backend
from hlingest.backend.codec import index_finder
from hlingest.engine.events import END, EventBlock, Gap, gaps_of
from hlingest.node.paths import Layout, Position, Stream
from hlingest.node.schema import Fill
from hlingest.node.times import NS_PER_MS
from hlingest.read.heights import Start
from hlingest.read.layouts import open_stream
from hlingest.read.stream import Part
from hlingest.read.tally import Tally

_MAX_BLOCK_FILLS = 1_000_000
_MAX_GAPS = 1000


class Trade(NamedTuple):
    taker: Fill
    maker: Fill

    @property
    def coin(self) -> str:
        return self.taker[1]["coin"]

    def buyer_and_seller(self) -> tuple[Fill, Fill]:
        return (
            (self.taker, self.maker) if self.taker[1]["side"] == "B" else (self.maker, self.taker)
        )


@dataclass(slots=True)
class Fills(EventBlock):
    local_ns: int
    end: Position  # of their last line
    fills: dict[int, Fill]  # by their index in the block
    trades: dict[int, Trade]  # by that of the second leg
    silent_heights: range = range(0)  # before these, where nothing marks a block without fills

    def __len__(self) -> int:
        return len(self.fills)

    def counts(self) -> dict[str, int]:
        return {"fills": len(self.fills), "trades": len(self.trades)}


class _BlockSoFar:
    """Numbers one block's fills, and pairs them, as they come."""

    def __init__(self, key: int) -> None:
        self.key = key
        self.last_index = -1
        self.repeats = 0  # in the lines that are being read
        self._seen: set[tuple[object, ...]] = set()
        self._lone_legs: dict[tuple[object, ...], Fill] = {}

    def start_anew(self) -> None:
        """The node writes the block again, with the same fills in the same places."""
        self.repeats = 0
        self._seen.clear()

    def add(self, line_index: int, fill: Fill, to: Fills) -> None:
        user, leg = fill
        identity = (user, leg["coin"], leg["oid"], leg["tid"], leg["side"], leg["px"], leg["sz"])
        if identity in self._seen:
            self.repeats += 1
            return
        if len(self._seen) < _MAX_BLOCK_FILLS:
            self._seen.add(identity)
        if (index := line_index - self.repeats) <= self.last_index:
            return
        to.fills[index], self.last_index = fill, index
        if not leg["tid"] or leg["sz"] == "0.0":
            return
        terms, is_buy = (leg["coin"], leg["tid"], leg["px"], leg["sz"]), leg["side"] == "B"
        if other := self._lone_legs.pop((terms, not is_buy), None):
            to.trades[index] = Trade(fill, other) if leg["crossed"] else Trade(other, fill)
        elif len(self._lone_legs) < _MAX_BLOCK_FILLS:
            self._lone_legs[terms, is_buy] = fill


class FillEngine:
    def __init__(self, backend: Backend, layout: Layout, start: Start, start_ns: int = 0) -> None:
        """`start_ns` takes the place of the start's height where the files have none."""
        self.tally = Tally()
        self.reader = open_stream(backend.fills, layout, start, self.tally)
        self._chain_ns = start.chain_start_ns
        self._block = _BlockSoFar(0 if layout.promises.heights else start_ns // NS_PER_MS)
        self._part: Part[list[Fill]] | None = None
        self._taken = self._bad_taken = 0  # of that part
        self._lines = 0  # without heights: those of the block's time
        self._ready: deque[Fills] = deque()
        self._height = start.height or 0
        self._gaps: list[Gap] = []  # without heights: they wait for fills to give them a place

    def is_on_chain(self, chain_start_ns: int) -> bool:
        """Whether it follows the chain that has a block of this time, and not an earlier one."""
        reader = self.reader
        return not reader.other_chain_ns and max(reader.time_ns, self._chain_ns) >= chain_start_ns

    def next(self) -> Fills | None:
        while not self._ready:
            # A trade is complete with its second leg, so a streaming block is not waited for.
            is_complete = self.reader.peek() is not None
            part = self.reader.pop() if is_complete else self.reader.open
            if part is None:
                return None
            if self.reader.promises.heights:
                self._by_height(part, is_complete=is_complete)
            else:
                self._by_time(part)
            if not is_complete:
                break
        return self._ready.popleft() if self._ready else None

    def _by_height(self, part: Part[list[Fill]], *, is_complete: bool) -> None:
        if part.key != self._block.key:
            self._block = _BlockSoFar(part.key)
        if part is not self._part:
            self._part, self._taken, self._bad_taken = part, 0, 0
            self._block.start_anew()
        losses, bad = self.reader.take_losses(part.key), part.bad[self._bad_taken :]
        gaps = gaps_of(Stream.FILLS, part.key, losses, bad)
        fills = Fills(part.key, part.time_ns, END, gaps, part.local_ns, part.end, {}, {})
        find = index_finder(part.left_out)
        for index in range(self._taken, len(part.events)):
            self._block.add(find(index), part.events[index], fills)
        self._taken, self._bad_taken = len(part.events), len(part.bad)
        if not is_complete:
            fills.last_index = self._block.last_index
        if is_complete or fills.fills or gaps:
            if self._height and not (gaps or self.reader.promises.marked_ends):
                fills.silent_heights = range(self._height + 1, part.key)
            self._height = part.key
            self._ready.append(fills)

    def _by_time(self, part: Part[list[Fill]]) -> None:
        """A block is known by its time. Only the allowed coins count towards an index."""
        self._gaps = (self._gaps + gaps_of(Stream.FILLS, 0, [], part.bad))[:_MAX_GAPS]
        for time_ms, of_time in groupby(part.events, lambda fill: fill[1]["time"]):
            if time_ms < self._block.key:
                continue
            if time_ms > self._block.key:
                self._block, self._lines = _BlockSoFar(time_ms), 0
            fills = Fills(0, time_ms * NS_PER_MS, 0, [], 0, part.end, {}, {})
            for fill in of_time:
                self._block.add(self._lines, fill, fills)
                self._lines += 1
            fills.last_index = self._block.last_index
            if fills.fills:
                fills.gaps, self._gaps = self._gaps, []
                self._ready.append(fills)
