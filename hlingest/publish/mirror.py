"""The publisher's copy of a book, from which it makes snapshots and best prices."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from hlingest.node.numbers import scaled, spell
from hlingest.v1 import orderbook_pb2 as pb

_PLACE, _RESIZE = pb.OrderChange.KIND_PLACE, pb.OrderChange.KIND_RESIZE
Top = tuple[str, str, int] | None


@dataclass(slots=True)
class _Level:
    sz: int = 0
    orders: dict[int, bytes] = field(default_factory=dict)  # each as the change that places it


class Mirror:
    def __init__(self) -> None:
        # Indexed by is_bid, then by the price's text, which is unique and spares a conversion.
        self._sides: tuple[dict[str, _Level], ...] = ({}, {})
        self._best: list[str | None] = [None, None]  # None if it has to be looked for

    def apply(self, changes: Iterable[pb.OrderChange]) -> None:
        for change in changes:
            order, kind = change.order, change.kind
            is_bid, px, sz = order.side == pb.SIDE_BID, order.px, scaled(order.sz)
            side = self._sides[is_bid]
            if kind == _PLACE:
                level = side.get(px) or self._open(is_bid, px)
                level.sz += sz
                if change.before_oid:
                    _insert(level, change)
                else:
                    level.orders[order.oid] = change.SerializeToString()
            elif kind == _RESIZE:
                level = side[px]
                placed = pb.OrderChange.FromString(level.orders[order.oid])
                level.sz += sz - scaled(placed.order.sz)
                placed.order.sz = order.sz
                level.orders[order.oid] = placed.SerializeToString()
            else:
                level = side[px]
                level.sz -= sz
                del level.orders[order.oid]
                if not level.orders:
                    del side[px]
                    if self._best[is_bid] == px:
                        self._best[is_bid] = None

    def top(self, is_bid: bool) -> Top:
        if not (side := self._sides[is_bid]):
            return None
        if (px := self._best[is_bid]) is None:
            px = self._best[is_bid] = _best_of(side, is_bid)
        return px, spell(side[px].sz), len(side[px].orders)

    def orders(self) -> Iterator[bytes]:
        """Bids then asks, best price first, in queue order."""
        for is_bid in (True, False):
            for px in sorted(self._sides[is_bid], key=scaled, reverse=is_bid):
                yield from self._sides[is_bid][px].orders.values()

    def _open(self, is_bid: bool, px: str) -> _Level:
        if best := self._best[is_bid]:
            self._best[is_bid] = _best_of((best, px), is_bid)
        level = self._sides[is_bid][px] = _Level()
        return level


def _best_of(prices: Iterable[str], is_bid: bool) -> str:
    # A float is far quicker, and tells apart any two prices that the node's own floats can.
    return max(prices, key=float) if is_bid else min(prices, key=float)


def _insert(level: _Level, change: pb.OrderChange) -> None:
    entries = list(level.orders.items())
    placed = pb.OrderChange(kind=_PLACE, order=change.order).SerializeToString()
    entries.insert(list(level.orders).index(change.before_oid), (change.order.oid, placed))
    level.orders = dict(entries)
