import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import islice, starmap, zip_longest
from typing import Literal, NamedTuple, cast

from sortedcontainers import SortedDict

from hlingest.book.depth import checksum_of_texts, level_text
from hlingest.book.table import CHECKED_LEVELS
from hlingest.node.numbers import format_number, scaled
from hlingest.v1 import orderbook_pb2 as pb

Quality = Literal["exact", "approximate", "partial", "damaged"]

# Each look-up through a generated enum is slow.
_PLACE, _RESIZE = pb.OrderChange.KIND_PLACE, pb.OrderChange.KIND_RESIZE
_LABELS = {
    number: cast(Quality, name.removeprefix("QUALITY_").lower())
    for name, number in pb.Quality.items()
}


class Level(NamedTuple):
    px: Decimal
    sz: Decimal
    n: int


@dataclass(frozen=True, kw_only=True)
class Order:
    oid: int
    is_bid: bool
    px: Decimal
    sz: Decimal
    user: str


@dataclass(slots=True)
class _Queue:
    sz: int = 0
    orders: dict[int, tuple[int, str]] = field(default_factory=dict)  # size and user, by oid
    text: str = ""  # for the checksum; empty after a change


class Book:
    """One coin's book. The client changes it in place, and only between the times it yields it."""

    def __init__(self, coin: str) -> None:
        self.coin = coin
        self.height = 0
        self.quality: Quality = "partial"
        self.provisional = False  # it holds only a part of the block at `height`
        self.stale = True  # not being kept up to date: no connection, no blocks, or a pause
        # Indexed by is_bid, and keyed so that the best price comes first.
        self._sides: tuple[SortedDict[int, _Queue], ...] = (SortedDict(), SortedDict())

    def __repr__(self) -> str:
        return f"<Book {self.coin} at {self.height}: {self.quality}{', stale' * self.stale}>"

    def bids(self, depth: int | None = None) -> list[Level]:
        """Best first; all of them by default."""
        return self._decimal_levels(True, depth)

    def asks(self, depth: int | None = None) -> list[Level]:
        return self._decimal_levels(False, depth)

    def orders(self) -> Iterator[Order]:
        """Bids then asks, best price first, in queue order."""
        for is_bid in (True, False):
            for key, queue in self._sides[is_bid].items():
                px = _decimal(abs(key))
                for oid, (sz, user) in queue.orders.items():
                    yield Order(oid=oid, is_bid=is_bid, px=px, sz=_decimal(sz), user=user)

    def _decimal_levels(self, is_bid: bool, depth: int | None) -> list[Level]:
        return [Level(_decimal(px), _decimal(sz), n) for px, sz, n in self._levels(is_bid, depth)]

    def _levels(self, is_bid: bool, depth: int | None) -> list[tuple[int, int, int]]:
        queues = islice(self._sides[is_bid].items(), depth)
        return [(abs(key), queue.sz, len(queue.orders)) for key, queue in queues]

    def _apply(self, parts: list[pb.BookUpdate]) -> bool:
        """False if the update does not fit this book, or leaves another one than the daemon's."""
        last = parts[-1]
        if parts[0].reset:
            self._sides = (SortedDict(), SortedDict())
        try:
            for part in parts:
                for change in part.changes:
                    self._change(change)
        except (KeyError, ValueError):
            return False
        self.height, self.provisional = last.height, last.provisional
        self.quality = _LABELS[last.quality]
        if last.provisional:
            return True
        return self._has_checksum(last.checksum)

    def _equals(self, snapshot: list[pb.BookUpdate]) -> bool:
        """Returns whether a snapshot has exactly this book's orders, in the same queues."""
        own = (
            (is_bid, abs(key), oid, sz, user)
            for is_bid in (True, False)
            for key, queue in self._sides[is_bid].items()
            for oid, (sz, user) in queue.orders.items()
        )
        orders = (change.order for part in snapshot for change in part.changes)
        theirs = (
            (each.side == pb.SIDE_BID, scaled(each.px), each.oid, scaled(each.sz), each.user)
            for each in orders
        )
        return all(starmap(operator.eq, zip_longest(own, theirs)))

    def _has_checksum(self, expected: int) -> bool:
        return checksum_of_texts(self._checked_texts(True), self._checked_texts(False)) == expected

    def _checked_texts(self, is_bid: bool) -> list[str]:
        side, texts = self._sides[is_bid], []
        for key in islice(side, CHECKED_LEVELS):
            if not (queue := side[key]).text:
                queue.text = level_text(abs(key), queue.sz, len(queue.orders))
            texts.append(queue.text)
        return texts

    def _change(self, change: pb.OrderChange) -> None:
        order = change.order
        is_bid, oid, sz = order.side == pb.SIDE_BID, order.oid, scaled(order.sz)
        side, key = self._sides[is_bid], scaled(order.px) * (-1 if is_bid else 1)
        if (kind := change.kind) == _PLACE:
            if (queue := side.get(key)) is None:
                queue = side[key] = _Queue()
            queue.sz, queue.text = queue.sz + sz, ""
            if change.HasField("before_oid"):
                entries = list(queue.orders.items())
                entries.insert(list(queue.orders).index(change.before_oid), (oid, (sz, order.user)))
                queue.orders = dict(entries)
            else:
                queue.orders[oid] = (sz, order.user)
            return
        queue = side[key]
        (old_sz, user), queue.text = queue.orders[oid], ""
        if kind == _RESIZE:
            queue.orders[oid] = (sz, user)
            queue.sz += sz - old_sz
        else:
            del queue.orders[oid]
            queue.sz -= old_sz
            if not queue.orders:
                del side[key]


def _decimal(value: int) -> Decimal:
    return Decimal(format_number(value))
