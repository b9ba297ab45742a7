import asyncio
import time
from collections.abc import AsyncGenerator, Generator
from typing import TypeVar

import grpc

from hlingest.client._book import Book
from hlingest.client._connection import Connection, Route, stub_on
from hlingest.client._events import (
    Fill,
    FillStream,
    GapError,
    OrderUpdate,
    OrderUpdateStream,
    Trade,
    TradeStream,
)
from hlingest.client._streams import BookStream, OutOfStepError, Stream

M = TypeVar("M")
T = TypeVar("T")


class Client(Connection):
    """Each loop has a connection of its own, which ends with it."""

    def books(self, *coins: str, early: bool = False) -> Generator[Book, None, None]:
        """Yields a book whenever it, its quality or its staleness changes. No coins means all.

        With `early`, also inside a block; the book is then `provisional`.
        """
        if self._nats:
            return self._nats.blocking(self._nats.books(coins))
        return self._follow(BookStream(coins, early))

    def trades(self, *coins: str, after: str | None = None) -> Generator[Trade, None, None]:
        """Yields each once, across any break, or raises. `after` is an earlier one's cursor."""
        if self._nats:
            return self._nats.blocking(self._nats.trades(coins, after))
        return self._follow(TradeStream(coins, after))

    def fills(self, *users: str, after: str | None = None) -> Generator[Fill, None, None]:
        return self._follow(FillStream(users, after))

    def order_updates(
        self, *users: str, after: str | None = None
    ) -> Generator[OrderUpdate, None, None]:
        return self._follow(OrderUpdateStream(users, after))

    def _follow(self, stream: Stream[M, T]) -> Generator[T, None, None]:
        self._require_daemon()
        route = Route(self._addresses)
        while True:
            error, better = None, None
            with self._channel(route.address) as channel:
                try:
                    call = getattr(stub_on(channel), stream.call)
                    for message in call(stream.request(), metadata=self._metadata):
                        route.on_message()
                        for item in stream.on_message(message):
                            route.on_progress()
                            yield item
                        if stream.is_troubled and route.may_probe():
                            better = self._better_than(route.address, stream.coins)
                        if better:
                            break
                except OutOfStepError:
                    pass
                except (grpc.RpcError, GapError) as caught:
                    error = caught
            pause_s = route.move_to(better) if better else route.after(error)
            yield from stream.on_disconnect()
            time.sleep(pause_s)


class AsyncClient(Connection):
    """As `Client`, for `async for`."""

    def books(self, *coins: str, early: bool = False) -> AsyncGenerator[Book, None]:
        if self._nats:
            return self._nats.books(coins)
        return self._follow(BookStream(coins, early))

    def trades(self, *coins: str, after: str | None = None) -> AsyncGenerator[Trade, None]:
        if self._nats:
            return self._nats.trades(coins, after)
        return self._follow(TradeStream(coins, after))

    def fills(self, *users: str, after: str | None = None) -> AsyncGenerator[Fill, None]:
        return self._follow(FillStream(users, after))

    def order_updates(
        self, *users: str, after: str | None = None
    ) -> AsyncGenerator[OrderUpdate, None]:
        return self._follow(OrderUpdateStream(users, after))

    async def _follow(self, stream: Stream[M, T]) -> AsyncGenerator[T, None]:
        self._require_daemon()
        route = Route(self._addresses)
        while True:
            error, better = None, None
            async with self._async_channel(route.address) as channel:
                try:
                    call = getattr(stub_on(channel), stream.call)
                    async for message in call(stream.request(), metadata=self._metadata):
                        route.on_message()
                        for item in stream.on_message(message):
                            route.on_progress()
                            yield item
                        if stream.is_troubled and route.may_probe():
                            better = await asyncio.to_thread(
                                self._better_than, route.address, stream.coins
                            )
                        if better:
                            break
                except OutOfStepError:
                    pass
                except (grpc.RpcError, GapError) as caught:
                    error = caught
            pause_s = route.move_to(better) if better else route.after(error)
            for item in stream.on_disconnect():
                yield item
            await asyncio.sleep(pause_s)
