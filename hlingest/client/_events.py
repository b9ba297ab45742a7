"""The events that the client yields, and the subscriptions that make them from gRPC messages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Generic, TypeVar

from google.protobuf.message import Message

from hlingest.client._coverage import Need
from hlingest.client._errors import ClientError
from hlingest.node.cursor import Cursor, format_cursors, parse_cursors
from hlingest.node.paths import Stream
from hlingest.v1 import orderbook_pb2 as pb

T = TypeVar("T")
Response = TypeVar(
    "Response",
    pb.SubscribeTradesResponse,
    pb.SubscribeAccountsResponse,
    pb.SubscribeFillsResponse,
    pb.SubscribeLiquidationsResponse,
)

_LIQUIDATION_KINDS: dict[int, str] = {
    pb.Liquidation.KIND_MARKET: "market",
    pb.Liquidation.KIND_BACKSTOP: "backstop",
    pb.Liquidation.KIND_ADL: "adl",
    pb.Liquidation.KIND_BORROW: "borrow",
}


class GapError(ClientError):
    """The error that a loop raises when no daemon has all the events of the next blocks.

    To continue without those events, start a new loop with `after=error.cursor`.

    Attributes:
        first_height: The number of the first block whose events may be missing.
        last_height: The number of the last such block. Both heights are 0 if the node's files have
            no heights, or the node is on another chain.
        cursor: The cursor that resumes after the gap.
    """

    def __init__(self, gap: pb.Gap) -> None:
        """Creates the error from a daemon's `Gap` message. The client does this for you."""
        super().__init__(f"events are missing: {gap.cause}")
        self.first_height: int = gap.first_height
        self.last_height: int = gap.last_height
        self.cursor: str = gap.cursor
        self._cause = gap.cause


@dataclass(frozen=True, kw_only=True)
class LiquidationTerms:
    """The details of the liquidation that a trade, or either of its two fills, is part of.

    Attributes:
        liquidated_user: The liquidated account's address, or None if the node does not say.
        method: The node's word for how the position was closed: "market" (on the book) or
            "backstop" (in any other way).
        mark_px: The mark price at the time of the liquidation.
    """

    liquidated_user: str | None
    method: str
    mark_px: Decimal


@dataclass(frozen=True, kw_only=True)
class Trade:
    """One match between a taker's order and a maker's resting order.

    Attributes:
        coin: The market's name, such as "BTC".
        tid: The exchange's trade id.
        height: The number of the block, or 0 if the node's files have no heights.
        time_ms: The time of the trade, in milliseconds since the Unix epoch.
        px: The price.
        sz: The size that was traded.
        is_buy: True if the taker bought, False if the taker sold.
        taker: The address of the account whose order took liquidity.
        maker: The address of the account whose order was resting.
        index: The place of the trade's second fill among the block's fills.
        cursor: The value to pass as `after` to resume after this trade.
        liquidation: The `LiquidationTerms` if the trade is part of a liquidation, or else None.
    """

    coin: str
    tid: int
    height: int
    time_ms: int
    px: Decimal
    sz: Decimal
    is_buy: bool
    taker: str
    maker: str
    index: int = 0
    cursor: str = ""
    liquidation: LiquidationTerms | None = None


@dataclass(frozen=True, kw_only=True)
class Fill:
    """One account's side of a trade.

    Attributes:
        user: The account's address, in lower case.
        coin: The market's name, such as "BTC".
        oid: The id of the account's order.
        tid: The exchange's trade id, which both fills of a trade share.
        height: The number of the block, or 0 if the node's files have no heights.
        time_ms: The time of the fill, in milliseconds since the Unix epoch.
        px: The price.
        sz: The size that was filled.
        is_buy: True if this account bought, False if it sold.
        is_taker: True if this account's order took liquidity, False if it was resting.
        fee: The fee paid, negative for a rebate, or None if the node does not say.
        fee_token: The token in which the fee is paid, such as "USDC".
        position: The account's position in this coin after the fill, negative if short, or None if
            the node does not say.
        cloid: The client order id that the order was given, or None.
        index: The fill's place among the block's fills.
        cursor: The value to pass as `after` to resume after this fill.
        dir: The direction in the node's words, such as "Open Long".
        closed_pnl: The profit or loss that the fill realised, or None if the node does not say.
        builder: The address of the builder that the order named, or None.
        builder_fee: The builder's fee, which `fee` includes, or None.
        twap_id: The id of the TWAP order of which this fill is a slice, or None.
        liquidation: The `LiquidationTerms` if the trade is part of a liquidation, or else None. The
            counterparty's fill has them too.
    """

    user: str
    coin: str
    oid: int
    tid: int
    height: int
    time_ms: int
    px: Decimal
    sz: Decimal
    is_buy: bool
    is_taker: bool
    fee: Decimal | None
    fee_token: str
    position: Decimal | None
    cloid: str | None
    index: int
    cursor: str
    dir: str = ""
    closed_pnl: Decimal | None = None
    builder: str | None = None
    builder_fee: Decimal | None = None
    twap_id: int | None = None
    liquidation: LiquidationTerms | None = None


