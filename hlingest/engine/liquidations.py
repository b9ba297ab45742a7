"""Finds the liquidations among a block's fills, and counts each once.

Both legs of the trade carry the same `liquidation` field, and neither `crossed` nor `dir` tells
them apart. Only `liquidatedUser` does.
"""

from enum import StrEnum
from typing import NamedTuple

from hlingest.node.schema import Fill, LiquidationJson, ValidFill
from hlingest.read.heights import MAX_BLOCK_EVENTS

_AUTO_DELEVERAGING = "Auto-Deleveraging"  # the `dir` of the counterparty's leg


class LiquidationKind(StrEnum):
    MARKET = "market"  # closed on the book
    BACKSTOP = "backstop"  # taken over by a liquidator
    AUTO_DELEVERAGING = "adl"  # closed against a profitable position
    BORROW = "borrow"  # collateral sold to repay a loan
    UNKNOWN = "unknown"


class Liquidation(NamedTuple):
    """One trade of a liquidation."""

    fill: Fill  # the liquidated user's
    fill_index: int  # among the block's fills
    counterparty: Fill | None  # None if the files lack that leg

    @property
    def kind(self) -> LiquidationKind:
        leg = self.fill[1]
        method = _terms_of(leg)["method"]
        if _is_borrow(leg):
            return LiquidationKind.BORROW
        if method == "market":
            return LiquidationKind.MARKET
        if method != "backstop" or self.counterparty is None:
            return LiquidationKind.UNKNOWN
        is_deleveraging = self.counterparty[1].get("dir") == _AUTO_DELEVERAGING
        return LiquidationKind.AUTO_DELEVERAGING if is_deleveraging else LiquidationKind.BACKSTOP


class LiquidationFinder:
    """Pairs the legs of one block's liquidations, as its fills are read in order.

    The node writes a trade's legs next to each other. So a liquidated leg waits for one more fill
    at most, and then goes out without its counterparty.
    """

    def __init__(self) -> None:
        self._waiting: Liquidation | None = None
        self._counterparties: dict[tuple[str, int], Fill] = {}  # those that came first

    def add(self, index: int, fill: Fill) -> Liquidation | None:
        """Takes the block's next fill, and returns the liquidation that is complete with it."""
        waiting, self._waiting = self._waiting, None
        if not fill[1].get("liquidation"):
            return waiting
        trade = _trade_of(fill)
        if waiting and _trade_of(waiting.fill) == trade:
            return waiting._replace(counterparty=fill)
        if not _is_liquidated(fill):
            if len(self._counterparties) < MAX_BLOCK_EVENTS:
                self._counterparties[trade] = fill
            return waiting
        found = Liquidation(fill, index, self._counterparties.pop(trade, None))
        if found.counterparty and not waiting:
            return found
        self._waiting = found
        return waiting

    def finish(self) -> Liquidation | None:
        """Returns the liquidation that still waits at the block's end."""
        waiting, self._waiting = self._waiting, None
        return waiting


def _trade_of(fill: Fill) -> tuple[str, int]:
    return fill[1]["coin"], fill[1]["tid"]


def _is_liquidated(fill: Fill) -> bool:
    user, leg = fill
    terms = _terms_of(leg)
    if liquidated_user := terms.get("liquidatedUser"):
        return user.lower() == liquidated_user.lower()
    # Without the name: the liquidated leg is the taker, except in a takeover of its position.
    is_takeover = terms["method"] == "backstop" and not _is_borrow(leg)
    return leg["crossed"] != is_takeover


def _is_borrow(leg: ValidFill) -> bool:
    return "Borrow" in leg.get("dir", "")


def _terms_of(leg: ValidFill) -> LiquidationJson:
    terms = leg.get("liquidation")
    assert terms
    return terms
