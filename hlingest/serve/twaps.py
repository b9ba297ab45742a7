"""Judges how complete the history index's record of running TWAPs is, for every protocol."""

from typing import Any

from hlingest.events.index.history import Found
from hlingest.node.twaps import LONGEST_MS, TwapState


def whole_since_ms(found: Found[Any], user: str | None = None) -> int | None:
    """Returns the time since which no TWAP can have begun or ended unseen, or None if unknown."""
    # Most layouts leave no trace of a missing TWAP status. A node that was down lost fills too,
    # so the coverage of the candles, which are built from fills, is checked as well.
    starts = [each.unbroken_since_ms(user) for each in (found.twaps, found.candles)]
    return max(filter(None, starts), default=None)


def are_all_known(found: Found[Any], now_ms: int, user: str) -> bool:
    """Returns whether a user's TWAP history has no gap for as far back as a TWAP can last."""
    coverages = (found.twaps, found.candles)
    return not any(each.shortfall(now_ms - LONGEST_MS, user=user) for each in coverages)


def is_executed_known(found: Found[Any], state: TwapState) -> bool:
    """Returns whether all of a TWAP's slices so far have been counted."""
    coin, user = state["coin"], state["user"].lower()
    return not found.candles.shortfall(state["timestamp"], coin=coin, user=user)


def is_surely_running(found: Found[Any], state: TwapState) -> bool:
    """Returns whether no status can have been missed that would have ended a TWAP."""
    return not found.twaps.shortfall(state["timestamp"], user=state["user"].lower())
