"""Stores one coin's deltas and best prices, as long as each message follows from the one before.

Where one does not, or the daemon has sent the book anew, `joining` finds the way on.
"""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from nats.js.api import RawStreamMsg

from hlingest.bus.layout import ID, ORIGIN, SNAPSHOT, MessageId, subject_of
from hlingest.bus.stream import expecting_ours
from hlingest.publish.book import CHANGES, WITHHELD, Join, Origin, PublishedBook, UpdatePart
from hlingest.publish.broker import Broker
from hlingest.publish.outbox import OnStored
from hlingest.publish.peers import Peers
from hlingest.publish.subject_writer import Jobs, SubjectWriter
from hlingest.publish.updates import CoinUpdate
from hlingest.serve.rpc.wire import as_item
from hlingest.v1 import orderbook_pb2 as pb

_LONG_QUEUE = 500
_LOCKS_AT_ONCE = 150  # each ends with a snapshot, which waits in memory
_ID_HEADER = f"{ID}: %b:%d.%d.%d\r\n".encode()
_HEADERS = _ID_HEADER + f"{SNAPSHOT}: %d\r\n{ORIGIN}: %d:%d\r\n".encode()


@dataclass
class Shared:
    """What the writers of all books have in common."""

    broker: Broker
    peers: Peers
    jobs: Jobs
    report_soon: Callable[[], None]
    on_gap: Callable[[], None]
    complete_to: int = 0  # no book will change at or below this height
    queued_bytes: int = 0
    reported_locks: Mapping[str, int] = field(default_factory=dict)  # in the last stored report
    lock_places: asyncio.Semaphore = field(
        default_factory=lambda: asyncio.Semaphore(_LOCKS_AT_ONCE)
    )


class LastMessage(NamedTuple):
    id: MessageId
    snapshot_sequence: int  # where the coin's last snapshot begins
    origin: Origin
    is_whole: bool  # a consumer has an exact book after it
    time_ns: int  # of the book's last change, which can lie before a snapshot's height
    checksum: int | None = None  # of one that was looked up

    def is_of_other_chain(self, join: Join) -> bool:
        """Returns whether it is higher than a daemon's book although it is older."""
        if not (self.id.height > join.height and 0 < self.time_ns < join.time_ns):
            return False
        # On one chain, that is a snapshot of a book that has not changed between the two.
        return self.id.rank == CHANGES or (self.is_whole and self.checksum != join.checksum)


