"""The two public clients, blocking and asyncio, with the loops that read from daemons."""

import asyncio
import time
from collections.abc import AsyncGenerator, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import grpc

from hlingest.client._book import Book
from hlingest.client._connection import Connection
from hlingest.client._coverage import DaemonReport
from hlingest.client._events import (
    BuilderFillStream,
    Fill,
    FillStream,
    GapError,
    Liquidation,
    LiquidationStream,
    OrderUpdate,
    OrderUpdateStream,
    Trade,
    TradeStream,
)
from hlingest.client._failover import Failover
from hlingest.client._streams import BookStream, ClientStream, OutOfStepError
from hlingest.client._survey import Questionnaire

M = TypeVar("M")
T = TypeVar("T")


class Client(Connection):
    """A blocking client that streams books, trades, fills and order updates from hlingest.

    `AsyncClient` does the same for asyncio.

    Example:
        from hlingest.client import Client

        for book in Client("127.0.0.1:50052").books("BTC"):
            if book.quality == "exact" and not book.stale:
                print(book.height, book.bids(1), book.asks(1))

    The constructor's arguments are described under `__init__`. For the fields of what is yielded,
    see `help()` of `Book`, `Level`, `Order`, `Trade`, `Fill`, `Liquidation` and `OrderUpdate`.
    Prices and sizes are `Decimal`. After a `GapError`, begin a new loop with `after=error.cursor`
    to do without the missing events.

    Each method returns an endless generator. A loop over it opens its own connection, which closes
    when the loop ends, so the client itself needs no closing. After a lost connection the loop
    reconnects, or moves to another daemon, and continues where it left off. Once it has been
    connected, it keeps trying for as long as all daemons are merely unreachable.
    """

    def books(self, *coins: str, early: bool = False) -> Generator[Book, None, None]:
        """Yields a coin's `Book` whenever its orders, its quality or its staleness change.

        Each coin has one `Book` object, which is updated in place between iterations.

        Args:
            coins: The markets to follow, such as "BTC". Name none to follow all.
            early: Whether to yield changes before their block is complete, too. The book is then
                `provisional`. This has no effect with NATS.

        Raises:
            ClientError: No daemon can be reached at first, or none will serve these coins.
        """
        if self._nats:
            return self._nats.blocking(self._nats.books(coins))
        return self._follow(BookStream(coins, early))

    def trades(self, *coins: str, after: str | None = None) -> Generator[Trade, None, None]:
        """Yields each `Trade` in some coins, once and in order, even across reconnections.

        Args:
            coins: The markets to follow, such as "BTC". Name none to follow all.
            after: The `cursor` of an earlier trade or of a `GapError`, to resume after it. By
                default only new trades are yielded.

        Raises:
            GapError: No daemon has the next trades.
            ClientError: No daemon can be reached at first, or none will serve this cursor and these
                coins. With NATS, also if the stream has dropped or lost unread trades, or no single
                publisher stores all these coins.
        """
        if self._nats:
            return self._nats.blocking(self._nats.trades(coins, after))
        return self._follow(TradeStream(coins, after))

    def fills(self, *users: str, after: str | None = None) -> Generator[Fill, None, None]:
        """Yields each `Fill` of some accounts, once and in order, even across reconnections.

        Args:
            users: The accounts' addresses ("0x..."), from 1 to 100 of them.
            after: The `cursor` of an earlier fill or of a `GapError`, to resume after it. By
                default only new fills are yielded.

        Raises:
            GapError: No daemon has the next fills.
            ClientError: No daemon can be reached at first, or none will serve this cursor with all
                the coins that any of them has, or the address is a NATS server's.
        """
        return self._follow(FillStream(users, after))

    def builder_fills(
        self, *builders: str, after: str | None = None
    ) -> Generator[Fill, None, None]:
        """Yields each `Fill` whose order named one of some builders, once and in order.

        A builder is an application that sends orders for its users and takes a fee for that.

        Args:
            builders: The builders' addresses ("0x..."), at least one.
            after: The `cursor` of an earlier fill or of a `GapError`, to resume after it. By
                default only new fills are yielded.

        Raises:
            GapError: No daemon has the next fills.
            ClientError: No builder is named, no daemon can be reached at first, none will serve
                this cursor with all the coins that any of them has, or the address is a NATS
                server's.
        """
        return self._follow(BuilderFillStream(builders, after))

    def liquidations(
        self, *coins: str, after: str | None = None
    ) -> Generator[Liquidation, None, None]:
        """Yields each `Liquidation` in some coins, once and in order, even across reconnections.

        Args:
            coins: The markets to follow, such as "BTC". Name none to follow all.
            after: The `cursor` of an earlier liquidation or of a `GapError`, to resume after it. By
                default only new liquidations are yielded.

        Raises:
            GapError: No daemon has the next liquidations.
            ClientError: No daemon can be reached at first, or none will serve this cursor and these
                coins, or the address is a NATS server's.
        """
        return self._follow(LiquidationStream(coins, after))

    def order_updates(
        self, *users: str, after: str | None = None
    ) -> Generator[OrderUpdate, None, None]:
        """Yields each `OrderUpdate` of some accounts, once and in order, even across reconnections.

        Args:
            users: The accounts' addresses ("0x..."), from 1 to 100 of them.
            after: The `cursor` of an earlier update or of a `GapError`, to resume after it. By
                default only new updates are yielded.

        Raises:
            GapError: No daemon has the next updates.
            ClientError: No daemon can be reached at first, or none will serve this cursor with all
                the coins that any of them has, or the address is a NATS server's.
        """
        return self._follow(OrderUpdateStream(users, after))

    def _follow(self, stream: ClientStream[M, T]) -> Generator[T, None, None]:
        """Yields a subscription's items without end, reconnecting or failing over as needed."""
        self._require_daemon()
        failover = Failover(self._addresses, stream, self._known_coins, time.monotonic)
        while True:
            while failover.needs_survey:
                failover.choose(self._survey(failover.survey_timeout_s))
                if failover.needs_survey:
                    time.sleep(failover.next_pause_s())
            pause_s = yield from self._read(stream, failover)
            yield from stream.on_disconnect()
            time.sleep(pause_s)

    def _read(self, stream: ClientStream[M, T], failover: Failover) -> Generator[T, None, float]:
        """Yields the items of one connection, and returns the seconds to wait before the next."""
        has_books = stream.need().stream is None
        error: grpc.RpcError | GapError | None = None
        with self._stub(failover.address) as stub:
            messages = getattr(stub, stream.call)(stream.request(), metadata=self._metadata)
            while True:
                try:
                    yield from stream.on_message(next(messages))
                except (StopIteration, OutOfStepError):
                    break
                except (grpc.RpcError, GapError) as caught:
                    error = caught
                    break
                failover.on_message()
                if stream.is_troubled and failover.is_survey_due():
                    reports = self._survey(failover.survey_timeout_s, with_markets=has_books)
                    if failover.move_if_better(reports):
                        return 0
        return failover.on_end(error)

    def _survey(self, timeout_s: float, *, with_markets: bool = False) -> list[DaemonReport]:
        """Asks all daemons at once which coins and blocks they have, and returns their reports."""

        def report_of(address: str) -> DaemonReport:
            questions = Questionnaire(address, with_markets=with_markets)
            with self._stub(address) as stub:
                for name, request in questions.calls():
                    call = getattr(stub, name)
                    try:
                        answer = call(request, metadata=self._metadata, timeout=timeout_s)
                        questions.on_answer(answer)
                    except grpc.RpcError as error:
                        questions.on_error(error)
            return questions.report

        with ThreadPoolExecutor(len(self._addresses)) as pool:
            return list(pool.map(report_of, self._addresses))


