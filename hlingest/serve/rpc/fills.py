"""The gRPC channels of fills and of liquidations."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

from hlingest.engine.fills import Fills
from hlingest.engine.liquidations import LiquidationKind
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.serve.delivery.events import EncodedEvent
from hlingest.serve.rpc.events import FilteredEvents, place_fields
from hlingest.serve.rpc.messages import fill_fields
from hlingest.serve.rpc.wire import as_item
from hlingest.v1 import orderbook_pb2 as pb

_KINDS = {
    LiquidationKind.MARKET: pb.Liquidation.KIND_MARKET,
    LiquidationKind.BACKSTOP: pb.Liquidation.KIND_BACKSTOP,
    LiquidationKind.AUTO_DELEVERAGING: pb.Liquidation.KIND_ADL,
    LiquidationKind.BORROW: pb.Liquidation.KIND_BORROW,
    LiquidationKind.UNKNOWN: pb.Liquidation.KIND_UNSPECIFIED,
}


@dataclass(frozen=True)
class FillsChannel(FilteredEvents):
    """The gRPC channel of fills, filtered by coin, user or builder."""

    needs = Stream.FILLS

    builders: frozenset[str] = frozenset()  # in lower case; empty for all fills

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for index, (user, fill) in block.fills.items():
            subject = self.subject_of(fill["coin"], user.lower())
            if index <= after or subject is None or subject not in subjects:
                continue
            if self.builders and (fill.get("builder") or "").lower() not in self.builders:
                continue
            fields = fill_fields(fill) | place_fields(Stream.FILLS, block, index)
            yield subject, index, as_item(pb.Fill(user=user.lower(), **fields).SerializeToString())


@dataclass(frozen=True)
class LiquidationsChannel(FilteredEvents):
    """The gRPC channel that sends the liquidated user's fill in each trade of a liquidation."""

    needs = Stream.FILLS

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for index, liquidation in block.liquidations.items():
            user, fill = liquidation.fill
            subject = self.subject_of(fill["coin"], user.lower())
            if index <= after or subject is None or subject not in subjects:
                continue
            fields = fill_fields(fill) | place_fields(Stream.FILLS, block, index)
            message = pb.Fill(user=user.lower(), **fields)
            message.liquidation.liquidated_user = user.lower()
            message.liquidation.kind = _KINDS[liquidation.kind]
            if liquidation.counterparty:
                message.liquidation.counterparty = liquidation.counterparty[0].lower()
            yield subject, index, as_item(message.SerializeToString())

    def subject_of_gap(self, gap: Gap) -> str | None:
        # Another user's lost fill may be the counterparty's, for which a liquidation waits.
        return None if self.is_by_user else gap.coin
