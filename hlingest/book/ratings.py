"""Rates stops against the present book. These are estimates, so floats will do."""

import sys
from bisect import bisect_left
from itertools import accumulate
from typing import NamedTuple

from hlingest.book.table import Level, OrderTable
from hlingest.node.events import Order
from hlingest.node.numbers import SCALE

_BPS = 10_000


class Rating(NamedTuple):
    notional: float | None
    distance_bps: float | None
    slippage_bps: float | None
    exceeds_book: bool
    risk: float | None


UNRATED = Rating(None, None, None, False, None)


class Rater:
    """For one coin's book, as it is when this is made."""

    def __init__(self, table: OrderTable, coin: str) -> None:
        self._ladders = [
            _Ladder(table.levels(coin, is_bid, sys.maxsize)) for is_bid in (False, True)
        ]
        asks, bids = (ladder.prices for ladder in self._ladders)
        self._mid = (bids[0] + asks[0]) / 2 if bids and asks else None

    def rate(self, stop: Order) -> Rating:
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
    """A side's running totals."""

    def __init__(self, levels: list[Level]) -> None:
        self.prices = [px for px, _, _ in levels]
        self.sizes = list(accumulate(sz for _, sz, _ in levels))
        self._costs = list(accumulate(px * sz for px, sz, _ in levels))

    def average_px(self, sz: int) -> float:
        sz = min(sz, self.sizes[-1])
        last = bisect_left(self.sizes, sz)
        return (self._costs[last] - (self.sizes[last] - sz) * self.prices[last]) / sz
