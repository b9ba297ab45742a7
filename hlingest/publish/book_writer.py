"""Stores one coin's deltas and best prices in NATS, as long as no change is missing.

Where one is missing, or the daemon has sent the book anew, `joining.py` decides how to resume.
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
from hlingest.publish.subject_writer import JobRunner, SubjectWriter
from hlingest.publish.updates import CoinUpdate
from hlingest.serve.rpc.wire import as_item
from hlingest.v1 import orderbook_pb2 as pb

_LONG_QUEUE = 500
_LOCKS_AT_ONCE = 150  # each lock ends with a snapshot, which waits in memory
_ID_HEADER = f"{ID}: %b:%d.%d.%d\r\n".encode()
_HEADERS = _ID_HEADER + f"{SNAPSHOT}: %d\r\n{ORIGIN}: %d:%d\r\n".encode()


@dataclass
class WriterContext:
    """The connection, peers and counters that the writers of all books share."""

    broker: Broker
    peers: Peers
    jobs: JobRunner
    report_soon: Callable[[], None]
    on_gap: Callable[[], None]
    complete_to: int = 0  # no book will change at or below this height
    queued_bytes: int = 0
    reported_locks: Mapping[str, int] = field(default_factory=dict)  # in the last stored report
    lock_slots: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_LOCKS_AT_ONCE))


class LastMessage(NamedTuple):
    """What a writer knows of the last message that is stored on a coin's deltas subject."""

    id: MessageId
    snapshot_sequence: int  # where the coin's last snapshot begins
    origin: Origin
    is_whole: bool  # a consumer has an exact book after it
    time_ns: int  # of the book's last change, which can lie before a snapshot's height
    checksum: int | None = None  # known only if the message was looked up in the stream

    def is_of_other_chain(self, join: Join) -> bool:
        """Returns whether this message is from another chain than the daemon's book.

        The sign is that the message has a greater height than the book, but an earlier time.
        """
        if not (self.id.height > join.height and 0 < self.time_ns < join.time_ns):
            return False
        # On the same chain, that happens only with a later snapshot of a book that is unchanged.
        return self.id.rank == CHANGES or (self.is_whole and self.checksum != join.checksum)


