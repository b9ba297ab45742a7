"""The client's local copy of an order book, which it keeps from the daemon's deltas."""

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

# Looked up once, since each look-up through a generated enum is slow.
_PLACE, _RESIZE = pb.OrderChange.KIND_PLACE, pb.OrderChange.KIND_RESIZE
_QUALITY_NAMES = {
    number: cast(Quality, name.removeprefix("QUALITY_").lower())
    for name, number in pb.Quality.items()
}


class Level(NamedTuple):
    """The total of all resting orders at one price, on one side of a book.

    Attributes:
        px: The price.
        sz: The sum of the orders' remaining sizes.
        n: The number of orders.
    """

    px: Decimal
    sz: Decimal
    n: int


@dataclass(frozen=True, kw_only=True)
class Order:
    """An order that rests in a book.

    Attributes:
        oid: The exchange's order id.
        is_bid: True for a buy order, False for a sell order.
        px: The limit price.
        sz: The size that is still unfilled.
        user: The address of the account that placed the order.
    """

    oid: int
    is_bid: bool
    px: Decimal
    sz: Decimal
    user: str


@dataclass(slots=True)
class _PriceQueue:
    """The orders at one price in queue order, with their total size as a scaled integer."""

    sz: int = 0
    orders: dict[int, tuple[int, str]] = field(default_factory=dict)  # size and user, by oid
    text: str = ""  # the level's text for the checksum, cached until the next change


class Book:
    """One coin's order book, as `Client.books` yields it.

    The client updates the same object in place, but only between iterations of your loop, so copy
    what you want to keep. Before relying on a book, check that `quality` is "exact" and that
    `stale` is false.

    Attributes:
        coin: The market's name, such as "BTC".
        height: The number of the block of the book's last change or snapshot.
        quality: How far the orders can be trusted.
            "exact": built from a snapshot and every change since.
            "approximate": built from a snapshot, then from order statuses alone or from files
                without heights.
            "partial": built without a snapshot, so older orders are missing.
            "damaged": a change was lost or a check has failed since the last snapshot.
        provisional: True if the book holds only a part of the block at `height`. That happens only
            with `early=True`.
        stale: True while the book is not being kept up to date: there is no connection, no blocks
            arrive, or the daemon has paused publishing.
    """

    def __init__(self, coin: str) -> None:
        """Creates an empty, stale book for a coin. The client does this for you."""
        self.coin = coin
        self.height = 0
        self.quality: Quality = "partial"
        self.provisional = False
        self.stale = True
        # Asks, then bids. The keys are scaled prices, negated for bids so that the best is first.
        self._sides: tuple[SortedDict[int, _PriceQueue], ...] = (SortedDict(), SortedDict())

    def __repr__(self) -> str:
        staleness = ", stale" if self.stale else ""
        return f"<Book {self.coin} at {self.height}: {self.quality}{staleness}>"

    def bids(self, depth: int | None = None) -> list[Level]:
        """Returns the best `depth` bid levels, highest price first. By default it returns all."""
        return self._decimal_levels(True, depth)

    def asks(self, depth: int | None = None) -> list[Level]:
        """Returns the best `depth` ask levels, lowest price first. By default it returns all."""
        return self._decimal_levels(False, depth)

    def orders(self) -> Iterator[Order]:
        """Yields every resting `Order`: bids and then asks, best price first, in queue order.

        The iterator reads the live book, so finish with it before your loop takes the next book.
        """
        for is_bid in (True, False):
            for key, queue in self._sides[is_bid].items():
                px = _decimal(abs(key))
                for oid, (sz, user) in queue.orders.items():
                    yield Order(oid=oid, is_bid=is_bid, px=px, sz=_decimal(sz), user=user)

    def _decimal_levels(self, is_bid: bool, depth: int | None) -> list[Level]:
        return [Level(_decimal(px), _decimal(sz), n) for px, sz, n in self._levels(is_bid, depth)]

    def _levels(self, is_bid: bool, depth: int | None) -> list[tuple[int, int, int]]:
        """Returns one side's best levels as scaled price, scaled size and number of orders."""
        queues = islice(self._sides[is_bid].items(), depth)
        return [(abs(key), queue.sz, len(queue.orders)) for key, queue in queues]

    def _apply(self, parts: list[pb.BookUpdate]) -> bool:
        """Applies the messages of one update or snapshot, and returns whether that succeeded.

        The result is False if a change is invalid, as for an order that the book lacks, or if the
        book's checksum then differs from the daemon's. A provisional update's checksum is not
        checked.
        """
        last = parts[-1]
        if parts[0].reset:
            self._sides = (SortedDict(), SortedDict())
        try:
            for part in parts:
                for change in part.changes:
                    self._apply_change(change)
        except (KeyError, ValueError):
            return False
        self.height, self.provisional = last.height, last.provisional
        self.quality = _QUALITY_NAMES[last.quality]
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
        """Returns one side's best levels, each as a text of price, size and number of orders.

        The book's checksum is computed from these texts.
        """
        side, texts = self._sides[is_bid], []
        for key in islice(side, CHECKED_LEVELS):
            if not (queue := side[key]).text:
                queue.text = level_text(abs(key), queue.sz, len(queue.orders))
            texts.append(queue.text)
        return texts

    def _apply_change(self, change: pb.OrderChange) -> None:
        """Places, resizes or removes one order.

        Raises `KeyError` or `ValueError` if the change names an order that the book lacks.
        """
        order = change.order
        is_bid, oid, sz = order.side == pb.SIDE_BID, order.oid, scaled(order.sz)
        side = self._sides[is_bid]
        key = -scaled(order.px) if is_bid else scaled(order.px)
        if (kind := change.kind) == _PLACE:
            if (queue := side.get(key)) is None:
                queue = side[key] = _PriceQueue()
            queue.sz, queue.text = queue.sz + sz, ""
            if change.HasField("before_oid"):
                entries = list(queue.orders.items())
                entries.insert(list(queue.orders).index(change.before_oid), (oid, (sz, order.user)))
                queue.orders = dict(entries)
            else:
                queue.orders[oid] = (sz, order.user)
            return
        queue = side[key]
        old_sz, user = queue.orders[oid]
        queue.text = ""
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
