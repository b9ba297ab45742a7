"""Works out whether the history index has missed any TWAP or slice, for every protocol."""

from typing import Any

from hlingest.events.index.history import Found
from hlingest.node.twaps import LONGEST_MS, TwapState


def whole_since_ms(found: Found[Any], user: str | None = None) -> int | None:
    """Returns the block time since which the history index has every TWAP's start and end.

    `found` is an answer of the history index, with its coverage. The result is None if the coverage
    gives no such time.
    """
    # Most layouts leave no trace of a missing TWAP status. A node that was down lost fills too,
    # so the coverage of the candles, which are built from fills, is checked as well.
    starts = [each.unbroken_since_ms(user) for each in (found.twaps, found.candles)]
    return max(filter(None, starts), default=None)


def are_all_known(found: Found[Any], now_ms: int, user: str) -> bool:
    """Returns whether a user's TWAP history has no gap for as far back as a TWAP can last."""
    coverages = (found.twaps, found.candles)
    return not any(each.shortfall(now_ms - LONGEST_MS, user=user) for each in coverages)


def is_executed_known(found: Found[Any], state: TwapState) -> bool:
    """Returns whether the history index has seen every fill of a TWAP so far."""
    coin, user = state["coin"], state["user"].lower()
    return not found.candles.shortfall(state["timestamp"], coin=coin, user=user)


def is_surely_running(found: Found[Any], state: TwapState) -> bool:
    """Returns whether the history index has every TWAP status since the TWAP in `state` began.

    If not, the TWAP may have ended unseen.
    """
    return not found.twaps.shortfall(state["timestamp"], user=state["user"].lower())
