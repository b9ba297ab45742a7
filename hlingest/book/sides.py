"""The Python engine's order book: two sides of price levels, each level a queue of orders."""

from collections import OrderedDict
from collections.abc import Iterator
from itertools import dropwhile

from sortedcontainers import SortedList

from hlingest.node.events import Order


class Queue:
    """The orders at one price, in the order in which they would trade.

    `sz` is their total size and `shown` their number, without the orders of size zero.
    """

    __slots__ = ("orders", "px", "shown", "sz")

    def __init__(self, px: int) -> None:
        self.px = px
        self.sz = 0
        self.shown = 0
        self.orders: OrderedDict[int, Order] = OrderedDict()

    def from_oid(self, oid: int) -> Iterator[Order]:
        """Yields the order with this oid and all orders behind it in the queue."""
        return dropwhile(lambda order: order.oid != oid, self.orders.values())

    def move_last_before(self, anchor_oid: int) -> None:
        """Moves the queue's last order to just ahead of the order `anchor_oid`."""
        for order in list(self.from_oid(anchor_oid))[:-1]:
            self.orders.move_to_end(order.oid)

    def shown_after(self, oid: int) -> int | None:
        """Returns the oid of the next order of nonzero size behind this one, or None."""
        if next(reversed(self.orders)) == oid:
            return None
        return next((each.oid for each in self.from_oid(oid) if each.sz and each.oid != oid), None)


class Side:
    """The bids or the asks of one book, as a queue of orders for each price."""

    __slots__ = ("_prices", "edge", "is_bid", "queues")

    def __init__(self, is_bid: bool) -> None:
        self.is_bid = is_bid
        # No level has a better price than this bound, which spares most reads of the sorted prices.
        self.edge = self._empty_edge()
        self.queues: dict[int, Queue] = {}
        self._prices: SortedList[int] = SortedList()

    def open(self, px: int) -> Queue:
        """Creates and returns an empty queue for a new price level."""
        self._prices.add(px)
        if px > self.edge if self.is_bid else px < self.edge:
            self.edge = px
        queue = self.queues[px] = Queue(px)
        return queue

    def close(self, px: int) -> None:
        """Removes the price level at `px`."""
        self._prices.remove(px)
        del self.queues[px]

    def best_first(self) -> Iterator[Queue]:
        prices = reversed(self._prices) if self.is_bid else self._prices
        return map(self.queues.__getitem__, prices)

    def best(self) -> Queue | None:
        """Returns the best price level that has an order of nonzero size, or None.

        It also resets `edge`, the cached bound on this side's prices, to the best price of any
        level, even one whose orders all have size zero.
        """
        self.edge = self._prices[-self.is_bid] if self.queues else self._empty_edge()
        if self.queues and self.queues[self.edge].shown:
            return self.queues[self.edge]
        return next((queue for queue in self.best_first() if queue.shown), None)

    def is_reached_by(self, px: int) -> bool:
        """Returns whether an opposite order at this price would trade against this side."""
        if px > self.edge if self.is_bid else px < self.edge:
            return False
        best = self.best()
        return best is not None and (px <= best.px if self.is_bid else px >= best.px)

    def _empty_edge(self) -> int:
        return 0 if self.is_bid else 1 << 63


class PythonBook:
    """One coin's order book in the Python engine: its two sides, and each oid's queue."""

    __slots__ = ("coin", "queue_of", "shown", "sides", "watched")

    def __init__(self, coin: str, watched: bool) -> None:
        self.coin = coin
        self.watched = watched
        self.shown = 0
        self.sides = (Side(is_bid=False), Side(is_bid=True))  # indexed by `is_bid`
        self.queue_of: dict[int, Queue] = {}

    def is_crossed(self) -> bool:
        asks, bids = self.sides
        if bids.edge < asks.edge:
            return False
        bid = bids.best()
        return bid is not None and asks.is_reached_by(bid.px)
