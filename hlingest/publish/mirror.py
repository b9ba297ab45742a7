"""The publisher's copy of a book, from which it makes snapshots and best prices.

Orders stay as the bytes that placed them, and only the best level's sizes are ever read.
"""

from collections.abc import Iterable, Iterator

from hlingest.node.numbers import scaled, spell
from hlingest.v1 import orderbook_pb2 as pb

_PLACE, _RESIZE = pb.OrderChange.KIND_PLACE, pb.OrderChange.KIND_RESIZE
Top = tuple[str, str, int] | None


class _Side:
    __slots__ = ("best", "best_sz", "is_bid", "levels")

    def __init__(self, is_bid: bool) -> None:
        self.is_bid = is_bid
        self.levels: dict[str, dict[int, bytes]] = {}  # by the price's text, which is unique
        self.best = ""  # empty if it has to be looked for
        self.best_sz = 0

    def open(self, px: str) -> dict[int, bytes]:
        if self.best and self._best_of((self.best, px)) == px:
            self.best, self.best_sz = px, 0
        level = self.levels[px] = {}
        return level

    def top(self) -> Top:
        if not self.levels:
            return None
        if not self.best:
            self.best = self._best_of(self.levels)
            placed = map(pb.OrderChange.FromString, self.levels[self.best].values())
            self.best_sz = sum(scaled(each.order.sz) for each in placed)
        return self.best, spell(self.best_sz), len(self.levels[self.best])

    def _best_of(self, prices: Iterable[str]) -> str:
        # A float is far quicker, and tells apart any two prices that the node's own floats can.
        return max(prices, key=float) if self.is_bid else min(prices, key=float)


class Mirror:
    def __init__(self) -> None:
        self._sides = {pb.SIDE_BID: _Side(True), pb.SIDE_ASK: _Side(False)}

    def apply(self, changes: Iterable[pb.OrderChange]) -> bool:
        """False if the best levels are as they were."""
        is_top_touched = False
        for change in changes:
            order, kind = change.order, change.kind
            side, px = self._sides[order.side], order.px
            if kind == _PLACE:
                level = side.levels.get(px) or side.open(px)
                if change.before_oid:
                    side.levels[px] = _with_inserted(level, change)
                else:
                    level[order.oid] = change.SerializeToString()
                if px == side.best:
                    side.best_sz += scaled(order.sz)
            elif kind == _RESIZE:
                placed = pb.OrderChange.FromString(side.levels[px][order.oid])
                if px == side.best:
                    side.best_sz += scaled(order.sz) - scaled(placed.order.sz)
                placed.order.sz = order.sz
                side.levels[px][order.oid] = placed.SerializeToString()
            else:
                level = side.levels[px]
                del level[order.oid]
                if not level:
                    del side.levels[px]
                if px == side.best:
                    side.best_sz -= scaled(order.sz)
                    side.best = px if level else ""
            is_top_touched = is_top_touched or px == side.best or not side.best
        return is_top_touched

    def tops(self) -> tuple[Top, Top]:
        return self._sides[pb.SIDE_BID].top(), self._sides[pb.SIDE_ASK].top()

    def orders(self) -> Iterator[bytes]:
        """Bids then asks, best price first, in queue order."""
        for side in self._sides.values():
            for px in sorted(side.levels, key=float, reverse=side.is_bid):
                yield from side.levels[px].values()


def _with_inserted(level: dict[int, bytes], change: pb.OrderChange) -> dict[int, bytes]:
    entries = list(level.items())
    placed = pb.OrderChange(kind=_PLACE, order=change.order).SerializeToString()
    entries.insert(list(level).index(change.before_oid), (change.order.oid, placed))
    return dict(entries)
