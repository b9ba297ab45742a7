"""Stores one coin's book, and sees to it that the stream's messages follow from each other.

| The stream's last message | What a publisher with an exact book does |
|---|---|
| Is at or after its own next one | Skips that |
| Is the one before | Stores the next |
| Is older, and a peer is storing this coin | Waits until the peer has caught up |
| Is older, and came from its own daemon | Fetches the changes between from the daemon's history |
| Is older or broken, or there is none | Claims the coin, so peers wait, and stores a snapshot |
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import lru_cache

from nats.js.api import RawStreamMsg

from hlingest.bus.layout import ID, ORIGIN, SNAPSHOT, STREAM, MessageId, subject_of
from hlingest.errors import UsageError
from hlingest.publish.book import Book, Join, Origin, Part, Rank, embedded, withheld
from hlingest.publish.broker import Broker, BrokerError
from hlingest.publish.lane import Head, Lane
from hlingest.publish.peers import Peers
from hlingest.v1 import orderbook_pb2 as pb

_POLL_S = 0.2
_SETTLE_S = 0.3  # for a claim to reach the peers
_LONG_QUEUE = 500
_PATIENCE_S = 10  # with a peer that lags
_UPDATES = pb.SubscribeDeltasResponse.UPDATES_FIELD_NUMBER


@dataclass
class Shared:
    broker: Broker
    peers: Peers
    # The parts after a sequence of the daemon's and up to another, if it still has them.
    fetch_missed: Callable[[str, Origin, int], Awaitable[list[Part] | None]]
    hurry_mark: Callable[[], None]
    complete_to: int = 0  # no book will change at or below this height
    queued_bytes: int = 0
    gaps: int = 0


class BookLane(Lane[Part | Join | pb.BookUpdate]):
    """An update in the queue says that the daemon's book is not exact."""

    def __init__(self, coin: str, shared: Shared) -> None:
        super().__init__(shared.broker, subject_of("deltas", coin))
        self.book: Book | None = None
        self.claim = 0
        self._coin, self._shared = coin, shared
        self._is_joined = False
        self._unchanged_to = 0  # since the stream's last message

    @property
    def stored_to(self) -> int | None:
        """None if it cannot speak for this coin."""
        if not (self.book and self._is_joined):
            return None
        first = self.queue[0] if self.queue else None
        if isinstance(first, Part):
            return first.id.height - 1
        return self._shared.complete_to if first is None else None

    @property
    def may_be_dropped(self) -> bool:
        """While the broker works, a snapshot in place of a few changes only adds load."""
        return not self._broker.is_up.is_set() or len(self.queue) > _LONG_QUEUE

    def add(self, parts: list[Part]) -> None:
        for part in parts:
            self._shared.queued_bytes += len(part.update)
            self.put(part)

    def start_over(self) -> None:
        """From the book as it is now."""
        if self.book:
            self._replace_queue([self.book.join()])

    async def _step(self) -> None:
        while self._shared.peers.claimed_height(self._coin) > self.claim:
            await asyncio.sleep(_POLL_S / 4)
        head, first = await self._current_head(), self.queue[0]
        if isinstance(first, Join):
            await self._join(first)
        elif not isinstance(first, Part):
            await self._withhold(first)
        elif head and first.id <= head.id:
            self._skipped()
            self._done(first)
        elif self._follows(head, first):
            await self._store(head, first)
        else:
            self._replace_queue([self.book.join()] if self.book else [])

    def _follows(self, head: Head | None, part: Part) -> bool:
        if part.id.part:
            return head is not None and head.id == part.id._replace(part=part.id.part - 1)
        if part.id.rank >= Rank.WITHHELD:
            return True
        return (
            head is not None
            and head.is_whole
            and part.since <= max(head.id.height, self._unchanged_to)
        )

    async def _store(self, head: Head | None, part: Part) -> None:
        message_id, broker = part.id, self._broker
        begins_book = message_id.rank != Rank.CHANGES and not message_id.part
        update, gaps = part.update, b""
        if head and not message_id.part and message_id.rank <= Rank.SNAPSHOT:
            update += _previous_height(head.id.height)
        elif head and not message_id.part:
            gaps = self._gap(head, message_id)
        snapshot_at = 0 if begins_book or not head else int(head.headers[SNAPSHOT]) or head.sequence
        headers = {
            ID: message_id.header_on(self._subject),
            SNAPSHOT: str(snapshot_at),
            ORIGIN: "{}:{}".format(*part.origin),
        }
        top = await self._send_top(message_id, part.bbo) if part.bbo else None
        sequence = await broker.store(self._subject, embedded(_UPDATES, update) + gaps, headers)
        if top and not await top:
            raise BrokerError
        self._head = Head(
            message_id,
            sequence,
            headers,
            part.is_last and message_id.rank != Rank.WITHHELD,
            part.time_ns,
        )
        self._done(part)

    async def _send_top(self, message_id: MessageId, bbo: bytes) -> asyncio.Future[int]:
        subject = subject_of("bbo", self._coin)
        return await self._broker.send(
            subject, bbo, {ID: message_id._replace(part=0).header_on(subject)}
        )

    def _gap(self, head: Head, message_id: MessageId) -> bytes:
        is_withheld = message_id.rank == Rank.WITHHELD
        cause = (
            "no publisher has an exact book" if is_withheld else "no publisher has these changes"
        )
        self._shared.gaps += 1
        first = min(head.id.height + 1, message_id.height)
        gap = pb.Gap(first_height=first, last_height=message_id.height, cause=cause)
        return pb.SubscribeDeltasResponse(gaps=[gap]).SerializeToString()

    def _done(self, part: Part) -> None:
        if self.queue and self.queue[0] is part:
            self._shared.queued_bytes -= len(part.update)
            self.queue.popleft()
            if self.claim and part.is_last:
                self.claim, self._is_joined = 0, part.id.rank == Rank.REPAIR
                self._shared.hurry_mark()

    async def _join(self, join: Join) -> None:
        shared, self._is_joined = self._shared, False
        await shared.peers.are_known.wait()
        give_up_at = time.monotonic() + _PATIENCE_S
        while self.queue[0] is join:
            vouched = shared.peers.vouched_height(
                self._coin
            )  # before the head, which then holds it
            self.forget_head()
            head = await self._current_head()
            if head and head.id.height > join.height and 0 < head.time_ns < join.time_ns:
                raise UsageError(f"the stream {STREAM} holds another chain's blocks; delete it")
            if head and head.is_whole and max(head.id.height, vouched) >= join.height:
                self._go_on(join, [])
            elif shared.peers.claimed_height(self._coin) or (
                vouched and time.monotonic() < give_up_at
            ):
                await asyncio.sleep(_POLL_S)
            elif head and not vouched and (missed := await self._missed(head, join)) is not None:
                self._go_on(join, missed)
            elif self.queue[0] is join:
                await self._repair(head)
            if not self.queue:
                return

    def _go_on(self, join: Join, missed: list[Part]) -> None:
        if self.queue and self.queue[0] is join:
            self.queue.popleft()
            self.queue.extendleft(reversed(missed))
            self._shared.queued_bytes += sum(len(part.update) for part in missed)
            # Those that were missed come first, and each names the height of the one before.
            self._is_joined, self._unchanged_to = True, join.height
            self._shared.hurry_mark()

    async def _missed(self, head: Head, join: Join) -> list[Part] | None:
        epoch, sequence = map(int, head.headers[ORIGIN].split(":"))
        if epoch != join.origin.epoch or not (head.is_whole or head.id.rank == Rank.CHANGES):
            return None
        after = Origin(epoch, sequence - (not head.is_whole))
        parts = await self._shared.fetch_missed(self._coin, after, join.origin.sequence)
        return [*parts[:-1], parts[-1]._replace(bbo=join.bbo)] if parts else parts

    async def _repair(self, head: Head | None) -> None:
        height = max(self.book.height, self._shared.complete_to) if self.book else 0
        if self.book and not (head and head.id.height > height):
            await self._claim(self.book.snapshot(height, Rank.REPAIR))
        elif any(not isinstance(each, Part) for each in list(self.queue)[1:]):
            self._drop_to_next_start()
        else:  # the daemon is away, or behind the stream
            await asyncio.sleep(_POLL_S)

    async def _withhold(self, update: pb.BookUpdate) -> None:
        peers, was_joined, self._is_joined = self._shared.peers, self._is_joined, False
        await peers.are_known.wait()
        if was_joined and len(peers):  # one that has just joined may not have said so yet
            await asyncio.sleep(2 * _SETTLE_S)
            return
        if len(self.queue) > 1:
            self.queue.popleft()
        elif peers.vouched_height(self._coin) or peers.claimed_height(self._coin):
            await asyncio.sleep(2 * _POLL_S)
        else:
            self.forget_head()
            head = await self._current_head()
            if len(self.queue) > 1 or (head and head.id.rank == Rank.WITHHELD):
                self.queue.popleft()
                return
            height = max(
                update.height, head.id.height + (head.id.rank > Rank.WITHHELD) if head else 0
            )
            await self._claim(withheld(update, height))

    async def _claim(self, parts: list[Part]) -> None:
        self._replace_queue([])
        self.queue.clear()
        self.add(parts)
        self.claim = parts[0].id.height
        self._shared.hurry_mark()
        await asyncio.sleep(_SETTLE_S)
        self.forget_head()

    def _drop_to_next_start(self) -> None:
        self.queue.popleft()
        while isinstance(first := self.queue[0], Part):
            self._done(first)

    def _replace_queue(self, items: list[Join]) -> None:
        self._shared.queued_bytes -= sum(
            len(each.update) for each in self.queue if isinstance(each, Part)
        )
        kept = [
            each
            for each in list(self.queue)[-1:]
            if isinstance(each, pb.BookUpdate) and not self.book
        ]
        self.queue.clear()
        self.claim, self._is_joined = 0, False
        for item in items or kept:
            self.put(item)

    def _head_of(self, message: RawStreamMsg) -> Head:
        head = super()._head_of(message)
        [update] = pb.SubscribeDeltasResponse.FromString(message.data or b"").updates
        is_whole = not update.more and head.id.rank != Rank.WITHHELD
        return head._replace(is_whole=is_whole, time_ns=update.block_time_ns)


@lru_cache(maxsize=1024)
def _previous_height(height: int) -> bytes:
    return pb.BookUpdate(previous_height=height).SerializeToString()
