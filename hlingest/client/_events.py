"""Trades, fills and order updates, and what their subscriptions remember across connections."""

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
    """No daemon has all events of some heights. To do without them, pass `cursor` as `after`."""

    def __init__(self, gap: pb.Gap) -> None:
        super().__init__(f"events are missing: {gap.cause}")
        self.first_height: int = gap.first_height
        self.last_height: int = gap.last_height
        self.cursor: str = gap.cursor
        self._cause = gap.cause


@dataclass(frozen=True, kw_only=True)
class LiquidationTerms:
    """Marks a trade, or either of its fills, as part of a liquidation."""

    liquidated_user: str | None  # None if the node does not say
    method: str  # "market" or "backstop"
    mark_px: Decimal


@dataclass(frozen=True, kw_only=True)
class Trade:
    coin: str
    tid: int
    height: int
    time_ms: int
    px: Decimal
    sz: Decimal
    is_buy: bool  # the taker's side
    taker: str
    maker: str
    index: int = 0
    cursor: str = ""
    liquidation: LiquidationTerms | None = None


@dataclass(frozen=True, kw_only=True)
class Fill:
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
    position: Decimal | None  # in this coin, after the fill
    cloid: str | None
    index: int
    cursor: str
    dir: str = ""  # the direction in the node's words, such as "Open Long"
    closed_pnl: Decimal | None = None
    builder: str | None = None
    builder_fee: Decimal | None = None  # `fee` includes it
    twap_id: int | None = None
    liquidation: LiquidationTerms | None = None  # on the counterparty's fill too


@dataclass(frozen=True, kw_only=True)
class Liquidation(Fill):
    """The liquidated user's fill in one trade of a liquidation.

    Those with the same `height`, `user` and `oid` are one liquidation.
    """

    kind: str  # "market", "backstop", "adl" (auto-deleveraging), "borrow" or "unknown"
    method: str  # the node's word, which is "backstop" for all kinds but "market"
    mark_px: Decimal
    counterparty: str | None  # None if the node's files lack that fill


@dataclass(frozen=True, kw_only=True)
class OrderUpdate:
    user: str
    coin: str
    oid: int
    status: str
    height: int
    time_ms: int
    px: Decimal
    sz: Decimal | None  # what is left; None for a stop that closes a whole position
    is_buy: bool
    is_trigger: bool
    cloid: str | None
    index: int
    cursor: str


def cursor_in(text: str, stream: Stream) -> Cursor | None:
    """Returns a cursor's place in one stream, or None if the text has none."""
    try:
        return parse_cursors(text).get(stream)
    except ValueError:
        return None


class _EventStream(Generic[Response, T]):
    source: Stream  # of the node's
    is_by_user = True  # or else the subjects are coins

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
        if message.gaps:
            raise GapError(min(message.gaps, key=lambda gap: gap.first_height))
        self.is_troubled = message.heartbeat.stale
        yield from self._events(message)
        self._cursor = message.cursor or self._cursor

    def on_disconnect(self) -> Iterator[T]:
        return iter(())

    def _events(self, message: Response) -> Iterator[T]:
        raise NotImplementedError


class TradeStream(_EventStream[pb.SubscribeTradesResponse, Trade]):
    call = "SubscribeTrades"
    source = Stream.FILLS
    is_by_user = False

    def request(self) -> Message:
        return pb.SubscribeTradesRequest(coins=self._subjects, after=self._cursor)

    def _events(self, message: pb.SubscribeTradesResponse) -> Iterator[Trade]:
        return map(trade_of, message.trades)


def trade_of(trade: pb.Trade) -> Trade:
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
    if not event.HasField("liquidation"):
        return None
    terms = event.liquidation
    return LiquidationTerms(
        liquidated_user=terms.liquidated_user or None,
        method=terms.method,
        mark_px=Decimal(terms.mark_px),
    )


def _fill_fields(fill: pb.Fill, place: pb.Fill | pb.AccountEvent) -> dict[str, Any]:
    """Returns the arguments of a `Fill`. `place` is the message with its user and its cursor."""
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
    call = "SubscribeAccounts"
    source = Stream.FILLS

    def request(self) -> Message:
        only = pb.SubscribeAccountsRequest.ONLY_FILLS
        return pb.SubscribeAccountsRequest(users=self._subjects, after=self._cursor, only=only)

    def _events(self, message: pb.SubscribeAccountsResponse) -> Iterator[Fill]:
        for event in filter(lambda each: each.HasField("fill"), message.events):
            yield Fill(**_fill_fields(event.fill, event))


class BuilderFillStream(_EventStream[pb.SubscribeFillsResponse, Fill]):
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
