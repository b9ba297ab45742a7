"""Turns one coin's updates into NATS messages that are the same whichever daemon they come from."""

import zlib
from collections.abc import Sequence
from typing import Final, NamedTuple

from hlingest.book.table import Top
from hlingest.bus.layout import MessageId
from hlingest.node.numbers import format_number
from hlingest.publish.mirror import Mirror
from hlingest.publish.updates import CoinUpdate
from hlingest.v1 import orderbook_pb2 as pb

_PART_CHANGES = 1000
_EMPTY_TOP: Top = (None,) * 6

# The ranks in a `MessageId`, which order a book's messages at one height.
CHANGES: Final = 0  # the block's own changes
PERIODIC: Final = 1  # a snapshot at a height that all publishers agree on
WITHHELD: Final = 2  # an empty book, which says that no publisher has an exact one
REPAIR: Final = 3  # an unscheduled snapshot. Further ones at the same height count on from here.


class Origin(NamedTuple):
    """The daemon's epoch and book sequence that a message came from, for resubscribing after it."""

    epoch: int
    sequence: int


class UpdatePart(NamedTuple):
    """One NATS message of a coin's deltas: all or part of a block's changes or of a snapshot."""

    id: MessageId
    # The height of the book's previous change, which this part builds on. None after a gap.
    since: int | None
    update: bytes  # a `BookUpdate` that lacks only `previous_height`
    is_last: bool  # the last part of its block's changes or of its snapshot
    origin: Origin
    time_ns: int
    bbo: bytes | None  # the encoded best bid and offer, if they are to be stored with this part


class Join(NamedTuple):
    """A write-queue entry that describes the book to which the following queued changes apply.

    It has the book's height, best prices and checksum, but no orders. The messages in NATS may not
    reach that state yet, so the writer must first fetch the missed changes, wait for another
    publisher or store a snapshot.
    """

    height: int
    origin: Origin
    time_ns: int
    bbo: bytes
    checksum: int


class PublishedBook:
    """The publisher's copy of one coin's exact book, which turns updates into NATS messages.

    It begins with a snapshot from the daemon, and is replaced when the daemon sends another.
    """

    def __init__(
        self, mirror: Mirror, snapshot: Sequence[CoinUpdate], epoch: int, snapshot_blocks: int
    ) -> None:
        self._mirror, self._epoch, self._snapshot_blocks = mirror, epoch, snapshot_blocks
        self._coin = snapshot[0].coin
        mirror.clear(self._coin)
        self._apply(snapshot)
        self._top = mirror.top(self._coin)
        # Each coin has its own offset, so that the periodic snapshots do not all come at once.
        blocks_to_snapshot = (zlib.crc32(self._coin.encode()) - self.height) % snapshot_blocks
        self.snapshot_due_at = self.height + blocks_to_snapshot

    def join(self) -> Join:
        """Returns a write-queue entry with the book's present height, best prices and checksum.

        The writer uses it to check that NATS has this state before it stores later changes.
        """
        head, origin = self._head_at(self.height), Origin(self._epoch, self._sequence)
        return Join(self.height, origin, self._time_ns, _bbo(head, self._top), head.checksum)

    def change(self, updates: Sequence[CoinUpdate]) -> list[UpdatePart]:
        """Applies one block's updates, and returns the messages to store for them.

        Any periodic snapshot that was due before this block comes first.
        """
        last, since, bbo = updates[-1], self.height, None
        due = self.periodic_snapshots(last.height - 1) if self.snapshot_due_at < last.height else []
        if self._apply(updates) and (top := self._mirror.top(self._coin)) != self._top:
            self._top, bbo = top, _bbo(pb.BookUpdate.FromString(last.head), top)
        return due + parts_of_changes(updates, since, self._epoch, bbo)

    def periodic_snapshots(self, unchanged_to: int) -> list[UpdatePart]:
        """Returns the messages of periodic snapshots due up to a height, and schedules the next.

        The caller must know that the book does not change at or below that height any more.
        """
        parts = []
        while self.snapshot_due_at <= unchanged_to:
            parts += self.snapshot(MessageId(self.snapshot_due_at, PERIODIC), after_gap=False)
            self.snapshot_due_at += self._snapshot_blocks
        return parts

    def snapshot(self, first_id: MessageId, *, after_gap: bool) -> list[UpdatePart]:
        """Returns the messages of a snapshot of the book, with ids that begin at `first_id`.

        The book must be unchanged up to that id's height. With `after_gap`, changes may be missing
        between the stream's last message and this snapshot.
        """
        head = self._head_at(first_id.height)
        orders = self._mirror.encode_orders(self._coin, _PART_CHANGES)
        since = None if after_gap else self.height
        origin = Origin(self._epoch, self._sequence)
        return _parts(head, orders, first_id, since, origin, _bbo(head, self._top))

    def _apply(self, updates: Sequence[CoinUpdate]) -> bool:
        """Applies updates to the copied book, and returns whether its best prices may differ."""
        may_change_top = False
        for update in updates:
            may_change_top |= self._mirror.apply(self._coin, update.changes)
        self.height: int = update.height
        self._sequence, self._time_ns, self._head = update.sequence, update.time_ns, update.head
        return may_change_top

    def _head_at(self, height: int) -> pb.BookUpdate:
        """Returns the last update without its changes, with `height` as height and sequence."""
        head = pb.BookUpdate.FromString(self._head)
        head.sequence = head.height = height
        return head


