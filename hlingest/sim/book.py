"""The data structures that hold one simulated market's resting orders and stops."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from itertools import chain
from math import isqrt

from hlingest.sim.markets import Market
from hlingest.sim.orders import ASK, BID, SimOrder


class Ladder:
    """One side of a book, or one set of stops: queues of orders sorted by price.

    With `direction` 1 the highest price is best, and with -1 the lowest.
    """

    def __init__(self, direction: int) -> None:
        self._direction = direction
        self._ranks: list[int] = []  # best last, where a list is cheap to change
        self._queues: dict[int, list[SimOrder]] = {}

    def __iter__(self) -> Iterator[SimOrder]:
        return chain.from_iterable(map(self._queues.__getitem__, reversed(self._ranks)))

    def best_px(self) -> int | None:
        return self._ranks[-1] * self._direction if self._ranks else None

    def first_within(self, px: int) -> SimOrder | None:
        """Returns the first order at the best price, or None if there is none at `px` or better."""
        if self._ranks and self._ranks[-1] >= px * self._direction:
            return self._queues[self._ranks[-1]][0]
        return None

    def add(self, order: SimOrder, px: int, ahead_of: SimOrder | None = None) -> None:
        rank = px * self._direction
        queue = self._queues.get(rank)
        if queue is None:
            self._queues[rank] = [order]
            insort(self._ranks, rank)
        elif ahead_of is None:
            queue.append(order)
        else:
            queue.insert(queue.index(ahead_of), order)

    def remove(self, order: SimOrder, px: int) -> None:
        rank = px * self._direction
        queue = self._queues[rank]
        queue.remove(order)
        if not queue:
            del self._queues[rank]
            del self._ranks[bisect_left(self._ranks, rank)]


class Pool:
    """A set of orders to pick from at random, whose size the simulation keeps near `target`."""

    def __init__(self, target: int) -> None:
        self.target = target
        self.orders: list[SimOrder] = []

    def __contains__(self, order: SimOrder) -> bool:
        return order.pool_index < len(self.orders) and self.orders[order.pool_index] is order

    def add(self, order: SimOrder) -> None:
        order.pool_index = len(self.orders)
        self.orders.append(order)

    def remove(self, order: SimOrder) -> None:
        last = self.orders.pop()
        if last is not order:
            self.orders[order.pool_index] = last
            last.pool_index = order.pool_index

    def pick(self, chance: float) -> SimOrder | None:
        """Returns the order selected by `chance` (0 to 1), or None if the pool is empty."""
        return self.orders[int(chance * len(self.orders))] if self.orders else None

    def surplus(self, chance: float, pick_chance: float) -> SimOrder | None:
        """Returns a random order to cancel, or None if a new order should be placed instead.

        The fuller the pool, the likelier a cancel. Both arguments are random numbers from 0 to 1.
        """
        count = len(self.orders)
        if count > self.target + (chance - 0.5) * 8 and count:
            return self.orders[int(pick_chance * count)]
        return None


class SimBook:
    """One simulated market's resting orders, stops and mark price.

    The resting orders are in two pools: `quotes` has the few near the best prices, which come and
    go fast, and `depth` has the rest.
    """

    def __init__(self, market: Market, orders: int, stops: int, users: list[str]) -> None:
        self.market = market
        self.users = users
        self.mark_px = float(market.opening_px)
        self.sides = {BID: Ladder(1), ASK: Ladder(-1)}
        self.stops_above = Ladder(-1)
        self.stops_below = Ladder(1)
        self.quotes = Pool(min(orders // 3, 120 + orders // 60))
        self.depth = Pool(orders - self.quotes.target)
        self.stops = Pool(stops)
        self.quote_ticks = 8 + 4 * isqrt(self.quotes.target)

    def add(self, order: SimOrder, pool: Pool, ahead_of: SimOrder | None = None) -> None:
        self.sides[order.side].add(order, order.px, ahead_of)
        pool.add(order)

    def remove(self, order: SimOrder) -> None:
        self.sides[order.side].remove(order, order.px)
        (self.quotes if order in self.quotes else self.depth).remove(order)

    def add_stop(self, stop: SimOrder) -> None:
        assert stop.trigger
        (self.stops_above if stop.trigger.above else self.stops_below).add(stop, stop.trigger.px)
        self.stops.add(stop)

    def remove_stop(self, stop: SimOrder) -> None:
        assert stop.trigger
        (self.stops_above if stop.trigger.above else self.stops_below).remove(stop, stop.trigger.px)
        self.stops.remove(stop)
        stop.trigger = None

    def due_stop(self) -> SimOrder | None:
        """Returns a stop whose trigger the mark price has reached, if there is one."""
        mark_px = round(self.mark_px)
        return self.stops_above.first_within(mark_px) or self.stops_below.first_within(mark_px)
