"""Subscribes to the daemon's book deltas, and hands each coin's updates to that coin's writer."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable

import grpc
import structlog

from hlingest.backend import Backend
from hlingest.bus.stream import stored_coins
from hlingest.config import PublishSettings
from hlingest.errors import UsageError
from hlingest.publish.book import Origin, PublishedBook, UpdatePart, parts_of_changes
from hlingest.publish.book_writer import WriterContext
from hlingest.publish.broker import Broker
from hlingest.publish.delay import Delay
from hlingest.publish.joining import JoiningWriter
from hlingest.publish.mirror import Mirror
from hlingest.publish.peers import Peers
from hlingest.publish.source import DaemonSource
from hlingest.publish.subject_writer import JobRunner
from hlingest.publish.updates import CoinUpdate, read_response
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

_OPENING_S = 1  # without a snapshot for this long, the daemon has sent all its books
_BEHIND_S = 2
_SILENT_S = 2
_FETCH_TIMEOUT_S = 10
_FETCHES_AT_ONCE = 8
_WARNING_INTERVAL_S = 10
_PROGRESS_CACHE_S = 0.4


class BookFeed:
    """The publisher's subscription to the daemon's books, with one writer for each coin."""

    def __init__(
        self,
        source: DaemonSource,
        broker: Broker,
        peers: Peers,
        coins: frozenset[str],
        *,
        backend: Backend,
        settings: PublishSettings,
        report_soon: Callable[[], None],
        on_gap: Callable[[], None],
    ) -> None:
        self._context = WriterContext(broker, peers, JobRunner(), self._report_afresh, on_gap)
        self._source, self._coins, self._report_soon = source, coins, report_soon
        self._backend, self._settings = backend, settings
        self._writers: dict[str, JoiningWriter] = {}
        self._mirror = Mirror(backend)
        self._unfinished: dict[str, list[CoinUpdate]] = {}  # by coin, parts that await their last
        self._fetches = asyncio.Semaphore(_FETCHES_AT_ONCE)
        self._delay = Delay()
        self._epoch = 0
        self._has_all_books = self._is_daemon_stale = self._is_behind = False
        self._snapshot_at = self._heard_at = 0.0
        self._warned_at = self._measured_at = -math.inf
        self._progress = pb.PublisherMark()
        self._measured_generation = 0
        self.behind_s = 0.0
        peers.on_lock = self._on_lock

    @property
    def queued_bytes(self) -> int:
        return self._context.queued_bytes

    async def run(self) -> None:
        """Publishes books until it is cancelled, subscribing again whenever the daemon fails."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._context.jobs.run())
            tasks.create_task(self._ask_when_silent())
            while True:
                try:
                    await self._follow()
                except grpc.RpcError as error:
                    self._begin_epoch(0)
                    await self._source.after_failure("books", error)

    def report(self) -> pb.PublisherMark:
        """Returns a progress report with only the fields about books, from a short-lived cache.

        Whenever it refreshes the cache, it also lets each writer do its periodic work.
        """
        is_old = time.monotonic() - self._measured_at > _PROGRESS_CACHE_S
        if is_old or self._measured_generation != self._context.broker.generation:
            for writer in self._writers.values():
                writer.do_periodic_work()
            self._measured_generation = self._context.broker.generation
            self._progress, self._measured_at = self.measure_progress(), time.monotonic()
        return self._progress

    def note_stored(self, report: pb.PublisherMark) -> None:
        """Records which coins this publisher has locked in a progress report that is now stored.

        A writer waits for this, since other publishers see its lock only from then on.
        """
        self._context.reported_locks = report.claims

    def measure_progress(self) -> pb.PublisherMark:
        """Returns a progress report with the height up to which NATS has the books.

        The report also lists the coins whose stored height is unknown, and those that this
        publisher has locked. This updates `behind_s`, its lag behind the daemon, and logs when it
        falls behind or catches up.
        """
        report = pb.PublisherMark(epoch=self._epoch)
        height, queued_heights = self._context.complete_to, []
        for coin, writer in self._writers.items():
            if (stored_to := writer.stored_to) is None:
                report.lacking.append(coin)
            elif writer.queue:
                height = min(height, stored_to)
            if writer.queue and (queued := writer.lowest_queued):
                queued_heights.append(queued)
            if writer.lock_height:
                report.claims[coin] = writer.lock_height
        self._note_delay(self._delay.seconds(min(queued_heights, default=None)))
        lacks_all = bool(self._writers) and len(report.lacking) == len(self._writers)
        report.height = height if self._has_all_books and not lacks_all else 0
        report.stale = self._is_daemon_stale or self._is_behind
        return report

    async def _follow(self) -> None:
        """Subscribes to the daemon's deltas, and passes them to the writers until the call ends."""
        broker, resume = self._context.broker, pb.Resume()
        coins = list(self._coins) or await broker.ask(lambda each: stored_coins(each, "deltas"))
        for coin in sorted(coins):
            self._writer_of(coin)  # so that the book is reported as lacking until it has come
            resume.sequences[coin] = 0  # or the daemon would leave out a book that has been emptied
        request = pb.SubscribeDeltasRequest(coins=sorted(self._coins), resume=resume)
        self._delay.forget_blocks()
        async with contextlib.aclosing(
            self._source.subscribe("SubscribeDeltas", request)
        ) as responses:
            async for response in responses:
                self._on_response(*read_response(response))

    async def _ask_when_silent(self) -> None:
        """Asks the daemon whether it is stale, each time it has sent nothing for a while.

        The daemon's heartbeats may be too far apart to report staleness in time.
        """
        while True:
            await asyncio.sleep(_SILENT_S / 2)
            if not self._context.broker.is_up.is_set():
                self.measure_progress()  # no report is made now, but the delay must be logged
            if self._epoch and time.monotonic() - (heard_at := self._heard_at) > _SILENT_S:
                is_stale = await self._source.is_stale()
                if heard_at == self._heard_at:
                    self._is_daemon_stale = is_stale

    def _begin_epoch(self, epoch: int) -> None:
        """Switches to a new epoch of the daemon, and drops the publisher's copies of all books.

        The daemon will send them anew. Epoch 0 means no connection.
        """
        self._epoch, self._has_all_books, self._snapshot_at = epoch, False, time.monotonic()
        self._context.complete_to = 0
        self._unfinished.clear()
        for writer in self._writers.values():
            writer.book = None
        self._mirror = Mirror(self._backend)
        self._report_afresh()

    def _on_response(self, response: pb.SubscribeDeltasResponse, updates: list[CoinUpdate]) -> None:
        """Passes each coin's update in a daemon's response to its writer, once the update is whole.

        It also records the daemon's epoch, height and staleness.
        """
        context, unfinished, self._heard_at = self._context, self._unfinished, time.monotonic()
        if response.epoch != self._epoch:
            self._begin_epoch(response.epoch)
        if response.HasField("heartbeat"):
            heartbeat = response.heartbeat
            self._has_all_books, self._is_daemon_stale = not heartbeat.paused, heartbeat.stale
            context.complete_to = 0 if heartbeat.paused else heartbeat.height
        for update in updates:
            if update.is_reset:
                unfinished[update.coin], self._snapshot_at = [], self._heard_at
            if update.has_more:
                unfinished.setdefault(update.coin, []).append(update)
            else:
                self._on_updates([*unfinished.pop(update.coin, ()), update])
        if updates and not unfinished:
            # A large block comes in several responses.
            context.complete_to = max(context.complete_to, updates[-1].height - 1)
            self._has_all_books |= self._heard_at - self._snapshot_at > _OPENING_S
            if self._snapshot_at != self._heard_at:
                self._is_daemon_stale = False
                self._delay.note_read(updates[-1].height, updates[-1].receive_ns)

    def _on_updates(self, updates: list[CoinUpdate]) -> None:
        """Hands a coin's whole snapshot, or all its changes in one block, to the coin's writer."""
        first = updates[0]
        if not first.height and first.time_ns:
            raise UsageError("the node's files have no heights; run it with --batch-by-block")
        writer = self._writers.get(first.coin) or self._writer_of(first.coin)
        if first.quality != pb.QUALITY_EXACT:
            if writer.book or first.is_reset:
                writer.withhold(updates[-1])
                self._warn_of_quality(first)
        elif first.is_reset:
            snapshot_blocks = self._settings.nats_snapshot_blocks
            writer.begin(PublishedBook(self._mirror, updates, self._epoch, snapshot_blocks))
        elif writer.book:
            writer.add(writer.book.change(updates))
            if self._context.queued_bytes > self._settings.publish_buffer_bytes:
                writer.shed_queue()

    def _writer_of(self, coin: str) -> JoiningWriter:
        """Returns a coin's writer, which it creates on first use."""
        if coin not in self._writers:
            self._writers[coin] = JoiningWriter(coin, self._context, self._fetch_missed)
        return self._writers[coin]

    def _on_lock(self, coin: str) -> None:
        """Makes a coin's writer look up its last message in NATS again, after a peer's lock.

        A peer (another publisher) that holds or has just released a lock on the coin may have
        stored a snapshot.
        """
        if writer := self._writers.get(coin):
            writer.forget_last()

    def _report_afresh(self) -> None:
        """Discards the cached progress, and asks for a progress report to be stored soon."""
        self._measured_at = -math.inf
        self._report_soon()

    def _note_delay(self, behind_s: float) -> None:
        """Records the publisher's lag behind its daemon, and logs falling behind or catching up."""
        if not self._context.broker.is_up.is_set():  # queues may be shed, but nothing is stored
            behind_s = max(behind_s, self.behind_s)
        self.behind_s, was_behind = behind_s, self._is_behind
        self._is_behind = behind_s > (_BEHIND_S / 2 if was_behind else _BEHIND_S)
        if self._is_behind and not was_behind:
            log.warning("behind the daemon; consumers' books are stale", seconds=round(behind_s, 1))
        elif was_behind and not self._is_behind:
            log.info("caught up with the daemon")

    def _warn_of_quality(self, update: CoinUpdate) -> None:
        if time.monotonic() - self._warned_at > _WARNING_INTERVAL_S:
            self._warned_at, quality = time.monotonic(), pb.Quality.Name(update.quality)
            log.warning(
                "a book that is not exact is not published", coin=update.coin, quality=quality
            )

    async def _fetch_missed(
        self, coin: str, after: Origin, last_sequence: int
    ) -> list[UpdatePart] | None:
        """Fetches a coin's missed changes from the daemon's history, as messages to store.

        The changes run from just after the book sequence in `after` up to `last_sequence`. Returns
        None if the daemon no longer has them, or does not answer in time.
        """
        if after.sequence >= last_sequence:
            return []
        resume = pb.Resume(epoch=after.epoch, sequences={coin: after.sequence})
        request = pb.SubscribeDeltasRequest(coins=[coin], resume=resume)
        parts: list[UpdatePart] = []
        of_block: list[CoinUpdate] = []
        with contextlib.suppress(grpc.RpcError, TimeoutError):
            async with (
                self._fetches,
                asyncio.timeout(_FETCH_TIMEOUT_S),
                contextlib.aclosing(
                    self._source.subscribe("SubscribeDeltas", request)
                ) as responses,
            ):
                async for response in responses:
                    for update in read_response(response)[1]:
                        if update.is_reset or update.quality != pb.QUALITY_EXACT:
                            return None
                        of_block.append(update)
                        if not update.has_more:
                            parts += parts_of_changes(of_block, 0, after.epoch, None)
                            of_block = []
                            if update.sequence == last_sequence:
                                return parts
        return None
