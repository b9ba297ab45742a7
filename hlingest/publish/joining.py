"""Decides how to resume publishing a coin's book, from its last message in NATS.

| The stream's last message | What a publisher with an exact book does |
|---|---|
| Reaches its book's height | Continues, and skips what the stream already has |
| Is older, and a peer is storing this coin | Waits until the peer has caught up |
| Is older, and came from its own daemon | Fetches the changes between from the daemon's history |
| Is older or broken, or there is none | Locks the coin, and stores a gap and a snapshot |

Where it can continue, the stream may still hold a book that an audit or a resync has corrected
since. So it also stores a snapshot if its daemon has replaced the book, or if the stream's last
snapshot is from an epoch that no publisher's daemon has any more.

Joining means connecting the daemon's book to the stream's last message in one of these ways. It
takes several steps, and the stream can change between them, so each step checks it again.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable

from hlingest.bus.layout import STREAM, MessageId
from hlingest.bus.stream import message_at
from hlingest.errors import UsageError
from hlingest.publish.book import (
    REPAIR,
    WITHHELD,
    Join,
    Origin,
    PublishedBook,
    UpdatePart,
    withheld_book,
)
from hlingest.publish.book_writer import BookWriter, LastMessage, WriterContext, origin_of
from hlingest.publish.peers import SETTLE_S
from hlingest.publish.updates import CoinUpdate

# Fetches a coin's messages after an origin and up to a sequence, if the daemon still has them.
FetchMissed = Callable[[str, Origin, int], Awaitable[list[UpdatePart] | None]]

_POLL_S = 0.2
_PATIENCE_S = 10  # how long to wait for a peer that lags
_NEAR_BLOCKS = 30  # peers wait for a publisher that is at most this far behind
_LONGEST_LOCK_S = 3  # how long to hold a lock while still behind the stream


class JoiningWriter(BookWriter):
    """A book writer that can also resume when changes are missing between NATS and its book.

    It waits for a peer (another publisher), fetches the missed changes, or stores a snapshot.
    """

    def __init__(self, coin: str, context: WriterContext, fetch_missed: FetchMissed) -> None:
        super().__init__(coin, context)
        self._fetch_missed = fetch_missed
        self._epoch = 0  # of the last book that the daemon has sent
        self._snapshot_epoch = 0  # of the last unscheduled snapshot that was queued
        self._is_replaced = False  # the daemon has sent a book that may differ from the one before
        self._owes_snapshot = False  # one is needed, but had to be put off
        self._locked_at = self._next_lock_at = 0.0

    def begin(self, book: PublishedBook) -> None:
        """Starts publishing from a book that the daemon has just sent as a snapshot."""
        self.book, join = book, book.join()
        self._is_replaced |= self._epoch not in (0, join.origin.epoch)
        self._epoch = join.origin.epoch
        self.put(join)

    def withhold(self, update: CoinUpdate) -> None:
        """Stops publishing the coin's book, because the daemon's copy is not exact.

        It queues `update`, so that an empty book is stored unless a peer has an exact one.
        """
        self.book = None
        self.put(update._replace(changes=b""))

    def do_periodic_work(self) -> None:
        """Queues any snapshot that is due, and checks the stream again after a reconnection.

        Call it a few times a second, since nothing else drives a book that does not change.
        """
        if not self.book:
            return
        if self.book.snapshot_due_at <= self._context.complete_to:
            self.add(self.book.periodic_snapshots(self._context.complete_to))
        if self._owes_snapshot and self.stored_to is not None and self._may_lock(self._last):
            self._owes_snapshot = False  # `_join` decides that anew
            self.put(self.book.join())
        elif self._generation != self._broker.generation and not self._is_busy:
            self._start_job(self._prepare)

    async def _prepare(self) -> None:
        """Does the slow work that must come before the first queued item can be stored.

        It first waits until no other publisher locks the coin. For a new book, it then brings NATS
        up to that book's state. For an inexact book, it works towards storing an empty one.
        Otherwise it looks up the coin's last message in NATS.
        """
        peers = self._context.peers
        await peers.are_known.wait()
        while peers.has_lock(self._coin, self.lock_height):
            if self.queue and not isinstance(self.queue[0], UpdatePart):
                self._unlock()
            await asyncio.sleep(_POLL_S / 4)
        first = self.queue[0] if self.queue else None
        if isinstance(first, Join):
            await self._join(first)
        elif isinstance(first, CoinUpdate):
            await self._withhold(first)
        else:
            await self._look_up_last()

    async def _join(self, join: Join) -> None:
        """Brings the coin's messages in NATS up to the book state in `join`, and dequeues `join`.

        It waits for another publisher to store the missing changes, fetches them from the daemon,
        or queues a snapshot.
        """
        self._is_joined, peers = False, self._context.peers
        give_up_at = time.monotonic() + _PATIENCE_S
        while self._is_first(join):
            await peers.are_known.wait()
            vouched = peers.vouched_height(self._coin)  # first, so that the look-up includes it
            last = await self._look_up_anew()
            if last and last.is_of_other_chain(join):
                raise UsageError(f"the stream {STREAM} holds another chain's blocks; delete it")
            missed = await self._missed_since(last, join, vouched)
            owes_snapshot = last and missed is not None and await self._may_be_wrong(last, join)
            is_peer_coming = missed is None and vouched and time.monotonic() < give_up_at
            if not self._is_first(join):
                return
            if is_peer_coming or peers.has_lock(self._coin, self.lock_height):
                self._unlock()
                await asyncio.sleep(_POLL_S)
            elif missed is None:
                await self._repair(last)
            elif owes_snapshot and self._is_newest(join) and self._may_lock(last):
                await self._refresh(last, join, missed, is_alone=not vouched)
            else:
                self._owes_snapshot = bool(owes_snapshot)
                self._unlock()
                self._resume(join, missed)

    async def _missed_since(
        self, last: LastMessage | None, join: Join, vouched: int
    ) -> list[UpdatePart] | None:
        """Returns the messages between the stream's last message and the book state in `join`.

        Returns None if they cannot be had from the daemon, or are left to a peer. `vouched` is the
        height up to which a peer has stored this book, or 0.
        """
        if last is None:
            return None
        if last.is_whole and max(last.id.height, vouched) >= join.height:
            return []
        is_in_snapshot = not last.is_whole and bool(last.id.rank)
        if vouched or is_in_snapshot or last.origin.epoch != join.origin.epoch:
            return None
        # A block whose changes are stored only in part is fetched again.
        sequence = last.origin.sequence if last.is_whole else last.origin.sequence - 1
        after = Origin(last.origin.epoch, sequence)
        parts = await self._fetch_missed(self._coin, after, join.origin.sequence)
        return [*parts[:-1], parts[-1]._replace(bbo=join.bbo)] if parts else parts

    async def _may_be_wrong(self, last: LastMessage, join: Join) -> bool:
        """Returns whether the book in NATS may predate a correction by an audit or a resync.

        It may if our daemon has sent the book in a new epoch, or if the last snapshot in NATS is
        gone or is from an epoch that no publisher's daemon has any more.
        """
        if self._is_replaced:
            return True
        snapshot = await self._broker.ask(lambda stream: message_at(stream, last.snapshot_sequence))
        epochs = {join.origin.epoch, *self._context.peers.epochs()}
        return snapshot is None or origin_of(snapshot).epoch not in epochs

    def _resume(self, join: Join, missed: list[UpdatePart]) -> None:
        """Replaces the `Join` at the head of the queue with the messages that NATS lacks."""
        self.queue.popleft()
        self.queue.extendleft(reversed(missed))
        self._context.queued_bytes += sum(len(part.update) for part in missed)
        self._is_joined, self._unchanged_to = True, join.height
        self._context.report_soon()

    async def _repair(self, last: LastMessage | None) -> None:
        """Takes one step towards storing a gap notice and a snapshot, for changes that are lost.

        It waits while our copy of the book is absent or older than `last`, the coin's last message
        in NATS. Otherwise it locks the coin, or queues the snapshot if it has the lock. Call it
        repeatedly.
        """
        if not (self.book and self._has_reached(last)):  # the daemon is away, or behind the stream
            self._unlock()
            if not self._drop_to_next_start():
                await asyncio.sleep(_POLL_S)
        elif not self.lock_height:
            await self._lock(self._height)
        else:
            self._clear_queue()
            self._add_snapshot(last, after_gap=True)

    async def _refresh(
        self, last: LastMessage | None, join: Join, missed: list[UpdatePart], *, is_alone: bool
    ) -> None:
        """Takes one step towards storing a snapshot over a book in NATS that may be wrong.

        It locks the coin, waits for our copy to reach the last message in NATS, or queues the
        snapshot. No change is lost here: `missed` has any that NATS lacks. `is_alone` says that no
        other publisher is storing this coin.
        """
        if not self.lock_height:
            await self._lock(self._height)
        elif not self._has_reached(last):
            if time.monotonic() - self._locked_at > _LONGEST_LOCK_S:
                self._next_lock_at = time.monotonic() + _PATIENCE_S
            await asyncio.sleep(_POLL_S / 4)
        else:
            self._resume(join, missed)
            self._is_joined = False  # until consumers have the snapshot
            # Clients before 0.3.0 can miss a correction unless it follows from nothing.
            self._add_snapshot(last, after_gap=is_alone and self._is_replaced)

    def _add_snapshot(self, last: LastMessage | None, *, after_gap: bool) -> None:
        """Queues an extra snapshot of the book, with an id above the coin's last one in NATS."""
        assert self.book
        first_id = MessageId(self._height, REPAIR)
        if last and last.id >= first_id:
            first_id = first_id._replace(rank=last.id.rank + 1)
        self._snapshot_epoch = self._epoch
        self.add(self.book.snapshot(first_id, after_gap=after_gap))

    def _on_own_snapshot(self, *, is_exact: bool, is_stored: bool) -> None:
        super()._on_own_snapshot(is_exact=is_exact, is_stored=is_stored)
        if is_exact and is_stored and self._snapshot_epoch == self._epoch:
            self._is_replaced = False
        self._owes_snapshot = self._is_replaced

    async def _withhold(self, update: CoinUpdate) -> None:
        """Takes the next step towards storing an empty book in place of one that is not exact.

        Nothing is stored while a peer has an exact book.
        """
        peers, was_joined = self._context.peers, self._is_joined
        self._is_joined = False
        if was_joined and len(peers):  # a peer that has just joined may not have reported yet
            await asyncio.sleep(2 * SETTLE_S)
            return
        if len(self.queue) == 1 and peers.vouched_height(self._coin):
            self._unlock()
            await asyncio.sleep(2 * _POLL_S)
            return
        last = await self._look_up_anew()
        if not self._is_first(update) or peers.has_lock(self._coin, self.lock_height):
            return
        if len(self.queue) > 1 or (last and last.id.rank == WITHHELD):
            self._unlock()
            self.queue.popleft()
        elif not self.lock_height:
            await self._lock(update.height)
        else:
            after_last = last.id.height + (last.id.rank > WITHHELD) if last else 0
            self.queue.popleft()
            self.add(withheld_book(update, max(update.height, after_last)))

    async def _lock(self, height: int) -> None:
        """Takes the next step towards locking the coin, which makes other publishers wait.

        The first call gets one of the limited slots for locks, and the second announces the lock in
        a progress report. The stream may change between steps, so the caller must look at it again.
        """
        if not self._has_lock_slot:
            await self._context.lock_slots.acquire()
            self._has_lock_slot = True
            return
        self.lock_height, self._locked_at = max(height, 1), time.monotonic()
        self._context.report_soon()
        while self.lock_height and self._context.reported_locks.get(self._coin) != self.lock_height:
            await asyncio.sleep(_POLL_S / 4)
        await asyncio.sleep(SETTLE_S)

    async def _look_up_anew(self) -> LastMessage | None:
        """Looks up the coin's last stored message, even if it is already known."""
        self.forget_last()
        await self._look_up_last()
        return self._last

    @property
    def _height(self) -> int:
        """The height up to which our copy of the daemon's book is current, or 0 without a copy."""
        return max(self.book.height, self._context.complete_to) if self.book else 0

    def _has_reached(self, last: LastMessage | None) -> bool:
        """Returns whether our copy of the book is at least as new as the last stored message."""
        return last is None or last.id.height <= self._height

    def _may_lock(self, last: LastMessage | None) -> bool:
        """Returns whether this publisher may lock the coin now, to store a snapshot.

        Other publishers wait during a lock, so our copy of the book must be at most `_NEAR_BLOCKS`
        behind what is stored. A lock that lasted too long also rules out another for a while.
        """
        furthest = max(
            last.id.height if last else 0, self._context.peers.vouched_height(self._coin)
        )
        return furthest - self._height <= _NEAR_BLOCKS and time.monotonic() > self._next_lock_at

    def _is_first(self, item: Join | CoinUpdate) -> bool:
        return bool(self.queue) and self.queue[0] is item

    def _is_newest(self, join: Join) -> bool:
        """Returns whether we have an exact book, and the queue has only messages besides `join`.

        If so, the daemon has not replaced the book since `join` was queued.
        """
        return bool(self.book) and all(
            each is join or isinstance(each, UpdatePart) for each in self.queue
        )

    def _drop_to_next_start(self) -> bool:
        """Drops the first queued `Join` and its messages if a newer state of the book is queued.

        Returns whether it has dropped them.
        """
        if all(isinstance(each, UpdatePart) for each in list(self.queue)[1:]):
            return False
        self.queue.popleft()
        while isinstance(first := self.queue[0], UpdatePart):
            self._context.queued_bytes -= len(first.update)
            self.queue.popleft()
        return True