class BookWriter(SubjectWriter[UpdatePart | Join | CoinUpdate]):
    """A writer that stores one coin's deltas and best prices in NATS, in order.

    Its queue holds three kinds of item. An `UpdatePart` is a message to store. A `Join` is a book
    that the daemon has sent anew, and a `CoinUpdate` says that the daemon's book is not exact. The
    subclass `JoiningWriter` turns those last two into messages.
    """

    def __init__(self, coin: str, context: WriterContext) -> None:
        super().__init__(context.broker, context.jobs, "deltas", coin)
        self.book: PublishedBook | None = None
        self.lock_height = 0  # the height of this publisher's lock on the coin; 0 without a lock
        self._coin, self._context = coin, context
        self._bbo_subject = subject_of("bbo", coin).encode()
        self._last: LastMessage | None = None
        self._is_joined = False  # the queue goes on from what the stream has
        self._unchanged_to = 0  # the book is the same from the last message up to this height
        self._has_lock_slot = False
        self._unanswered = (
            0  # acknowledgements awaited, for the part being sent and its best prices
        )
        self._has_failed = False

    @property
    def stored_to(self) -> int | None:
        """The height up to which NATS has all of this book's changes, or None if unknown."""
        if not (self.book and self._is_joined and self._generation == self._broker.generation):
            return None
        if not self.queue:
            return self._context.complete_to
        first = self.queue[0]
        return first.id.height - 1 if isinstance(first, UpdatePart) else None

    @property
    def lowest_queued(self) -> int | None:
        """The height of the next message to store, or None while idle or deciding how to resume."""
        first = self.queue[0] if self.queue and self._is_joined else None
        return first.id.height if isinstance(first, UpdatePart) else None

    def add(self, parts: list[UpdatePart]) -> None:
        """Queues messages to be stored, and starts sending if the writer is idle."""
        for part in parts:
            self._context.queued_bytes += len(part.update)
            self.queue.append(part)
        self._advance()

    def shed_queue(self) -> None:
        """Drops the queued messages to free memory, and resumes from the book as it is now.

        A short queue is kept while the broker is up, since a snapshot would only add load.
        """
        if not self._broker.is_up.is_set() or len(self.queue) > _LONG_QUEUE:
            self._start_over()
            self._advance()

    def _step(self) -> bool:
        part, last = self.queue[0], self._last
        if not isinstance(part, UpdatePart):
            return False
        if self._context.peers.has_lock(self._coin, self.lock_height):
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
        """Returns whether `part` can be stored after `last` with no change missing between them.

        `last` is the coin's last message in NATS. A snapshot that comes after a gap can follow
        anything.
        """
        if part.id.part:
            return last is not None and last.id == part.id._replace(part=part.id.part - 1)
        if part.since is None:
            return True
        if last is None or not last.is_whole:
            return False
        return part.since <= last.id.height or part.since <= self._unchanged_to

    def _send(self, last: LastMessage | None, part: UpdatePart) -> None:
        """Sends one deltas message and any best prices, and dequeues it once both are stored."""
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
                is_whole = part.is_last and rank != WITHHELD
                begins_at = snapshot_sequence or sequence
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
        """Resends the best prices of a message that was stored just as the connection failed."""

        def on_stored(sequence: int, is_duplicate: bool) -> None:
            self._is_busy = self._has_failed = False
            self._advance()

        self._begin_sending()
        self._send_bbo(part_id, bbo, on_stored)

    def _gap(self, last: MessageId, following: MessageId) -> bytes:
        """Returns the encoded notice that a book's changes are missing between two message ids.

        It also counts the gap in the publisher's metrics.
        """
        is_withheld = following.rank == WITHHELD
        cause = "no publisher has " + ("an exact book" if is_withheld else "these changes")
        self._context.on_gap()
        first = min(last.height + 1, following.height)
        gap = pb.Gap(first_height=first, last_height=following.height, cause=cause)
        return pb.SubscribeDeltasResponse(gaps=[gap]).SerializeToString()

    def _finish(self, part: UpdatePart, *, is_stored: bool) -> None:
        """Takes a stored or skipped message off the queue, unless the queue has been replaced."""
        if self.queue and self.queue[0] is part:
            self._context.queued_bytes -= len(part.update)
            self.queue.popleft()
            if part.is_last and part.id.rank >= WITHHELD:
                self._on_own_snapshot(is_exact=part.id.rank != WITHHELD, is_stored=is_stored)

    def _on_own_snapshot(self, *, is_exact: bool, is_stored: bool) -> None:
        """Releases the coin's lock once this writer's unscheduled snapshot is stored or skipped.

        `is_exact` is false for the empty book that stands in for an inexact one.
        """
        self._is_joined = is_exact
        self._unlock()

    def _unlock(self) -> None:
        if self._has_lock_slot:
            self._context.lock_slots.release()
        if self.lock_height:
            self._context.report_soon()
        self.lock_height, self._has_lock_slot = 0, False

    def _start_over(self) -> None:
        """Drops the queued messages and any lock, and queues the book's present state instead."""
        inexact = [each for each in list(self.queue)[-1:] if isinstance(each, CoinUpdate)]
        self._clear_queue()
        self._is_joined = False
        self._unlock()
        self.queue.extend([self.book.join()] if self.book else inexact)

    def _clear_queue(self) -> None:
        parts = (each for each in self.queue if isinstance(each, UpdatePart))
        self._context.queued_bytes -= sum(len(each.update) for each in parts)
        self.queue.clear()

    def _on_last(self, message: RawStreamMsg | None) -> None:
        known = self._last
        self._last = self._read_last(message) if message else None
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
    """Returns the daemon's epoch and sequence from the header of a stored deltas message."""
    with expecting_ours(message):
        return Origin(*map(int, (message.headers or {})[ORIGIN].split(":")))


@lru_cache(maxsize=1024)
def _previous_height(height: int) -> bytes:
    """Encodes the `previous_height` field alone, to be appended to an encoded `BookUpdate`."""
    return pb.BookUpdate(previous_height=height).SerializeToString()
