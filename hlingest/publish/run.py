"""Runs the publisher: connects its subscriptions to NATS, and stores its progress reports."""

import asyncio
import contextlib
import hashlib

import structlog

from hlingest.backend import Backend
from hlingest.bus.connection import Servers
from hlingest.bus.layout import REPORTS
from hlingest.config import PublishSettings
from hlingest.errors import HlingestError
from hlingest.memory import keep_returning_freed_memory
from hlingest.publish.book_feed import BookFeed
from hlingest.publish.broker import Broker, NotStoredError
from hlingest.publish.metrics import PublisherMetrics, serving_metrics
from hlingest.publish.peers import Peers
from hlingest.publish.source import DaemonSource, OtherCoinsError
from hlingest.publish.trade_feed import TradeFeed
from hlingest.signals import until_signalled
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

_REPORT_S = 0.5
_LEAST_REPORT_S = 0.01
_LISTEN_S = 1.2  # how long to listen for the peers' reports on a new connection


class Publisher:
    """The service that copies a daemon's books and trades into NATS.

    It publishes `coins`, or all that the daemon has if that set is empty.
    """

    def __init__(
        self,
        source: DaemonSource,
        servers: Servers,
        coins: frozenset[str],
        backend: Backend,
        settings: PublishSettings,
    ) -> None:
        self._source, self._coins, self._backend, self._settings = source, coins, backend, settings
        self._peers, self._is_report_due = Peers(), asyncio.Event()
        self._broker = Broker(servers, settings, self._peers.hear)
        self._feeds: tuple[BookFeed, TradeFeed] | None = None
        self._gaps = 0

    async def run(self) -> None:
        """Publishes and serves metrics until a signal comes. Killing the process is safe too."""
        async with serving_metrics(self._settings.publish_metrics, self.figures):
            working = asyncio.create_task(self.work())
            signalled = asyncio.create_task(until_signalled())
            trimming = asyncio.create_task(keep_returning_freed_memory())
            await asyncio.wait([working, signalled], return_when=asyncio.FIRST_COMPLETED)
            trimming.cancel()
            signalled.cancel()
            working.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await working

    async def work(self) -> None:
        """Publishes until it is cancelled. Raises `HlingestError` if trying again cannot help."""
        try:
            async with self._source.connected(), asyncio.TaskGroup() as tasks:
                tasks.create_task(self._broker.run())
                while True:
                    try:
                        await self._publish(self._coins or await self._source.adopt_coins())
                    except* OtherCoinsError:
                        self._broker.fail(ConnectionError("the daemon has other coins now"))
        except* HlingestError as errors:
            error: BaseException = errors
            while isinstance(error, BaseExceptionGroup):
                error = error.exceptions[0]
            raise error from None

    def figures(self) -> PublisherMetrics:
        """Returns the present values of the publisher's metrics."""
        broker = self._broker
        figures = PublisherMetrics(
            broker.counts, self._gaps, broker.is_up.is_set(), len(self._peers)
        )
        if not self._feeds:
            return figures
        books, trades = self._feeds
        progress = books.measure_progress()
        return figures._replace(
            height=progress.height,
            trades_height=trades.stored_to.height,
            behind_seconds=books.behind_s,
            lacking_books=len(progress.lacking),
            queued_bytes=books.queued_bytes,
        )

    async def _publish(self, coins: frozenset[str]) -> None:
        """Publishes the books and trades of a fixed set of coins, across NATS connections."""
        scope = hashlib.sha256(ascii(sorted(coins)).encode()).hexdigest()[:12] if coins else "all"
        subject, broker = f"{REPORTS}.{scope}", self._broker
        common = (self._source, broker, self._peers, coins)
        report_soon, on_gap = self._is_report_due.set, self._count_gap
        books = BookFeed(
            *common,
            backend=self._backend,
            settings=self._settings,
            report_soon=report_soon,
            on_gap=on_gap,
        )
        trades = TradeFeed(*common, reports_subject=subject, report_soon=report_soon, on_gap=on_gap)
        self._feeds = (books, trades)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(books.run())
            while True:
                self._peers.forget()
                await broker.is_up.wait()
                using = tasks.create_task(self._use_connection(books, trades, subject))
                await broker.is_down.wait()
                using.cancel()

    async def _use_connection(self, books: BookFeed, trades: TradeFeed, subject: str) -> None:
        """Publishes trades and progress reports for as long as one NATS connection lasts.

        Publishing resumes from what the stream holds now, since the broker may have lost some
        messages.
        """
        await trades.resume()  # before our first report, which would hide the last stored one
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(trades.run())
            tasks.create_task(self._keep_reporting(books, trades, subject))
            await asyncio.sleep(_LISTEN_S)
            self._peers.are_known.set()
            coins = sorted(trades.coins) or "all"
            log.info("publishing", name=self._peers.name, peers=len(self._peers), coins=coins)

    async def _keep_reporting(self, books: BookFeed, trades: TradeFeed, subject: str) -> None:
        """Stores a progress report twice a second, or sooner on request, until storing fails."""
        last_sequence = 0
        with contextlib.suppress(NotStoredError):
            while True:
                self._is_report_due.clear()
                report = pb.PublisherMark(name=self._peers.name, coins=sorted(trades.coins))
                report.MergeFrom(books.report())
                report.MergeFrom(trades.report())
                sequence = await self._broker.store(subject, report.SerializeToString())
                if sequence <= last_sequence:
                    trades.note_unseen_loss()
                    self._broker.fail(ConnectionError("the stream has lost messages"))
                last_sequence = sequence
                books.note_stored(report)
                await asyncio.sleep(_LEAST_REPORT_S)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_REPORT_S):
                        await self._is_report_due.wait()

    def _count_gap(self) -> None:
        self._gaps += 1
