"""The calls of `OrderbookService`. Each gives encoded responses."""

from collections.abc import AsyncIterator
from typing import Any

from hlingest.serve.channel import Channel
from hlingest.serve.hub import Hub
from hlingest.serve.rpc import requests
from hlingest.serve.rpc.books import Deltas, Depth
from hlingest.serve.rpc.messages import heartbeat_fields
from hlingest.serve.status import markets_of, status_of
from hlingest.v1 import orderbook_pb2 as pb


class Service:
    """A method's name is its call's, in snake case."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._view = hub.view

    async def get_markets(self, request: pb.GetMarketsRequest) -> bytes:
        markets = [
            {**market, "quality": f"QUALITY_{market['quality'].upper()}"}
            for market in markets_of(self._view)
        ]
        return pb.GetMarketsResponse(markets=markets).SerializeToString()

    async def get_orderbook(self, request: pb.GetOrderbookRequest) -> bytes:
        coin = requests.known_coin(self._view, request.coin)
        return Depth(requests.depth_of(request.depth)).latest(self._view, coin)

    async def get_status(self, request: pb.GetStatusRequest) -> bytes:
        status = status_of(self._hub)
        status["quality"] = f"QUALITY_{status['quality'].upper()}"
        status["breaker"] = f"BREAKER_STATE_{status['breaker'].upper()}"
        return pb.GetStatusResponse(**status).SerializeToString()

    async def subscribe_orderbook(
        self, request: pb.SubscribeOrderbookRequest
    ) -> AsyncIterator[bytes]:
        coins = requests.coins_of(self._view, request.coins, request.market_ids)
        channel = Depth(requests.depth_of(request.depth))
        with self._hub.connect(request.interval_ms / 1000) as subscriber:
            self._hub.subscribe(subscriber, channel, coins or [None])
            async for pieces in self._hub.messages(subscriber):
                for piece in pieces:
                    yield piece

    def subscribe_deltas(self, request: pb.SubscribeDeltasRequest) -> AsyncIterator[bytes]:
        coins = requests.coins_of(self._view, request.coins, request.market_ids)
        return self._stream(pb.SubscribeDeltasResponse, Deltas(), coins)

    async def _stream(
        self, response: Any, channel: Channel, subjects: list[str]
    ) -> AsyncIterator[bytes]:
        view = self._view
        with self._hub.connect() as subscriber:
            self._hub.subscribe(subscriber, channel, subjects or [None])
            sequence = 0
            async for pieces in self._hub.messages(subscriber):
                sequence += 1
                heartbeat = None if pieces else heartbeat_fields(view, subjects)
                head = response(sequence=sequence, epoch=view.epoch, heartbeat=heartbeat)
                yield b"".join([head.SerializeToString(), *pieces])