class AsyncClient(Connection):
    """An asyncio client that streams books, trades, fills and order updates from hlingest.

    Example:
        import asyncio

        from hlingest.client import AsyncClient

        async def main():
            async for trade in AsyncClient("127.0.0.1:50052").trades("BTC", "ETH"):
                print(trade.coin, trade.sz, "at", trade.px)

        asyncio.run(main())

    The constructor's arguments are described under `__init__`. For the fields of what is yielded,
    see `help()` of `Book`, `Level`, `Order`, `Trade`, `Fill`, `Liquidation` and `OrderUpdate`.
    Prices and sizes are `Decimal`. After a `GapError`, begin a new loop with `after=error.cursor`
    to do without the missing events.

    Each method returns an endless generator for `async for`. It opens its own connection, which
    closes with the generator, so the client itself needs no closing. After a lost connection the
    loop reconnects, or moves to another daemon, and continues where it left off. Once it has been
    connected, it keeps trying for as long as all daemons are merely unreachable.
    """

    def books(self, *coins: str, early: bool = False) -> AsyncGenerator[Book, None]:
        """Yields a coin's `Book` whenever its orders, its quality or its staleness change.

        Each coin has one `Book` object, which is updated in place between iterations.

        Args:
            coins: The markets to follow, such as "BTC". Name none to follow all.
            early: Whether to yield changes before their block is complete, too. The book is then
                `provisional`. This has no effect with NATS.

        Raises:
            ClientError: No daemon can be reached at first, or none will serve these coins.
        """
        if self._nats:
            return self._nats.books(coins)
        return self._follow(BookStream(coins, early))

    def trades(self, *coins: str, after: str | None = None) -> AsyncGenerator[Trade, None]:
        """Yields each `Trade` in some coins, once and in order, even across reconnections.

        Args:
            coins: The markets to follow, such as "BTC". Name none to follow all.
            after: The `cursor` of an earlier trade or of a `GapError`, to resume after it. By
                default only new trades are yielded.

        Raises:
            GapError: No daemon has the next trades.
            ClientError: No daemon can be reached at first, or none will serve this cursor and these
                coins. With NATS, also if the stream has dropped or lost unread trades, or no single
                publisher stores all these coins.
        """
        if self._nats:
            return self._nats.trades(coins, after)
        return self._follow(TradeStream(coins, after))

    def fills(self, *users: str, after: str | None = None) -> AsyncGenerator[Fill, None]:
        """Yields each `Fill` of some accounts, once and in order, even across reconnections.

        Args:
            users: The accounts' addresses ("0x..."), from 1 to 100 of them.
            after: The `cursor` of an earlier fill or of a `GapError`, to resume after it. By
                default only new fills are yielded.

        Raises:
            GapError: No daemon has the next fills.
            ClientError: No daemon can be reached at first, or none will serve this cursor with all
                the coins that any of them has, or the address is a NATS server's.
        """
        return self._follow(FillStream(users, after))

    def builder_fills(self, *builders: str, after: str | None = None) -> AsyncGenerator[Fill, None]:
        """Yields each `Fill` whose order named one of some builders, once and in order.

        A builder is an application that sends orders for its users and takes a fee for that.

        Args:
            builders: The builders' addresses ("0x..."), at least one.
            after: The `cursor` of an earlier fill or of a `GapError`, to resume after it. By
                default only new fills are yielded.

        Raises:
            GapError: No daemon has the next fills.
            ClientError: No builder is named, no daemon can be reached at first, none will serve
                this cursor with all the coins that any of them has, or the address is a NATS
                server's.
        """
        return self._follow(BuilderFillStream(builders, after))

    def liquidations(
        self, *coins: str, after: str | None = None
    ) -> AsyncGenerator[Liquidation, None]:
        """Yields each `Liquidation` in some coins, once and in order, even across reconnections.

        Args:
            coins: The markets to follow, such as "BTC". Name none to follow all.
            after: The `cursor` of an earlier liquidation or of a `GapError`, to resume after it. By
                default only new liquidations are yielded.

        Raises:
            GapError: No daemon has the next liquidations.
            ClientError: No daemon can be reached at first, or none will serve this cursor and these
                coins, or the address is a NATS server's.
        """
        return self._follow(LiquidationStream(coins, after))

    def order_updates(
        self, *users: str, after: str | None = None
    ) -> AsyncGenerator[OrderUpdate, None]:
        """Yields each `OrderUpdate` of some accounts, once and in order, even across reconnections.

        Args:
            users: The accounts' addresses ("0x..."), from 1 to 100 of them.
            after: The `cursor` of an earlier update or of a `GapError`, to resume after it. By
                default only new updates are yielded.

        Raises:
            GapError: No daemon has the next updates.
            ClientError: No daemon can be reached at first, or none will serve this cursor with all
                the coins that any of them has, or the address is a NATS server's.
        """
        return self._follow(OrderUpdateStream(users, after))

    async def _follow(self, stream: ClientStream[M, T]) -> AsyncGenerator[T, None]:
        """Yields a subscription's items without end, reconnecting or failing over as needed."""
        self._require_daemon()
        clock = asyncio.get_running_loop().time
        failover = Failover(self._addresses, stream, self._known_coins, clock)
        has_books = stream.need().stream is None
        while True:
            while failover.needs_survey:
                failover.choose(await self._survey(failover.survey_timeout_s))
                if failover.needs_survey:
                    await asyncio.sleep(failover.next_pause_s())
            error: grpc.RpcError | GapError | None = None
            has_moved = False
            async with self._async_stub(failover.address) as stub:
                call = getattr(stub, stream.call)
                messages = aiter(call(stream.request(), metadata=self._metadata))
                while not has_moved:
                    try:
                        for item in stream.on_message(await anext(messages)):
                            yield item
                    except (StopAsyncIteration, OutOfStepError):
                        break
                    except (grpc.RpcError, GapError) as caught:
                        error = caught
                        break
                    failover.on_message()
                    if stream.is_troubled and failover.is_survey_due():
                        timeout_s = failover.survey_timeout_s
                        reports = await self._survey(timeout_s, with_markets=has_books)
                        has_moved = failover.move_if_better(reports)
            pause_s = 0 if has_moved else failover.on_end(error)
            for item in stream.on_disconnect():
                yield item
            await asyncio.sleep(pause_s)

    async def _survey(self, timeout_s: float, *, with_markets: bool = False) -> list[DaemonReport]:
        """Asks all daemons at once which coins and blocks they have, and returns their reports."""

        async def report_of(address: str) -> DaemonReport:
            questions = Questionnaire(address, with_markets=with_markets)
            async with self._async_stub(address) as stub:
                for name, request in questions.calls():
                    call = getattr(stub, name)
                    try:
                        answer = await call(request, metadata=self._metadata, timeout=timeout_s)
                        questions.on_answer(answer)
                    except grpc.RpcError as error:
                        questions.on_error(error)
            return questions.report

        return await asyncio.gather(*map(report_of, self._addresses))
