import asyncio
import time
from collections.abc import AsyncGenerator, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import grpc

from hlingest.client._book import Book
from hlingest.client._connection import Connection
from hlingest.client._coverage import Report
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
    """Follows one daemon or several. Each loop has a connection of its own, which ends with it."""

    def books(self, *coins: str, early: bool = False) -> Generator[Book, None, None]:
        """Yields a coin's `Book` whenever it, its quality or its staleness changes.

        No coins means all. With `early`, it also yields inside a block, and the book is then
        `provisional`. Raises `ClientError` if no daemon can be reached at first, or none will
        serve these coins.
        """
        if self._nats:
            return self._nats.blocking(self._nats.books(coins))
        return self._follow(BookStream(coins, early))

    def trades(self, *coins: str, after: str | None = None) -> Generator[Trade, None, None]:
        """Yields each `Trade` of these coins, or of all, once and in order across any break.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor and these coins.
        """
        if self._nats:
            return self._nats.blocking(self._nats.trades(coins, after))
        return self._follow(TradeStream(coins, after))

    def fills(self, *users: str, after: str | None = None) -> Generator[Fill, None, None]:
        """Yields each `Fill` of these accounts, once and in order across any break.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor with all the coins that any of them has.
        """
        return self._follow(FillStream(users, after))

    def builder_fills(
        self, *builders: str, after: str | None = None
    ) -> Generator[Fill, None, None]:
        """Yields each `Fill` whose order named one of these builders, once and in order.

        `builders` are addresses, at least one. `after` is the cursor of an earlier fill, or of a
        `GapError`. Raises `GapError` if no daemon has the next events, and `ClientError` if none
        can be reached at first, or none will serve this cursor with all coins.
        """
        return self._follow(BuilderFillStream(builders, after))

    def liquidations(
        self, *coins: str, after: str | None = None
    ) -> Generator[Liquidation, None, None]:
        """Yields each `Liquidation` in these coins, or in all, once and in order.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor and these coins.
        """
        return self._follow(LiquidationStream(coins, after))

    def order_updates(
        self, *users: str, after: str | None = None
    ) -> Generator[OrderUpdate, None, None]:
        """Yields each `OrderUpdate` of these accounts, once and in order across any break.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor with all the coins that any of them has.
        """
        return self._follow(OrderUpdateStream(users, after))

    def _follow(self, stream: ClientStream[M, T]) -> Generator[T, None, None]:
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
        """Yields the items of one connection, and returns the pause before the next."""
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
                if stream.is_troubled and failover.may_look_around():
                    reports = self._survey(failover.survey_timeout_s, with_markets=has_books)
                    if failover.move_if_better(reports):
                        return 0
        return failover.on_end(error)

    def _survey(self, timeout_s: float, *, with_markets: bool = False) -> list[Report]:
        """Asks all daemons at once what they have."""

        def report_of(address: str) -> Report:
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
    """Follows one daemon or several as `Client` does, for `async for`."""

    def books(self, *coins: str, early: bool = False) -> AsyncGenerator[Book, None]:
        """Yields a coin's `Book` whenever it, its quality or its staleness changes.

        No coins means all. With `early`, it also yields inside a block, and the book is then
        `provisional`. Raises `ClientError` if no daemon can be reached at first, or none will
        serve these coins.
        """
        if self._nats:
            return self._nats.books(coins)
        return self._follow(BookStream(coins, early))

    def trades(self, *coins: str, after: str | None = None) -> AsyncGenerator[Trade, None]:
        """Yields each `Trade` of these coins, or of all, once and in order across any break.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor and these coins.
        """
        if self._nats:
            return self._nats.trades(coins, after)
        return self._follow(TradeStream(coins, after))

    def fills(self, *users: str, after: str | None = None) -> AsyncGenerator[Fill, None]:
        """Yields each `Fill` of these accounts, once and in order across any break.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor with all the coins that any of them has.
        """
        return self._follow(FillStream(users, after))

    def builder_fills(self, *builders: str, after: str | None = None) -> AsyncGenerator[Fill, None]:
        """Yields each `Fill` whose order named one of these builders, once and in order.

        `builders` are addresses, at least one. `after` is the cursor of an earlier fill, or of a
        `GapError`. Raises `GapError` if no daemon has the next events, and `ClientError` if none
        can be reached at first, or none will serve this cursor with all coins.
        """
        return self._follow(BuilderFillStream(builders, after))

    def liquidations(
        self, *coins: str, after: str | None = None
    ) -> AsyncGenerator[Liquidation, None]:
        """Yields each `Liquidation` in these coins, or in all, once and in order.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor and these coins.
        """
        return self._follow(LiquidationStream(coins, after))

    def order_updates(
        self, *users: str, after: str | None = None
    ) -> AsyncGenerator[OrderUpdate, None]:
        """Yields each `OrderUpdate` of these accounts, once and in order across any break.

        `after` is the cursor of an earlier one, or of a `GapError`. Raises `GapError` if no daemon
        has the next events, and `ClientError` if none can be reached at first, or none will serve
        this cursor with all the coins that any of them has.
        """
        return self._follow(OrderUpdateStream(users, after))

    async def _follow(self, stream: ClientStream[M, T]) -> AsyncGenerator[T, None]:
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
                    if stream.is_troubled and failover.may_look_around():
                        timeout_s = failover.survey_timeout_s
                        reports = await self._survey(timeout_s, with_markets=has_books)
                        has_moved = failover.move_if_better(reports)
            pause_s = 0 if has_moved else failover.on_end(error)
            for item in stream.on_disconnect():
                yield item
            await asyncio.sleep(pause_s)

    async def _survey(self, timeout_s: float, *, with_markets: bool = False) -> list[Report]:
        """Asks all daemons at once what they have."""

        async def report_of(address: str) -> Report:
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
