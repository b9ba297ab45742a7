"""Implements the calls of the gRPC `OrderbookService`, which return encoded responses."""

import time
from collections.abc import AsyncIterator, Callable
from functools import partial

from hlingest.node.cursor import counts_only_allowed_coins, format_cursors
from hlingest.node.numbers import format_number
from hlingest.node.paths import Stream
from hlingest.serve.delivery.changes import BookChanges
from hlingest.serve.delivery.events import EventChannel, EventTopic
from hlingest.serve.delivery.topic import Channel
from hlingest.serve.hub import Hub
from hlingest.serve.pacing import paced
from hlingest.serve.rpc import requests
from hlingest.serve.rpc.accounts import AccountFills, Accounts, AccountStatuses
from hlingest.serve.rpc.books import Deltas, Depth, RpcBbo, RpcLevels
from hlingest.serve.rpc.coverage import coverage_of
from hlingest.serve.rpc.events import FilteredEvents
from hlingest.serve.rpc.fills import FillsChannel, LiquidationsChannel
from hlingest.serve.rpc.funding import FundingChannel
from hlingest.serve.rpc.messages import Fields, heartbeat_fields, order_fields
from hlingest.serve.rpc.stops import StopOrders, StopQueries
from hlingest.serve.rpc.trading import RpcTrades, TakerOrders
from hlingest.serve.rpc.twaps import running_twaps
from hlingest.serve.status import markets_of, status_of
from hlingest.serve.users import normal_address
from hlingest.v1 import orderbook_pb2 as pb

_ACCOUNT_CHANNELS: dict[int, EventChannel] = {
    pb.SubscribeAccountsRequest.ONLY_UNSPECIFIED: Accounts(),
    pb.SubscribeAccountsRequest.ONLY_STATUSES: AccountStatuses(),
    pb.SubscribeAccountsRequest.ONLY_FILLS: AccountFills(),
}


