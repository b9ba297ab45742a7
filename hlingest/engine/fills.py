"""Fills, and the trades among them. They run beside the books and never hold them up."""

from dataclasses import dataclass
from typing import NamedTuple

from hlingest.backend import Backend
from hlingest.node.paths import Layout
from hlingest.node.schema import Fill
from hlingest.node.times import NS_PER_MS
from hlingest.read.heights import Start
from hlingest.read.layouts import open_stream
from hlingest.read.stream import Part
from hlingest.read.tally import Tally

_MAX_LONE_LEGS = 100_000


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
class Fills:
    """The fills of a block, or as many as a streaming block has shown so far."""

    height: int
    time_ns: int
    local_ns: int
    fills: list[Fill]
    trades: list[Trade]

    def counts(self) -> dict[str, int]:
        return {"fills": len(self.fills), "trades": len(self.trades)}


class FillEngine:
    def __init__(self, backend: Backend, layout: Layout, start: Start, start_ns: int = 0) -> None:
        self.tally = Tally()
        self.reader = open_stream(backend.fills, layout, start, self.tally)
        self._start_ms = start_ns // NS_PER_MS
        self._chain_ns = start.chain_start_ns
        self._height = 0
        self._part: Part[list[Fill]] | None = None
        self._taken = 0  # of that part
        self._seen: set[tuple[object, ...]] = set()  # in this block
        self._lone_legs: dict[tuple[str, int], Fill] = {}

    def is_on_chain(self, chain_start_ns: int) -> bool:
        """Whether it follows the chain that has a block of this time, and not an earlier one."""
        reader = self.reader
        return not reader.other_chain_ns and max(reader.time_ns, self._chain_ns) >= chain_start_ns

    def next(self) -> Fills | None:
        while True:
            # A trade is whole with its second leg, so a streaming block need not be waited for.
            whole = self.reader.peek()
            part = self.reader.pop() if whole else self.reader.open
            if part is None:
                return None
            if self.reader.promises.heights:
                fills = self._by_height(part)
            else:
                fills = self._by_time(part.events)
            if fills:
                time_ns = part.time_ns or fills[-1][1]["time"] * NS_PER_MS
                return Fills(part.key, time_ns, part.local_ns, fills, self._pair(fills))
            if not whole:
                return None

    def _by_height(self, part: Part[list[Fill]]) -> list[Fill]:
        if part.key != self._height:
            self._height = part.key
            self._seen.clear()
            self._lone_legs.clear()
        taken = self._taken if part is self._part else 0
        self._part, self._taken = part, len(part.events)
        return list(filter(self._is_new, part.events[taken:]))

    def _is_new(self, fill: Fill) -> bool:
        """A line can be doubled, and a restarted node writes its last block again."""
        user, leg = fill
        identity = (user, leg["coin"], leg["oid"], leg["tid"], leg["side"], leg["sz"])
        is_new = identity not in self._seen
        self._seen.add(identity)
        return is_new

    def _by_time(self, fills: list[Fill]) -> list[Fill]:
        """Without heights, a block is known by its time."""
        fresh = []
        for fill in fills:
            time_ms = fill[1]["time"]
            if time_ms > self._start_ms or len(self._seen) > _MAX_LONE_LEGS:
                self._start_ms = time_ms
                self._seen.clear()
            if time_ms == self._start_ms and self._is_new(fill):
                fresh.append(fill)
        return fresh

    def _pair(self, fills: list[Fill]) -> list[Trade]:
        trades = []
        for fill in fills:
            leg = fill[1]
            if not leg["tid"]:
                continue
            other = self._lone_legs.pop((leg["coin"], leg["tid"]), None)
            if other is None:
                self._lone_legs[leg["coin"], leg["tid"]] = fill
            else:
                trades.append(Trade(fill, other) if leg["crossed"] else Trade(other, fill))
        if len(self._lone_legs) > _MAX_LONE_LEGS:
            self._lone_legs.clear()
        return trades
