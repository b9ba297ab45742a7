"""Samples the last few minutes of depth and trades for the live page's heat map.

The samples are only drawn, so floats are precise enough.
"""

import asyncio
import heapq
import time
from array import array
from collections import defaultdict, deque
from itertools import takewhile
from typing import NamedTuple

from hlingest.events.store import RecentTrade
from hlingest.node.numbers import SCALE
from hlingest.node.times import NS_PER_MS
from hlingest.serve.view import View

_STEP_S = 2
_SAMPLES = 150
_LEVELS = 40
_BUSIEST = 8  # this many of the largest books are sampled even if nobody views them
_MAX_VIEWED = 16
_VIEWED_S = 600


class _Sample(NamedTuple):
    """One column of a heat map: a book's top levels, and its trades since the last sample."""

    time_ms: int
    bids: "array[float]"  # price, size, price, size…
    asks: "array[float]"
    trades: list[tuple[float, bool, float]]  # price, whether bought, size
    liquidations: list[tuple[float, bool, float]]  # the same, for liquidations alone


class PageHeatMap:
    """Keeps recent samples of the largest books and of the books that somebody has viewed."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._samples: dict[str, deque[_Sample]] = {}
        self._viewed_at: dict[str, float] = {}
        self._last_trade: RecentTrade | None = None

    def since(self, coin: str, time_ms: int) -> list[dict[str, object]]:
        """Returns a coin's samples after a wall-clock time, and keeps it sampled for a while."""
        self._viewed_at.pop(coin, None)
        self._viewed_at[coin] = time.monotonic()
        if len(self._viewed_at) > _MAX_VIEWED:
            del self._viewed_at[next(iter(self._viewed_at))]
        return [
            each._asdict() | {"bids": each.bids.tolist(), "asks": each.asks.tolist()}
            for each in self._samples.get(coin, ())
            if each.time_ms > time_ms
        ]

    async def keep_sampling(self) -> None:
        """Samples the largest and the recently viewed books at intervals, until cancelled."""
        view = self._view
        while True:
            await asyncio.sleep(_STEP_S)
            await view.monitor.give_way()
            table, trades, now = view.books.state.table, self._new_trades(), time.monotonic()
            coins = {coin for coin, at in self._viewed_at.items() if now - at < _VIEWED_S}
            coins.update(heapq.nlargest(_BUSIEST, table.coins(), table.count))
            self._samples = {
                coin: self._samples.get(coin) or deque(maxlen=_SAMPLES) for coin in coins
            }
            # What is not to be trusted stays blank.
            if view.books.paused or view.monitor.stale:
                continue
            for coin in coins:
                if not view.books.why_withheld(coin):
                    self._samples[coin].append(self._sample(coin, trades))

    def _new_trades(self) -> list[RecentTrade]:
        """Returns the trades in all coins since the last call, newest first."""
        trades, last = self._view.events.recent_trades, self._last_trade
        self._last_trade = trades[-1] if trades else None
        return list(takewhile(lambda each: each is not last, reversed(trades))) if last else []

    def _sample(self, coin: str, trades: list[RecentTrade]) -> _Sample:
        sides = (
            self._view.books.state.table.levels(coin, is_bid, _LEVELS) for is_bid in (True, False)
        )
        bids, asks = (
            array("d", (n / SCALE for level in side for n in level[:2])) for side in sides
        )
        of_coin = [trade for trade in trades if trade.coin == coin]
        liquidations = [trade for trade in of_coin if trade.is_liquidation]
        return _Sample(
            time.time_ns() // NS_PER_MS,
            bids,
            asks,
            _largest_trades(of_coin),
            _largest_trades(liquidations),
        )


def _largest_trades(trades: list[RecentTrade]) -> list[tuple[float, bool, float]]:
    """Sums the trades by price and side, and returns the largest sums."""
    sizes: defaultdict[tuple[float, bool], float] = defaultdict(float)
    for trade in trades:
        sizes[float(trade.px), trade.is_buy] += float(trade.sz)
    return [(*key, sizes[key]) for key in heapq.nlargest(_LEVELS, sizes, sizes.__getitem__)]
