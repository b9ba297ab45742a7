"""The entry point through which a client with a `nats://` address gets books and trades."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import AsyncGenerator, Callable, Generator, Sequence
from typing import TypeVar

from hlingest.bus.connection import Servers
from hlingest.client._book import Book
from hlingest.client._events import Trade
from hlingest.client._nats.books import BookHandler
from hlingest.client._nats.reading import follow
from hlingest.client._nats.trades import TradeHandler

T = TypeVar("T")


class NatsFeed:
    """A source of books and trades that opens a NATS connection for each subscription."""

    def __init__(self, servers: Callable[[], Servers]) -> None:
        servers()  # so that a wrong address or file is an error at once
        self._servers = servers

    def books(self, coins: Sequence[str]) -> AsyncGenerator[Book, None]:
        return follow(self._servers(), BookHandler(coins))

    def trades(self, coins: Sequence[str], after: str | None) -> AsyncGenerator[Trade, None]:
        return follow(self._servers(), TradeHandler(coins, after))

    def blocking(self, items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
        """Turns an async generator into a blocking one, by running it on a thread of its own.

        The async generator advances only while the caller waits for the next item.
        """
        loop = asyncio.new_event_loop()
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()

        async def next_item() -> list[T]:
            async for item in items:
                return [item]
            return []

        async def finish() -> None:
            others = asyncio.all_tasks() - {asyncio.current_task()}
            with contextlib.suppress(RuntimeError):  # still running if the caller was interrupted
                await items.aclose()
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        try:
            while found := asyncio.run_coroutine_threadsafe(next_item(), loop).result():
                yield found[0]
        finally:
            if not sys.is_finalizing():  # by then the thread has been stopped
                asyncio.run_coroutine_threadsafe(finish(), loop).result()
                loop.call_soon_threadsafe(loop.stop)
                thread.join()
                loop.close()
