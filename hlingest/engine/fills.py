"""Numbers the fills of each block, and pairs them into trades and liquidations.

Fills are read independently of the books, and never hold them up.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from hlingest.engine.events import EventBlock
from hlingest.engine.liquidations import LiquidationFinder, LiquidationTrade
from hlingest.engine.numbering import NumberingEngine
from hlingest.node.cursor import END
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.schema import Fill
from hlingest.read.heights import MAX_BLOCK_EVENTS
from hlingest.read.stream import BlockPart


class Trade(NamedTuple):
    """The taker's and the maker's fill of one trade."""

    taker: Fill
    maker: Fill

    @property
    def coin(self) -> str:
        return self.taker[1]["coin"]

    def buyer_and_seller(self) -> tuple[Fill, Fill]:
        return (
            (self.taker, self.maker) if self.taker[1]["side"] == "B" else (self.maker, self.taker)
        )

    def public(self) -> dict[str, object]:
        """Returns the trade as Hyperliquid's API lists it."""
        names = ("coin", "side", "px", "sz", "hash", "time", "tid")
        users = [user for user, _ in self.buyer_and_seller()]
        return {name: self.taker[1].get(name) for name in names} | {"users": users}


@dataclass(slots=True)
class Fills(EventBlock):
    """All or some of one block's fills, with their trades and liquidations.

    Each is keyed by an index, which is a fill's position in the block.
    """

    local_ns: int
    fills: dict[int, Fill]  # by their index in the block
    trades: dict[int, Trade]  # by the index of the second fill
    liquidations: dict[int, LiquidationTrade] = field(default_factory=dict)  # keyed likewise

    def __len__(self) -> int:
        return len(self.fills)

    @property
    def last_event_index(self) -> int:
        return max(self.fills, default=-1)

    def drop_through(self, index: int) -> None:
        self.fills = {at: fill for at, fill in self.fills.items() if at > index}
        self.trades = {at: trade for at, trade in self.trades.items() if at > index}
        self.liquidations = {at: each for at, each in self.liquidations.items() if at > index}

    def counts(self) -> dict[str, int]:
        return {"fills": len(self.fills), "trades": len(self.trades)}


class FillEngine(NumberingEngine[Fill, Fills]):
    """An engine that numbers each block's fills, and pairs a buy and a sell fill into a trade.

    A trade is returned together with the later of its two fills.
    """

    _liquidations: LiquidationFinder | None = None  # of the current block
    _gaps_of_last_block: list[Gap]  # they go out with the current block

    def _empty_block(self, height: int, time_ns: int, part: BlockPart[list[Fill]]) -> Fills:
        gaps, self._gaps_of_last_block = self._gaps_of_last_block, []
        return Fills(height, time_ns, END, gaps, part.end, part.local_ns, {}, {})

    def _identity(self, event: Fill) -> Hashable:
        user, leg = event
        return user, leg["coin"], leg["oid"], leg["tid"], leg["side"], leg["px"], leg["sz"]

    def _time_ms(self, event: Fill) -> int:
        return event[1]["time"]

    def _begin_block(self, key: int) -> None:
        lone = self._liquidations.take_waiting().values() if self._liquidations else ()
        self._gaps_of_last_block = list(map(self._gap_of, lone))
        super()._begin_block(key)
        self._lone_legs: dict[Hashable, Fill] = {}
        self._liquidations = LiquidationFinder()

    def _end_block(self, block: Fills) -> None:
        self._on_filtered_event(block)  # either way, no second fill can follow

    def _on_filtered_event(self, block: Fills) -> None:
        assert self._liquidations
        block.liquidations |= self._liquidations.take_waiting()

    def _gap_of(self, lone: LiquidationTrade) -> Gap:
        """Returns the gap for a liquidation that still lacked its second fill when its block ended.

        The block has been published by then, so the liquidation can no longer be added to it.
        """
        height = self._key if self.reader.guarantees.heights else 0
        gap = Gap.because("a liquidation lacks its second fill", Stream.FILLS, height, height)
        return gap._replace(coin=lone.fill[1]["coin"])

    def _keep(self, block: Fills, index: int, event: Fill) -> None:
        block.fills[index] = event
        leg = event[1]
        assert self._liquidations
        if liquidations := self._liquidations.add(index, event):
            block.liquidations |= liquidations
        if not leg["tid"] or leg["sz"] == "0.0":
            return
        terms, is_buy = (leg["coin"], leg["tid"], leg["px"], leg["sz"]), leg["side"] == "B"
        if other := self._lone_legs.pop((terms, not is_buy), None):
            block.trades[index] = Trade(event, other) if leg["crossed"] else Trade(other, event)
        elif len(self._lone_legs) < MAX_BLOCK_EVENTS:
            self._lone_legs[terms, is_buy] = event