class BookWriter(SubjectWriter[UpdatePart | Join | CoinUpdate]):
    """An `CoinUpdate` in the queue says that the daemon's book is not exact."""

    def __init__(self, coin: str, shared: Shared) -> None:
        super().__init__(shared.broker, shared.jobs, "deltas", coin)
        self.book: PublishedBook | None = None
        self.lock_height = 0  # while it has locked the coin
        self._coin, self._shared = coin, shared
        self._bbo_subject = subject_of("bbo", coin).encode()
        self._last: LastMessage | None = None
        self._is_joined = False  # the queue goes on from what the stream has
        self._unchanged_to = 0  # the book is the same from the last message up to this height
        self._has_lock_place = False
        self._unanswered = 0  # of the part that is being stored, and its best prices
        self._has_failed = False

    @property
    def stored_to(self) -> int | None:
        """The height up to which the stream has this book's changes; None if it cannot say."""
        if not (self.book and self._is_joined and self._generation == self._broker.generation):
            return None
        if not self.queue:
            return self._shared.complete_to
        return first.id.height - 1 if isinstance(first := self.queue[0], UpdatePart) else None

    @property
    def lowest_queued(self) -> int | None:
        """The height of the part that is next, unless the writer is finding its way on."""
        first = self.queue[0] if self.queue and self._is_joined else None
        return first.id.height if isinstance(first, UpdatePart) else None

    def add(self, parts: list[UpdatePart]) -> None:
        for part in parts:
            self._shared.queued_bytes += len(part.update)
            self.queue.append(part)
        self._advance()

    def shed_queue(self) -> None:
        """Goes on from the book as it is now, to free memory, unless that would only add load."""
        if not self._broker.is_up.is_set() or len(self.queue) > _LONG_QUEUE:
            self._start_over()
            self._advance()

    def _step(self) -> bool:
        part, last = self.queue[0], self._last
        if not isinstance(part, UpdatePart) or self._shared.peers.has_lock(
            self._coin, self.lock_height
        ):
            return False
        if last and part.id <= last.id:
            self._count_skipped()
            self._finish(part, is_stored=False)
            if self._has_failed and part.bbo and part.id == last.id:
                self._send_bbo_again(part.id, part.bbo)
        elif self._follows(last, part):
            self._send(last, part)
        else:
            self._start_over()
        return True

    def _follows(self, last: LastMessage | None, part: UpdatePart) -> bool:
        if part.id.part:
            return last is not None and last.id == part.id._replace(part=part.id.part - 1)
        if part.since is None:
            return True
        if last is None or not last.is_whole:
            return False
        return part.since <= last.id.height or part.since <= self._unchanged_to

    def _send(self, last: LastMessage | None, part: UpdatePart) -> None:
        _, rank, number = part.id
        begins_snapshot = rank != CHANGES and not number
        snapshot_sequence = last.snapshot_sequence if last and not begins_snapshot else 0
        if number or not last:
            body = as_item(part.update)
        elif part.since is None:
            body = as_item(part.update) + self._gap(last.id, part.id)
        else:
            body = as_item(part.update + _previous_height(last.id.height))

        def on_stored(sequence: int, is_duplicate: bool) -> None:
            if sequence:
                is_whole, begins_at = (
                    part.is_last and rank != WITHHELD,
                    snapshot_sequence or sequence,
                )
                self._last = LastMessage(part.id, begins_at, part.origin, is_whole, part.time_ns)
                self._note_stored(is_duplicate=is_duplicate)
            on_answer(sequence, is_duplicate)

        def on_answer(sequence: int, is_duplicate: bool) -> None:
            self._unanswered -= 1
            self._has_failed |= not sequence
            if not self._unanswered:
                if not self._has_failed:
                    self._finish(part, is_stored=True)
                self._is_busy = False
                self._advance()

        self._begin_sending()
        self._unanswered, self._has_failed, outbox = 1, False, self._broker.outbox
        if part.bbo:
            self._unanswered = 2
            self._send_bbo(part.id, part.bbo, on_answer)
        headers = _HEADERS % (self._encoded_subject, *part.id, snapshot_sequence, *part.origin)
        outbox.send("deltas", self._encoded_subject, headers, body, on_stored)

    def _send_bbo(self, part_id: MessageId, bbo: bytes, on_stored: OnStored) -> None:
        headers = _ID_HEADER % (self._bbo_subject, part_id.height, part_id.rank, 0)
        self._broker.outbox.send("bbo", self._bbo_subject, headers, bbo, on_stored)

    def _send_bbo_again(self, part_id: MessageId, bbo: bytes) -> None:
        """Sends the best prices of a part that was stored as the connection failed."""

        def on_stored(sequence: int, is_duplicate: bool) -> None:
            self._is_busy = self._has_failed = False
            self._advance()

        self._begin_sending()
        self._send_bbo(part_id, bbo, on_stored)

    def _gap(self, last: MessageId, following: MessageId) -> bytes:
        is_withheld = following.rank == WITHHELD
        cause = "no publisher has " + ("an exact book" if is_withheld else "these changes")
        self._shared.on_gap()
        first = min(last.height + 1, following.height)
        gap = pb.Gap(first_height=first, last_height=following.height, cause=cause)
        return pb.SubscribeDeltasResponse(gaps=[gap]).SerializeToString()

    def _finish(self, part: UpdatePart, *, is_stored: bool) -> None:
        """Takes a part off the queue, unless the queue has been replaced meanwhile."""
        if self.queue and self.queue[0] is part:
            self._shared.queued_bytes -= len(part.update)
            self.queue.popleft()
            if part.is_last and part.id.rank >= WITHHELD:
                self._on_own_snapshot(is_exact=part.id.rank != WITHHELD, is_stored=is_stored)

    def _on_own_snapshot(self, *, is_exact: bool, is_stored: bool) -> None:
        """Ends the lock under which a snapshot out of turn was stored, or skipped."""
        self._is_joined = is_exact
        self._unlock()

    def _unlock(self) -> None:
        if self._has_lock_place:
            self._shared.lock_places.release()
        if self.lock_height:
            self._shared.report_soon()
        self.lock_height, self._has_lock_place = 0, False

    def _start_over(self) -> None:
        """Drops the queue, and goes on from the book as it is now."""
        inexact = [each for each in list(self.queue)[-1:] if isinstance(each, CoinUpdate)]
        self._clear_queue()
        self._is_joined = False
        self._unlock()
        self.queue.extend([self.book.join()] if self.book else inexact)

    def _clear_queue(self) -> None:
        parts = (each for each in self.queue if isinstance(each, UpdatePart))
        self._shared.queued_bytes -= sum(len(each.update) for each in parts)
        self.queue.clear()

    def _on_last(self, message: RawStreamMsg | None) -> None:
        known, self._last = self._last, self._read_last(message) if message else None
        if known and not (self._last and known.id <= self._last.id):  # the broker has lost some
            self._unchanged_to = 0
            self._start_over()

    def _read_last(self, message: RawStreamMsg) -> LastMessage:
        with expecting_ours(message):
            headers, origin = message.headers or {}, origin_of(message)
            message_id = MessageId.of_header(headers[ID])
            [update] = pb.SubscribeDeltasResponse.FromString(message.data or b"").updates
            snapshot_sequence = int(headers[SNAPSHOT]) or message.seq or 0
        is_whole = not update.more and message_id.rank != WITHHELD
        return LastMessage(
            message_id, snapshot_sequence, origin, is_whole, update.block_time_ns, update.checksum
        )


def origin_of(message: RawStreamMsg) -> Origin:
    with expecting_ours(message):
        return Origin(*map(int, (message.headers or {})[ORIGIN].split(":")))


@lru_cache(maxsize=1024)
def _previous_height(height: int) -> bytes:
    return pb.BookUpdate(previous_height=height).SerializeToString()
