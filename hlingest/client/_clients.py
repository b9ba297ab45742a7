import asyncio
import time
from collections.abc import AsyncGenerator, Generator
from typing import TypeVar

import grpc

from hlingest.client._book import Book
from hlingest.client._connection import Connection, Patience, stub_on
from hlingest.client._streams import BookStream, OutOfStepError, Stream, Trade, TradeStream

M = TypeVar("M")
T = TypeVar("T")


class Client(Connection):
    """Each loop has a connection of its own, which ends with it."""

    def books(self, *coins: str) -> Generator[Book, None, None]:
        """Yields a book whenever it, its quality or its staleness changes. No coins means all."""
        return self._follow(BookStream(coins))

    def trades(self, *coins: str) -> Generator[Trade, None, None]:
        """Those made while the connection is down are missed."""
        return self._follow(TradeStream(coins))

    def _follow(self, stream: Stream[M, T]) -> Generator[T, None, None]:
        patience = Patience()
        while True:
            with self._channel() as channel:
                try:
                    call = getattr(stub_on(channel), stream.call)
                    for message in call(stream.request(), metadata=self._metadata):
                        patience.has_connected = True
                        yield from stream.on_message(message)
                except OutOfStepError:
                    pass
                except grpc.RpcError as error:
                    if not patience.endures(error):
                        raise self._failure(error) from None
            yield from stream.on_disconnect()
            time.sleep(patience.next_pause_s())


class AsyncClient(Connection):
    """As `Client`, for `async for`."""

    def books(self, *coins: str) -> AsyncGenerator[Book, None]:
        return self._follow(BookStream(coins))

    def trades(self, *coins: str) -> AsyncGenerator[Trade, None]:
        return self._follow(TradeStream(coins))

    async def _follow(self, stream: Stream[M, T]) -> AsyncGenerator[T, None]:
        patience = Patience()
        while True:
            async with self._async_channel() as channel:
                try:
                    call = getattr(stub_on(channel), stream.call)
                    async for message in call(stream.request(), metadata=self._metadata):
                        patience.has_connected = True
                        for item in stream.on_message(message):
                            yield item
                except OutOfStepError:
                    pass
                except grpc.RpcError as error:
                    if not patience.endures(error):
                        raise self._failure(error) from None
            for item in stream.on_disconnect():
                yield item
            await asyncio.sleep(patience.next_pause_s())