class Service:
    """The handlers of the gRPC calls, which the proto file documents.

    The server finds each handler by its call's name in snake case.
    """

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._view = hub.view
        self._stop_queries = StopQueries(hub.view.books)

    async def get_markets(self, request: pb.GetMarketsRequest) -> bytes:
        response = pb.GetMarketsResponse()
        async for market in paced(markets_of(self._view)):
            response.markets.add(**market | {"quality": f"QUALITY_{market['quality'].upper()}"})
        return response.SerializeToString()

    async def get_orderbook(self, request: pb.GetOrderbookRequest) -> bytes:
        coin = requests.known_coin(self._view.books, request.coin)
        return await Depth(requests.shape_of(request)).latest(self._view.books, coin)

    async def get_order(self, request: pb.GetOrderRequest) -> bytes:
        view, oid = self._view, request.oid
        requests.require_books(view.books)
        table = view.books.state.table
        coins = [requests.known_coin(view.books, request.coin)] if request.coin else table.coins()
        if oid >= 1 << 63:  # too large for the order table
            coins = []
        for coin in coins:
            if (order := table.get(coin, oid)) and order.sz:
                count, sz = table.ahead(coin, oid)
                queue_fields: Fields = {
                    "orders_ahead": count,
                    "sz_ahead": format_number(sz),
                    "quality": view.books.quality(coin),
                }
                found = pb.GetOrderResponse(
                    coin=coin, height=view.books.height, order=order_fields(order), **queue_fields
                )
                return found.SerializeToString()
        is_stop = oid in view.books.state.stops.oids
        raise requests.not_found(
            f"order {oid} is {'a stop, in no queue' if is_stop else 'not in the books'}"
        )

    async def get_stop_orders(self, request: pb.GetStopOrdersRequest) -> bytes:
        return (await self._stop_queries.page(request)).SerializeToString()

    async def get_twaps(self, request: pb.GetTwapsRequest) -> bytes:
        return (await running_twaps(self._view, request)).SerializeToString()

    async def get_coverage(self, request: pb.GetCoverageRequest) -> bytes:
        return (await coverage_of(self._view)).SerializeToString()

    async def get_status(self, request: pb.GetStatusRequest) -> bytes:
        status = status_of(self._hub)
        status["quality"] = f"QUALITY_{status['quality'].upper()}"
        status["breaker"] = f"BREAKER_STATE_{status['breaker'].upper()}"
        return pb.GetStatusResponse(**status).SerializeToString()

    async def subscribe_orderbook(
        self, request: pb.SubscribeOrderbookRequest
    ) -> AsyncIterator[bytes]:
        coins = self._coins(request)
        channel = Depth(requests.shape_of(request), early=request.early)
        with self._hub.subscriptions.connect(request.interval_ms / 1000) as subscriber:
            self._hub.subscriptions.add(subscriber, channel, coins or [None])
            async for payloads in subscriber.messages():
                for payload in payloads:
                    yield payload
                if request.heartbeats and not payloads:
                    heartbeat = heartbeat_fields(self._view.books, coins)
                    yield pb.OrderbookSnapshot(heartbeat=heartbeat).SerializeToString()

    def subscribe_deltas(self, request: pb.SubscribeDeltasRequest) -> AsyncIterator[bytes]:
        return self._book_changes(Deltas(early=request.early), request)

    def subscribe_levels(self, request: pb.SubscribeLevelsRequest) -> AsyncIterator[bytes]:
        return self._book_changes(RpcLevels(early=request.early), request)

    def subscribe_bbo(self, request: pb.SubscribeBboRequest) -> AsyncIterator[bytes]:
        return self._stream(RpcBbo(early=request.early), self._coins(request))

    def subscribe_trades(self, request: pb.SubscribeTradesRequest) -> AsyncIterator[bytes]:
        return self._market_events(RpcTrades(self._view.markets), request)

    def subscribe_fills(self, request: pb.SubscribeFillsRequest) -> AsyncIterator[bytes]:
        builders = frozenset(requests.addresses_of(request.builders, normal_address))
        return self._filtered_events(partial(FillsChannel, builders=builders), request)

    def subscribe_liquidations(
        self, request: pb.SubscribeLiquidationsRequest
    ) -> AsyncIterator[bytes]:
        return self._filtered_events(LiquidationsChannel, request)

    def subscribe_funding(self, request: pb.SubscribeFundingRequest) -> AsyncIterator[bytes]:
        is_unfiltered = not (request.coins or request.market_ids or request.users)
        return self._filtered_events(partial(FundingChannel, is_unfiltered=is_unfiltered), request)

    def subscribe_taker_orders(
        self, request: pb.SubscribeTakerOrdersRequest
    ) -> AsyncIterator[bytes]:
        return self._market_events(TakerOrders(), request)

    def subscribe_accounts(self, request: pb.SubscribeAccountsRequest) -> AsyncIterator[bytes]:
        if request.only not in _ACCOUNT_CHANNELS:
            raise requests.invalid("the value of `only` is unknown")
        users = requests.users_of(request.users)
        return self._events(_ACCOUNT_CHANNELS[request.only], users, [], request)

    def subscribe_stop_orders(self, request: pb.SubscribeStopOrdersRequest) -> AsyncIterator[bytes]:
        return self._stream(StopOrders(), self._coins(request))

    def _coins(self, request: requests.MarketsRequest) -> list[str]:
        """Returns the checked coins that a request names. An empty list means all coins."""
        return requests.coins_of(self._view.books, request.coins, request.market_ids)

    def _book_changes(
        self, channel: BookChanges, request: pb.SubscribeDeltasRequest | pb.SubscribeLevelsRequest
    ) -> AsyncIterator[bytes]:
        """Checks a request for deltas or levels, and returns the stream of its responses."""
        coins, repeat_s = self._coins(request), request.snapshot_interval_ms / 1000
        if 0 < repeat_s < 1:
            raise requests.invalid("snapshot_interval_ms is 0, or at least 1000")
        return self._stream(channel, coins, request.resume, repeat_s)

    async def _stream(
        self,
        channel: Channel,
        coins: list[str],
        resume: pb.Resume | None = None,
        repeat_s: float = 0,
    ) -> AsyncIterator[bytes]:
        """Subscribes to a channel about books, and yields its numbered responses and heartbeats.

        An empty `coins` means all coins. `resume` says which updates a reconnecting client already
        has. `repeat_s`, unless 0, is how often snapshots are repeated.
        """
        view = self._view
        repeat_at = time.monotonic() + repeat_s
        with self._hub.subscriptions.connect() as subscriber:
            if resume:
                for coin, last in requests.sequences_of(view.books, resume).items():
                    subscriber.resume_from[coin] = (resume.epoch, last)
            self._hub.subscriptions.add(subscriber, channel, coins or [None])
            sequence = 0
            async for payloads in subscriber.messages():
                sequence += 1
                heartbeat = None if payloads else heartbeat_fields(view.books, coins)
                # Every response begins with the same three fields.
                head = pb.SubscribeDeltasResponse(
                    sequence=sequence, epoch=view.books.epoch, heartbeat=heartbeat
                )
                yield b"".join([head.SerializeToString(), *payloads])
                if repeat_s and time.monotonic() > repeat_at:
                    repeat_at = time.monotonic() + repeat_s
                    subscriber.repeat_snapshots()

    def _market_events(
        self, channel: EventChannel, request: requests.MarketEventsRequest
    ) -> AsyncIterator[bytes]:
        """Streams a channel's events for the coins that a request names."""
        coins = self._coins(request)
        return self._events(channel, coins, coins, request)

    def _filtered_events(
        self,
        make_channel: Callable[[bool, frozenset[str]], FilteredEvents],
        request: requests.FilteredEventsRequest,
    ) -> AsyncIterator[bytes]:
        """Streams the events that match a request's coins and users.

        If the request names users, the client subscribes to those and the coins are a further
        filter. Otherwise it subscribes to the coins.
        """
        coins, users = self._coins(request), requests.addresses_of(request.users)
        channel = make_channel(bool(users), frozenset(coins if users else ()))
        return self._events(channel, users or coins, coins, request)

    async def _events(
        self,
        channel: EventChannel,
        subjects: list[str],
        coins: list[str],
        request: requests.EventsRequest,
    ) -> AsyncIterator[bytes]:
        """Subscribes to a channel of events, and yields its responses, each with a cursor.

        `subjects` are the coins or users to follow, or all if it is empty. Heartbeats give the
        worst quality among the books of `coins`.
        """
        view, subscriptions = self._view, self._hub.subscriptions
        with subscriptions.connect() as subscriber:
            subscriber.cursors = requests.cursors_of(request, channel.streams)
            if Stream.FILLS in subscriber.cursors and counts_only_allowed_coins(request.after):
                cursor_given = subscriber.cursors[Stream.FILLS]
                subscriber.cursors[Stream.FILLS] = await view.events.with_all_coins_counted(
                    cursor_given
                )
            subscriptions.add(subscriber, channel, subjects or [None])
            topic, sequence = subscriptions.topics[channel], 0
            assert isinstance(topic, EventTopic)
            # A heartbeat at once gives a cursor even to a stream that breaks before any event.
            greets = not isinstance(channel, Accounts)
            async for payloads in subscriber.messages(greets=greets):
                sequence += 1
                cursor = format_cursors(topic.cursors_of(subscriber))
                heartbeat = None
                if not payloads:
                    heartbeat = heartbeat_fields(view.books, coins)
                    heartbeat["cursor"] = cursor
                    heartbeat["stale"] |= any(map(view.events.is_stalled, channel.streams))
                head = pb.SubscribeTradesResponse(
                    sequence=sequence, epoch=view.books.epoch, heartbeat=heartbeat, cursor=cursor
                )
                yield b"".join([head.SerializeToString(), *payloads])
