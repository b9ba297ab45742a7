"""The gRPC channels of trades and of taker orders."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from hlingest.engine.events import StatusBlock
from hlingest.engine.fills import Fills
from hlingest.engine.takers import takers
from hlingest.node.events import is_rejection
from hlingest.node.markets import Markets
from hlingest.node.numbers import format_number
from hlingest.node.paths import Stream
from hlingest.serve.delivery.events import EncodedEvent
from hlingest.serve.rpc.events import RpcEvents, place_fields
from hlingest.serve.rpc.messages import liquidation_fields, order_fields, side
from hlingest.serve.rpc.wire import as_item
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class RpcTrades(RpcEvents):
    """The gRPC channel of trades, each of which joins a taker's fill and a maker's."""

    needs = Stream.FILLS

    markets: Markets = field(compare=False)

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for index, trade in block.trades.items():
            if index <= after or trade.coin not in subjects:
                continue
            (taker_user, taker), (maker_user, maker) = trade
            message = pb.Trade(
                coin=trade.coin,
                market_id=self.markets.id_of(trade.coin),
                **place_fields(Stream.FILLS, block, index),
                time_ms=taker["time"],
                tid=taker["tid"],
                px=taker["px"],
                sz=taker["sz"],
                side=side(taker["side"] == "B"),
                taker_user=taker_user,
                taker_oid=taker["oid"],
                maker_user=maker_user,
                maker_oid=maker["oid"],
                hash=taker.get("hash"),
                liquidation=liquidation_fields(taker, maker),
            )
            yield trade.coin, index, as_item(message.SerializeToString())


@dataclass(frozen=True)
class TakerOrders(RpcEvents):
    """The gRPC channel of taker orders: those that traded as they were placed or triggered.

    Market orders, IOC orders and triggered stops that ended without trading count too.
    """

    needs_books = True

    def on_statuses(
        self, block: StatusBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for index, order, outcome, left_sz in takers(block, subjects):
            if index <= after:
                continue
            is_known = left_sz is not None and order.sz
            message = pb.TakerOrder(
                coin=order.coin,
                **place_fields(Stream.STATUSES, block, index),
                block_time_ns=block.time_ns,
                order=order_fields(order),
                outcome=outcome,
                rejected=is_rejection(outcome),
                filled_sz=format_number(max(order.sz - (left_sz or 0), 0)) if is_known else None,
                left_sz=format_number(left_sz or 0) if is_known else None,
            )
            yield order.coin, index, as_item(message.SerializeToString())
