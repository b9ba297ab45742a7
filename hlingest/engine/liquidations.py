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
    """The way in which a liquidated position was closed."""

    MARKET = "market"  # closed on the book
    BACKSTOP = "backstop"  # taken over by a liquidator
    AUTO_DELEVERAGING = "adl"  # closed against a profitable position
    BORROW = "borrow"  # collateral sold to repay a loan
    UNKNOWN = "unknown"


class LiquidationTrade(NamedTuple):
    """One trade of a liquidation: the liquidated user's fill and the counterparty's."""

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
    """A matcher that pairs the two fills (legs) of each liquidation in one block.

    The node writes a trade's legs next to each other, in either order. A liquidation's index is the
    position of its second leg in the block. If the liquidated user's leg comes first and the next
    fill is not the counterparty's, the leg is returned alone, with the index that the missing leg
    would have had.
    """

    def __init__(self) -> None:
        self._waiting: LiquidationTrade | None = None
        self._counterparties: dict[tuple[str, int], Fill] = {}  # legs that came before their match

    def add(self, index: int, fill: Fill) -> dict[int, LiquidationTrade]:
        """Pairs the block's next fill with earlier ones, and returns the completed liquidations.

        `index` is the fill's index in its block, and the result is keyed by such indexes.
        """
        if not fill[1].get("liquidation"):
            return self.take_waiting()
        trade, waiting = _trade_of(fill), self._waiting
        if not _is_liquidated(fill):
            if waiting and not waiting.counterparty and _trade_of(waiting.fill) == trade:
                self._waiting = None
                return {index: waiting._replace(counterparty=fill)}
            if len(self._counterparties) < MAX_BLOCK_EVENTS:
                self._counterparties[trade] = fill
            return self.take_waiting()
        settled = self.take_waiting()
        found = LiquidationTrade(fill, index, self._counterparties.pop(trade, None))
        if found.counterparty and index not in settled:
            return settled | {index: found}
        self._waiting = found
        return settled

    def take_waiting(self) -> dict[int, LiquidationTrade]:
        """Removes and returns the liquidation that is held back, normally for its second fill.

        The result is keyed by the position in the block after the liquidated user's fill. It is
        empty if no liquidation is held back.
        """
        waiting, self._waiting = self._waiting, None
        return {waiting.fill_index + 1: waiting} if waiting else {}


def _trade_of(fill: Fill) -> tuple[str, int]:
    """Returns the coin and trade id, which both fills of a trade share."""
    return fill[1]["coin"], fill[1]["tid"]


def _is_liquidated(fill: Fill) -> bool:
    """Returns whether a fill is the liquidated user's, and not the counterparty's."""
    user, leg = fill
    terms = _terms_of(leg)
    if liquidated_user := terms.get("liquidatedUser"):
        return user.lower() == liquidated_user.lower()
    # Without that field: the liquidated leg is the taker, except in a takeover of its position.
    is_takeover = terms["method"] == "backstop" and not _is_borrow(leg)
    return leg["crossed"] != is_takeover


def _is_borrow(leg: ValidFill) -> bool:
    return "Borrow" in leg.get("dir", "")


def _terms_of(leg: ValidFill) -> LiquidationJson:
    """Returns the `liquidation` field of a fill that is known to have one."""
    terms = leg.get("liquidation")
    assert terms
    return terms
