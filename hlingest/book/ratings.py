"""Estimates how near each stop order is to firing, and how much it would slip in the current book.

These are estimates, so floats are precise enough.
"""

import sys
from bisect import bisect_left
from itertools import accumulate
from typing import NamedTuple

from hlingest.book.table import Level, OrderTable
from hlingest.node.events import Order
from hlingest.node.numbers import SCALE

_BPS = 10_000


class Rating(NamedTuple):
    """A stop order's estimated value, distance from the mid price, slippage and risk.

    `risk` is the slippage divided by the distance. A figure that cannot be computed is None.
    """

    notional: float | None
    distance_bps: float | None
    slippage_bps: float | None
    exceeds_book: bool
    risk: float | None


UNRATED = Rating(None, None, None, False, None)


class Rater:
    """An estimator of stop orders' slippage and risk, from a copy of one coin's price levels."""

    def __init__(self, table: OrderTable, coin: str) -> None:
        self._ladders = [
            _Ladder(table.levels(coin, is_bid, sys.maxsize)) for is_bid in (False, True)
        ]
        asks, bids = (ladder.prices for ladder in self._ladders)
        self._mid = (bids[0] + asks[0]) / 2 if bids and asks else None

    def rate(self, stop: Order) -> Rating:
        """Estimates a stop's value, its distance from the mid price and its slippage on firing."""
        mid, trigger_px = self._mid, 0 if stop.is_trailing else stop.trigger_px
        notional = stop.sz * trigger_px / SCALE**2 or None
        distance = abs(trigger_px - mid) / mid * _BPS if mid and trigger_px else None
        if not (mid and stop.sz):
            return Rating(notional, distance, None, False, None)
        ladder = self._ladders[not stop.is_bid]
        slippage = abs(ladder.average_px(stop.sz) - mid) / mid * _BPS
        risk = None if distance is None else slippage / max(distance, 1)
        return Rating(notional, distance, slippage, stop.sz > ladder.sizes[-1], risk)


class _Ladder:
    """The cumulative size and cost of one side of a book, from the best price outwards."""

    def __init__(self, levels: list[Level]) -> None:
        self.prices = [px for px, _, _ in levels]
        self.sizes = list(accumulate(sz for _, sz, _ in levels))
        self._costs = list(accumulate(px * sz for px, sz, _ in levels))

    def average_px(self, sz: int) -> float:
        """Returns the average price of trading `sz` against this side of the book.

        If the side holds less than `sz`, the average is over the whole side.
        """
        sz = min(sz, self.sizes[-1])
        last = bisect_left(self.sizes, sz)
        return (self._costs[last] - (self.sizes[last] - sz) * self.prices[last]) / sz
