"""Groups a book's levels and stops into price bins for the live page's depth chart.

The result is only drawn, so floats are precise enough. A large book is worked through over many
turns of the event loop, so that blocks do not wait for it.
"""

import asyncio
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate, count
from typing import Any

from hlingest.book.depth import grouped
from hlingest.book.stops import Stops
from hlingest.book.table import OrderTable
from hlingest.engine.state import State
from hlingest.node.numbers import SCALE
from hlingest.serve.pacing import paced

SPANS_BPS = (10, 25, 50, 100, 200, 500, 1000, 2500, 5000)  # on each side of the mid
_WIDEST_AUTO_BPS = 1000
_BPS = 10_000
_MAX_BINS_A_SIDE = 100


@dataclass
class StopBin:
    """The total of the trigger orders on one side that have about the same trigger price."""

    px: float
    is_buy: bool
    sz: float = 0
    sized: int = 0
    unsized: int = 0  # they close a whole position, whose size the files do not tell


async def chart_of(state: State, coin: str, span_bps: int | None) -> dict[str, Any] | None:
    """Returns the data of a coin's chart of depth and stops, or None if its book is empty.

    The chart reaches `span_bps` basis points to each side of the mid price. If `span_bps` is None,
    a span that fits the book is chosen.
    """
    table = state.table
    best = [px for is_bid in (True, False) for px, _, _ in table.levels(coin, is_bid, 1)]
    if not best:
        return None
    mid = sum(best) // len(best)
    span_bps = span_bps or await _fitting_span(table, coin, mid)
    reach = max(mid * span_bps // _BPS, 1)
    step = _round_step(reach / _MAX_BINS_A_SIDE)
    low, high = mid - reach, mid + reach
    depth = reach // step + 2
    await asyncio.sleep(0)
    bids, asks = grouped(table, coin, depth, step)
    await asyncio.sleep(0)
    left_out: Counter[str] = Counter()
    bins = await _stop_bins(state.stops, coin, low, high, step, left_out)
    unpriced_stops = sum([1 async for _ in paced(state.stops.of_coin(coin, 0, 0))])
    return {
        "span_bps": span_bps,
        "low": low / SCALE,
        "mid": mid / SCALE,
        "high": high / SCALE,
        "step": step / SCALE,
        "bids": _curve([(px, sz) for px, sz, _ in bids if px >= low]),
        "asks": _curve([(px, sz) for px, sz, _ in asks if px <= high]),
        "stops": bins,
        "trailing": left_out["trailing"] + unpriced_stops,
        "waiting": left_out["waiting"],
        "stops_unknown": state.stops_unknown,
        "all_stops": state.stops.count(coin),
    }


async def _fitting_span(table: OrderTable, coin: str, mid: int) -> int:
    """Returns the least distance from the mid, in basis points, that takes in half a book's orders.

    It is one of `SPANS_BPS`, and at most `_WIDEST_AUTO_BPS`, even if that holds fewer orders.
    """
    for span_bps in SPANS_BPS[: SPANS_BPS.index(_WIDEST_AUTO_BPS)]:
        reach = mid * span_bps // _BPS
        if _orders_between(table, coin, mid - reach, mid + reach) >= table.count(coin) / 2:
            return span_bps
        await asyncio.sleep(0)
    return _WIDEST_AUTO_BPS


def _orders_between(table: OrderTable, coin: str, low: int, high: int) -> int:
    bids = table.levels(coin, True, 1, lambda px: min(px, low))
    asks = table.levels(coin, False, 1, lambda px: max(px, high))
    return sum(orders for px, _, orders in bids + asks if low <= px <= high)


def _round_step(least: float) -> int:
    """Returns the first of the numbers 1, 2, 5, 10, 20, 50 and so on that is at least `least`."""
    steps = (digit * int(10**power) for power in count() for digit in (1, 2, 5))
    return next(step for step in steps if step >= least)


def _curve(levels: list[tuple[int, int]]) -> list[tuple[float, float]]:
    """Returns each level's price with the total size resting at that price or better."""
    totals = accumulate(sz for _, sz in levels)
    return [(px / SCALE, total / SCALE) for (px, _), total in zip(levels, totals, strict=True)]


async def _stop_bins(
    stops: Stops, coin: str, low: int, high: int, step: int, left_out: Counter[str]
) -> list[StopBin]:
    """Groups a coin's stops between two prices into bins by side and trigger price.

    Trailing stops and stops that wait for a parent order would not fire at their trigger price, so
    they are only counted, in `left_out`.
    """
    half = step // 2
    centres = range((low + half) // step * step, high + half + 1, step)
    # Asked for bin by bin, because `of_coin` copies its whole range at once.
    in_range = (
        stop
        for px in centres
        for stop in stops.of_coin(coin, max(px - half, low, 1), min(px - half + step - 1, high))
    )
    bins: dict[tuple[int, bool], StopBin] = {}
    async for stop in paced(in_range):
        if stop.is_trailing or stops.families.parent_of(stop.oid) is not None:
            left_out["trailing" if stop.is_trailing else "waiting"] += 1
            continue
        px = (stop.trigger_px + half) // step * step
        if (found := bins.get((px, stop.is_bid))) is None:
            found = bins[px, stop.is_bid] = StopBin(px / SCALE, stop.is_bid)
        if stop.sz:
            found.sz += stop.sz / SCALE
            found.sized += 1
        else:
            found.unsized += 1
    return list(bins.values())
