"""Follows the daemon's deltas, and hands each coin's to its lane."""

import asyncio
import contextlib
import time
from collections.abc import Callable

import grpc
import structlog

from hlingest.bus.stream import stored_coins
from hlingest.config import PublishSettings
from hlingest.errors import UsageError
from hlingest.publish.book import Book, Origin, Part, changes_as_parts
from hlingest.publish.book_lane import BookLane, Shared
from hlingest.publish.broker import Broker
from hlingest.publish.peers import Peers
from hlingest.publish.source import Source
from hlingest.v1 import orderbook_pb2 as pb

log = structlog.get_logger()

_OPENING_S = 1  # without a snapshot for this long, the daemon has sent all its books
_FETCH_S = 10
_FETCHES_AT_ONCE = 8


class BookFeed:
    def __init__(
        self,
        source: Source,
        broker: Broker,
        peers: Peers,
        coins: frozenset[str],
        settings: PublishSettings,
        hurry_mark: Callable[[], None],
    ) -> None:
        self.lanes: dict[str, BookLane] = {}
        self.shared = Shared(broker, peers, self._fetch_missed, hurry_mark)
        self._source, self._coins, self._settings = source, coins, settings
        self._fetches = asyncio.Semaphore(_FETCHES_AT_ONCE)
        self._parts: dict[str, list[pb.BookUpdate]] = {}
        self._epoch, self._snapshot_at, self._warned_at = 0, 0.0, 0.0
        self.is_open = self._is_stale = False
        peers.on_claim = lambda coin: self.lanes[coin].forget_head() if coin in self.lanes else None

    async def run(self, tasks: asyncio.TaskGroup) -> None:
        self._tasks = tasks
        while True:
            stored = await self.shared.broker.ask(lambda stream: stored_coins(stream, "deltas"))
            # Only by this does the daemon know of books that have been emptied meanwhile.
            resume = pb.Resume(sequences={} if self._coins else dict.fromkeys(stored, 0))
            request = pb.SubscribeDeltasRequest(coins=self._coins, resume=resume)
            try:
                async for message in self._source.call("SubscribeDeltas", request):
                    self._take(message)
                    await asyncio.sleep(0)  # for the lanes, if many are waiting
            except grpc.RpcError as error:
                self._begin_epoch(0)
                await self._source.after_failure("books", error)

    def fill_in(self, mark: pb.PublisherMark) -> None:
        heights, complete_to = [self.shared.complete_to], self.shared.complete_to
        for coin, lane in self.lanes.items():
            if lane.book and lane.book.due <= complete_to:
                lane.add(lane.book.snapshots_due(complete_to))
            if (height := lane.stored_to) is None:
                mark.lacking.append(coin)
            else:
                heights.append(height)
            if lane.claim:
                mark.claims[coin] = lane.claim
        mark.height, mark.stale = min(heights) * self.is_open, self._is_stale

    def _begin_epoch(self, epoch: int) -> None:
        self._epoch, self.is_open, self._snapshot_at = epoch, False, time.monotonic()
        self.shared.complete_to = 0
        self._parts.clear()
        for lane in self.lanes.values():
            lane.book = None

    def _take(self, message: pb.SubscribeDeltasResponse) -> None:
        shared = self.shared
        if message.epoch != self._epoch:
            self._begin_epoch(message.epoch)
        if message.HasField("heartbeat"):
            beat = message.heartbeat
            self.is_open, self._is_stale = not beat.paused, beat.stale
            shared.complete_to = 0 if beat.paused else beat.height
        for update in message.updates:
            if update.reset:
                self._parts[update.coin], self._snapshot_at = [], time.monotonic()
            if update.more:
                self._parts.setdefault(update.coin, []).append(update)
            else:
                self._on_update([*self._parts.pop(update.coin, ()), update])
        if message.updates and not self._parts:
            # A large block comes in several messages.
            shared.complete_to = max(shared.complete_to, message.updates[-1].height - 1)
            self.is_open |= time.monotonic() - self._snapshot_at > _OPENING_S
            self._is_stale = False

    def _on_update(self, updates: list[pb.BookUpdate]) -> None:
        first = updates[0]
        if not first.height and first.block_time_ns:
            raise UsageError("the node's files have no heights; run it with --batch-by-block")
        if (lane := self.lanes.get(first.coin)) is None:
            lane = self.lanes[first.coin] = BookLane(first.coin, self.shared)
            self._tasks.create_task(lane.run())
        if first.quality != pb.QUALITY_EXACT:
            if lane.book or first.reset:
                self._withhold(lane, updates[-1])
        elif first.reset:
            lane.book = Book(updates, self._epoch, self._settings.nats_snapshot_blocks)
            lane.put(lane.book.join())
        elif lane.book:
            lane.add(lane.book.change(updates))
            if (
                self.shared.queued_bytes > self._settings.publish_buffer_bytes
                and lane.may_be_dropped
            ):
                lane.start_over()

    def _withhold(self, lane: BookLane, update: pb.BookUpdate) -> None:
        lane.book = None
        lane.put(
            pb.BookUpdate(
                coin=update.coin,
                height=update.height,
                quality=update.quality,
                block_time_ns=update.block_time_ns,
            )
        )
        if time.monotonic() - self._warned_at > _FETCH_S:
            self._warned_at = time.monotonic()
            log.warning(
                "a book that is not exact is not published",
                coin=update.coin,
                quality=pb.Quality.Name(update.quality),
            )

    async def _fetch_missed(self, coin: str, after: Origin, last: int) -> list[Part] | None:
        parts: list[Part] = []
        if after.sequence >= last:
            return parts
        resume = pb.Resume(epoch=after.epoch, sequences={coin: after.sequence})
        updates = []
        async with self._fetches:
            call = self._source.call(
                "SubscribeDeltas", pb.SubscribeDeltasRequest(coins=[coin], resume=resume)
            )
            try:
                with contextlib.suppress(grpc.RpcError, TimeoutError):
                    async with asyncio.timeout(_FETCH_S):
                        async for update in (
                            each async for message in call for each in message.updates
                        ):
                            if update.reset or update.quality != pb.QUALITY_EXACT:
                                break
                            updates.append(update)
                            if not update.more:
                                parts += changes_as_parts(updates, 0, after.epoch, None)
                                updates = []
                                if parts[-1].origin.sequence == last:
                                    return parts
            finally:
                call.cancel()
        return None
