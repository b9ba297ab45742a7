"""Puts the publisher together."""

import asyncio
import contextlib
import gc
import hashlib
from collections.abc import AsyncIterator

import structlog
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from hlingest.bus.connection import Servers
from hlingest.bus.layout import MARKS
from hlingest.config import Address, PublishSettings
from hlingest.errors import HlingestError
from hlingest.publish.book_feed import BookFeed
from hlingest.publish.broker import Broker, BrokerError
from hlingest.publish.metrics import Metrics
from hlingest.publish.peers import Peers
from hlingest.publish.source import Source
from hlingest.publish.trade_feed import TradeFeed
from hlingest.serve.listening import listen_on
from hlingest.signals import until_signalled
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

_MARK_S = 0.5
_LEAST_MARK_S = 0.01
_LISTEN_S = 1.2


class Publisher:
    def __init__(
        self, source: Source, servers: Servers, coins: frozenset[str], settings: PublishSettings
    ) -> None:
        self._source, self._coins, self._metrics_address = source, coins, settings.publish_metrics
        self._peers, self._is_mark_due = Peers(), asyncio.Event()
        self._broker = Broker(servers, settings, self._peers.hear)
        scope = hashlib.sha256(ascii(sorted(coins)).encode()).hexdigest()[:12] if coins else "all"
        self._marks, parts = f"{MARKS}.{scope}", (source, self._broker, self._peers, coins)
        self._books = BookFeed(*parts, settings, self._is_mark_due.set)
        self._trades = TradeFeed(*parts, self._marks, self._is_mark_due.set)

    async def run(self) -> None:
        """Until a signal comes. Being killed is as good a way to end as any."""
        gc.set_threshold(100_000)  # the books hold many objects and no cycles
        async with self._source.connected(), self._serving_metrics():
            working = asyncio.create_task(self._work())
            signalled = asyncio.create_task(until_signalled())
            await asyncio.wait([working, signalled], return_when=asyncio.FIRST_COMPLETED)
            signalled.cancel()
            working.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await working

    async def _work(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._broker.run())
                await self._trades.begin()
                tasks.create_task(self._trades.run(tasks))
                tasks.create_task(self._books.run(tasks))
                tasks.create_task(self._keep_marking())
                await asyncio.sleep(_LISTEN_S)
                self._peers.are_known.set()
                log.info("publishing", name=self._peers.name, peers=len(self._peers))
        except* HlingestError as errors:
            raise errors.exceptions[0] from None

    async def _keep_marking(self) -> None:
        while True:
            await self._broker.is_up.wait()
            self._is_mark_due.clear()
            mark = pb.PublisherMark(name=self._peers.name, coins=self._coins)
            self._books.fill_in(mark)
            self._trades.fill_in(mark)
            with contextlib.suppress(BrokerError, TimeoutError):
                await self._broker.store(self._marks, mark.SerializeToString())
                await asyncio.sleep(_LEAST_MARK_S)
                await asyncio.wait_for(self._is_mark_due.wait(), _MARK_S)

    @contextlib.asynccontextmanager
    async def _serving_metrics(self) -> AsyncIterator[None]:
        registry, app = CollectorRegistry(), web.Application()
        registry.register(Metrics(self._books, self._trades))

        async def metrics(request: web.Request) -> web.Response:
            return web.Response(
                body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
            )

        app.router.add_get("/metrics", metrics)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        try:
            if address := self._metrics_address:
                for listener in listen_on(address, "--metrics"):
                    await web.SockSite(runner, listener).start()
                    log.info(
                        "listening", metrics=str(Address(address.host, listener.getsockname()[1]))
                    )
            yield
        finally:
            await runner.cleanup()