def parts_of_changes(
    updates: Sequence[CoinUpdate], since: int, epoch: int, bbo: bytes | None
) -> list[UpdatePart]:
    """Returns the messages for one coin's changes in one block.

    `since` is the height of the book's previous change, and `bbo` is the encoded best bid and
    offer, if any are to be stored. The changes are split anew, since daemons can differ in their
    `batch_size`.
    """
    last = updates[-1]
    first_id, origin = MessageId(last.height, CHANGES), Origin(epoch, last.sequence)
    changes, count = last.changes, last.change_count
    if len(updates) > 1:
        changes = b"".join([each.changes for each in updates])
        count = sum(each.change_count for each in updates)
    if count <= _PART_CHANGES:
        return [UpdatePart(first_id, since, last.head + changes, True, origin, last.time_ns, bbo)]
    decoded = pb.BookUpdate.FromString(changes).changes
    cut = [
        pb.BookUpdate(changes=decoded[start : start + _PART_CHANGES]).SerializeToString()
        for start in range(0, count, _PART_CHANGES)
    ]
    return _parts(pb.BookUpdate.FromString(last.head), cut, first_id, since, origin, bbo)


def withheld_book(update: CoinUpdate, height: int) -> list[UpdatePart]:
    """Returns the NATS message to store when the daemon's book is not exact: an empty snapshot.

    It clears consumers' copies of the book, and tells them its quality.
    """
    head = pb.BookUpdate.FromString(update.head)
    head.sequence, head.height, head.checksum = height, height, zlib.crc32(b"|")
    bbo = _bbo(head, _EMPTY_TOP)
    return _parts(head, [b""], MessageId(height, WITHHELD), None, Origin(0, 0), bbo)


def _bbo(head: pb.BookUpdate, top: Top) -> bytes:
    """Encodes a book's best bid and offer as the message for its `bbo` subject."""
    response = pb.SubscribeBboResponse()
    bbo = response.updates.add(
        coin=head.coin,
        sequence=head.height,
        height=head.height,
        quality=head.quality,
        block_time_ns=head.block_time_ns,
    )
    if head.HasField("market_id"):
        bbo.market_id = head.market_id
    for level, (px, sz, count) in ((bbo.bid, top[:3]), (bbo.ask, top[3:])):
        if px is not None and sz and count:
            level.px, level.sz, level.n = format_number(px), format_number(sz), count
    return response.SerializeToString()


def _parts(
    head: pb.BookUpdate,
    changes: list[bytes],
    first_id: MessageId,
    since: int | None,
    origin: Origin,
    bbo: bytes | None,
) -> list[UpdatePart]:
    """Returns one NATS message for each batch of encoded changes.

    The last message also carries any best bid and offer that are to be stored.
    """
    parts = []
    for number, batch in enumerate(changes):
        is_last = number == len(changes) - 1
        head.reset = first_id.rank != CHANGES and not number
        head.more = not is_last
        update = head.SerializeToString() + batch
        own_bbo = bbo if is_last else None
        own_id = first_id._replace(part=number)
        parts.append(
            UpdatePart(own_id, since, update, is_last, origin, head.block_time_ns, own_bbo)
        )
    return parts