@dataclass(frozen=True, kw_only=True)
class Liquidation(Fill):
    """The liquidated user's fill in one trade of a liquidation.

    Fills with the same `height`, `user` and `oid` belong to one liquidation. This class has all the
    attributes of `Fill`, where `index` is that of the trade's second fill, and four more.

    Attributes:
        kind: How the position was closed.
            "market": on the book.
            "backstop": a liquidator took it over.
            "adl": by auto-deleveraging, against a profitable position.
            "borrow": collateral was sold to repay a loan, and `sz` can be zero.
            "unknown": the daemon cannot tell.
        method: The node's own word, which is "backstop" for all kinds but "market".
        mark_px: The mark price at the time of the liquidation.
        counterparty: The address on the other side, or None if the node's files lack that fill.
    """

    kind: str
    method: str
    mark_px: Decimal
    counterparty: str | None


@dataclass(frozen=True, kw_only=True)
class OrderUpdate:
    """A change in the status of an account's order, such as its being opened, filled or canceled.

    Attributes:
        user: The account's address, in lower case.
        coin: The market's name, such as "BTC".
        oid: The exchange's order id.
        status: The new status in the node's words, such as "open", "filled" or "canceled".
        height: The number of the block, or 0 if the node's files have no heights.
        time_ms: The time of the status, in milliseconds since the Unix epoch.
        px: The order's limit price. For a stop order, this is not the trigger price.
        sz: The size that is still unfilled, or None for a stop that closes a whole position.
        is_buy: True for a buy order, False for a sell order.
        is_trigger: True for a stop or take-profit order.
        cloid: The client order id that the order was given, or None.
        index: The update's place among the block's order statuses.
        cursor: The value to pass as `after` to resume after this update.
    """

    user: str
    coin: str
    oid: int
    status: str
    height: int
    time_ms: int
    px: Decimal
    sz: Decimal | None
    is_buy: bool
    is_trigger: bool
    cloid: str | None
    index: int
    cursor: str


def cursor_in(text: str, stream: Stream) -> Cursor | None:
    """Parses a cursor's text, and returns the position that it holds for `stream`.

    Returns None if the text is malformed, or has no position in that stream.
    """
    try:
        return parse_cursors(text).get(stream)
    except ValueError:
        return None


class _EventStream(Generic[Response, T]):
    """The base of subscriptions to events, which keeps the cursor from which to resume.

    It implements `ClientStream`. A subclass gives the gRPC call, its request and `_events`.
    """

    source: Stream  # the node's stream that the events come from
    is_by_user = True  # whether `subjects` are users' addresses or coins

    def __init__(self, subjects: Sequence[str], after: str | None) -> None:
        self.is_troubled = False
        self._subjects = subjects
        self._cursor = after or ""

    def need(self) -> Need:
        cursor = cursor_in(self._cursor, self.source)
        if self.is_by_user:
            users = frozenset(user.lower() for user in self._subjects)
            return Need(self.source, users=users, cursor=cursor)
        return Need(self.source, coins=frozenset(self._subjects), cursor=cursor)

    def skip_to(self, cursor: Cursor) -> None:
        self._cursor = format_cursors({self.source: cursor})

    def on_message(self, message: Response) -> Iterator[T]:
        """Yields a gRPC response's events, and records the cursor from which to resume.

        Raises `GapError` if the response reports a gap.
        """
        if message.gaps:
            raise GapError(min(message.gaps, key=lambda gap: gap.first_height))
        self.is_troubled = message.heartbeat.stale
        yield from self._events(message)
        self._cursor = message.cursor or self._cursor

    def on_disconnect(self) -> Iterator[T]:
        return iter(())

    def _events(self, message: Response) -> Iterator[T]:
        """Converts the events in a gRPC response to the client's public objects."""
        raise NotImplementedError


class TradeStream(_EventStream[pb.SubscribeTradesResponse, Trade]):
    """A subscription to the trades of some coins, or of all."""

    call = "SubscribeTrades"
    source = Stream.FILLS
    is_by_user = False

    def request(self) -> Message:
        return pb.SubscribeTradesRequest(coins=self._subjects, after=self._cursor)

    def _events(self, message: pb.SubscribeTradesResponse) -> Iterator[Trade]:
        return map(trade_of, message.trades)


def trade_of(trade: pb.Trade) -> Trade:
    """Converts a protobuf trade to the client's `Trade`."""
    return Trade(
        coin=trade.coin,
        tid=trade.tid,
        height=trade.height,
        time_ms=trade.time_ms,
        px=Decimal(trade.px),
        sz=Decimal(trade.sz),
        is_buy=trade.side == pb.SIDE_BID,
        taker=trade.taker_user,
        maker=trade.maker_user,
        index=trade.index,
        cursor=trade.cursor,
        liquidation=_terms_of(trade),
    )


