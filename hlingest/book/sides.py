"""The Python engine's book: two sides of price levels, each a queue."""

from collections import OrderedDict
from collections.abc import Iterator
from itertools import dropwhile

from sortedcontainers import SortedList

from hlingest.node.events import Order


class Queue:
    """The orders at one price. `sz` and `shown` leave out those of size zero."""

    __slots__ = ("orders", "px", "shown", "sz")

    def __init__(self, px: int) -> None:
        self.px = px
        self.sz = 0
        self.shown = 0
        self.orders: OrderedDict[int, Order] = OrderedDict()

    def from_oid(self, oid: int) -> Iterator[Order]:
        return dropwhile(lambda order: order.oid != oid, self.orders.values())

    def move_last_before(self, anchor_oid: int) -> None:
        for order in list(self.from_oid(anchor_oid))[:-1]:
            self.orders.move_to_end(order.oid)

    def shown_after(self, oid: int) -> int | None:
        if next(reversed(self.orders)) == oid:
            return None
        return next((each.oid for each in self.from_oid(oid) if each.sz and each.oid != oid), None)


class Side:
    __slots__ = ("_prices", "edge", "is_bid", "queues")

    def __init__(self, is_bid: bool) -> None:
        self.is_bid = is_bid
        # No level lies beyond this price. It spares most looks at the sorted prices.
        self.edge = self._empty_edge()
        self.queues: dict[int, Queue] = {}
        self._prices: SortedList[int] = SortedList()

    def open(self, px: int) -> Queue:
        self._prices.add(px)
        if px > self.edge if self.is_bid else px < self.edge:
            self.edge = px
        queue = self.queues[px] = Queue(px)
        return queue

    def close(self, px: int) -> None:
        self._prices.remove(px)
        del self.queues[px]

    def best_first(self) -> Iterator[Queue]:
        prices = reversed(self._prices) if self.is_bid else self._prices
        return map(self.queues.__getitem__, prices)

    def best(self) -> Queue | None:
        self.edge = self._prices[-self.is_bid] if self.queues else self._empty_edge()
        if self.queues and self.queues[self.edge].shown:
            return self.queues[self.edge]
        return next((queue for queue in self.best_first() if queue.shown), None)

    def is_reached_by(self, px: int) -> bool:
        """Whether an order of the other side at this price would trade."""
        if px > self.edge if self.is_bid else px < self.edge:
            return False
        best = self.best()
        return best is not None and (px <= best.px if self.is_bid else px >= best.px)

    def _empty_edge(self) -> int:
        return 0 if self.is_bid else 1 << 63


class PythonBook:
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