def _terms_of(event: pb.Trade | pb.Fill) -> LiquidationTerms | None:
    """Returns the liquidation details of a trade or a fill, or None if it is no liquidation."""
    if not event.HasField("liquidation"):
        return None
    terms = event.liquidation
    return LiquidationTerms(
        liquidated_user=terms.liquidated_user or None,
        method=terms.method,
        mark_px=Decimal(terms.mark_px),
    )


def _fill_fields(fill: pb.Fill, place: pb.Fill | pb.AccountEvent) -> dict[str, Any]:
    """Returns the keyword arguments for a `Fill`, taken from a protobuf fill.

    `place` is the message that has the user, height, index and cursor: either the fill itself or
    the account event around it.
    """
    return {
        "user": place.user,
        "coin": fill.coin,
        "oid": fill.oid,
        "tid": fill.tid,
        "height": place.height,
        "time_ms": fill.time_ms,
        "px": Decimal(fill.px),
        "sz": Decimal(fill.sz),
        "is_buy": fill.side == pb.SIDE_BID,
        "is_taker": fill.crossed,
        "fee": Decimal(fill.fee) if fill.fee else None,
        "fee_token": fill.fee_token,
        "position": Decimal(fill.position) if fill.position else None,
        "cloid": fill.cloid or None,
        "index": place.index,
        "cursor": place.cursor,
        "dir": fill.dir,
        "closed_pnl": Decimal(fill.closed_pnl) if fill.closed_pnl else None,
        "builder": fill.builder or None,
        "builder_fee": Decimal(fill.builder_fee) if fill.builder_fee else None,
        "twap_id": fill.twap_id if fill.HasField("twap_id") else None,
        "liquidation": _terms_of(fill),
    }


class FillStream(_EventStream[pb.SubscribeAccountsResponse, Fill]):
    """A subscription to the fills of some accounts."""

    call = "SubscribeAccounts"
    source = Stream.FILLS

    def request(self) -> Message:
        only = pb.SubscribeAccountsRequest.ONLY_FILLS
        return pb.SubscribeAccountsRequest(users=self._subjects, after=self._cursor, only=only)

    def _events(self, message: pb.SubscribeAccountsResponse) -> Iterator[Fill]:
        for event in filter(lambda each: each.HasField("fill"), message.events):
            yield Fill(**_fill_fields(event.fill, event))


class BuilderFillStream(_EventStream[pb.SubscribeFillsResponse, Fill]):
    """A subscription to the fills of orders that named one of some builders."""

    call = "SubscribeFills"
    source = Stream.FILLS
    is_by_user = False

    def __init__(self, builders: Sequence[str], after: str | None) -> None:
        if not builders:
            raise ClientError("name at least one builder")
        super().__init__([], after)
        self._builders = builders

    def request(self) -> Message:
        return pb.SubscribeFillsRequest(builders=self._builders, after=self._cursor)

    def _events(self, message: pb.SubscribeFillsResponse) -> Iterator[Fill]:
        return (Fill(**_fill_fields(fill, fill)) for fill in message.fills)


class LiquidationStream(_EventStream[pb.SubscribeLiquidationsResponse, Liquidation]):
    """A subscription to the liquidations in some coins, or in all."""

    call = "SubscribeLiquidations"
    source = Stream.FILLS
    is_by_user = False

    def request(self) -> Message:
        return pb.SubscribeLiquidationsRequest(coins=self._subjects, after=self._cursor)

    def _events(self, message: pb.SubscribeLiquidationsResponse) -> Iterator[Liquidation]:
        for fill in message.liquidations:
            yield Liquidation(
                **_fill_fields(fill, fill),
                kind=_LIQUIDATION_KINDS.get(fill.liquidation.kind, "unknown"),
                method=fill.liquidation.method,
                mark_px=Decimal(fill.liquidation.mark_px),
                counterparty=fill.liquidation.counterparty or None,
            )


class OrderUpdateStream(_EventStream[pb.SubscribeAccountsResponse, OrderUpdate]):
    """A subscription to the order statuses of some accounts."""

    call = "SubscribeAccounts"
    source = Stream.STATUSES

    def request(self) -> Message:
        only = pb.SubscribeAccountsRequest.ONLY_STATUSES
        return pb.SubscribeAccountsRequest(users=self._subjects, after=self._cursor, only=only)

    def _events(self, message: pb.SubscribeAccountsResponse) -> Iterator[OrderUpdate]:
        for event in filter(lambda each: each.HasField("status"), message.events):
            status = event.status
            is_trigger = status.HasField("stop")
            order = status.stop if is_trigger else status.order
            yield OrderUpdate(
                user=event.user,
                coin=status.coin,
                oid=order.oid,
                status=status.status,
                height=event.height,
                time_ms=status.time_ns // 1_000_000,
                px=Decimal(status.stop.limit_px if is_trigger else status.order.px),
                sz=Decimal(order.sz) if order.sz else None,
                is_buy=order.side == pb.SIDE_BID,
                is_trigger=is_trigger,
                cloid=order.cloid or None,
                index=event.index,
                cursor=event.cursor,
            )
