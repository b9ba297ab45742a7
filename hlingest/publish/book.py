"""Turns one coin's updates into messages that are the same whichever daemon they come from."""

import zlib
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from hlingest.bus.layout import MessageId
from hlingest.publish.mirror import Mirror, Top
from hlingest.v1 import orderbook_pb2 as pb

_PART_CHANGES = 1000


class Rank(IntEnum):
    """The order of a book's messages at one height."""

    CHANGES = 0
    SNAPSHOT = 1  # at a height that all publishers agree on
    WITHHELD = 2
    REPAIR = 3  # a snapshot that follows from nothing


class Origin(NamedTuple):
    epoch: int
    sequence: int


class Part(NamedTuple):
    id: MessageId
    since: int  # the book has not changed between this height and the part's
    update: bytes  # a `BookUpdate` that lacks only `previous_height`
    is_last: bool
    origin: Origin
    time_ns: int
    bbo: bytes | None = None


class Join(NamedTuple):
    """The parts after it go on from the book at this height, which the stream may not have."""

    height: int
    origin: Origin
    time_ns: int
    bbo: bytes


class Book:
    def __init__(self, snapshot: Sequence[pb.BookUpdate], epoch: int, snapshot_blocks: int) -> None:
        self.coin, self.height = snapshot[0].coin, snapshot[0].height
        self._epoch, self._every, self._mirror = epoch, snapshot_blocks, Mirror()
        # Each coin has its own turn, so that snapshots do not all come at once.
        self.due = self.height + (zlib.crc32(self.coin.encode()) - self.height) % snapshot_blocks
        self._head = _without_changes(snapshot[-1])
        self._take(snapshot)
        self._tops = self._mirror.tops()

    @property
    def origin(self) -> Origin:
        return Origin(self._epoch, self._sequence)

    def join(self) -> Join:
        return Join(self.height, self.origin, self._time_ns, self._bbo(self.height))

    def change(self, updates: Sequence[pb.BookUpdate]) -> list[Part]:
        last, since, bbo = updates[-1], self.height, None
        parts = self.snapshots_due(last.height - 1)
        if self._take(updates) and (tops := self._mirror.tops()) != self._tops:
            self._tops, bbo = tops, bbo_of(last, self.height, tops)
        return parts + changes_as_parts(updates, since, self._epoch, bbo)

    def snapshots_due(self, complete_to: int) -> list[Part]:
        parts = []
        while self.due <= complete_to:
            self.due += self._every
            parts += self.snapshot(self.due - self._every, Rank.SNAPSHOT)
        return parts

    def snapshot(self, height: int, rank: Rank) -> list[Part]:
        """The book must not have changed up to that height."""
        head = self._head_at(height)
        orders = list(self._mirror.orders())
        return _parts(head, orders, rank, self.height, self.origin, self._bbo(height))

    def _take(self, updates: Sequence[pb.BookUpdate]) -> bool:
        is_top_touched = False
        for update in updates:
            is_top_touched |= self._mirror.apply(update.changes)
        # Not the update itself, by which a quiet coin would keep a whole response in memory.
        self.height, self._sequence = update.height, update.sequence
        self._time_ns, self._checksum = update.block_time_ns, update.checksum
        return is_top_touched

    def _head_at(self, height: int) -> pb.BookUpdate:
        head = _without_changes(self._head)
        head.height, head.block_time_ns, head.checksum = height, self._time_ns, self._checksum
        return head

    def _bbo(self, height: int) -> bytes:
        return bbo_of(self._head_at(height), height, self._tops)


def changes_as_parts(
    updates: Sequence[pb.BookUpdate], since: int, epoch: int, bbo: bytes | None
) -> list[Part]:
    """Cut anew, since daemons can differ in their `batch_size`."""
    last = updates[-1]
    origin = Origin(epoch, last.sequence)
    if len(updates) == 1 and len(last.changes) <= _PART_CHANGES:
        last.sequence, last.receive_time_ns = last.height, 0
        return [
            Part(
                MessageId(last.height),
                since,
                last.SerializeToString(),
                True,
                origin,
                last.block_time_ns,
                bbo,
            )
        ]
    changes = [change.SerializeToString() for update in updates for change in update.changes]
    return _parts(_without_changes(last), changes, Rank.CHANGES, since, origin, bbo)


def withheld(update: pb.BookUpdate, height: int) -> list[Part]:
    """An empty book with its quality."""
    head = _without_changes(update)
    head.height, head.checksum = height, zlib.crc32(b"|")
    return _parts(head, [], Rank.WITHHELD, 0, Origin(0, 0), bbo_of(head, height, (None, None)))


def bbo_of(update: pb.BookUpdate, height: int, tops: tuple[Top, Top]) -> bytes:
    response = pb.SubscribeBboResponse()
    bbo = response.updates.add(
        coin=update.coin,
        sequence=height,
        height=height,
        quality=update.quality,
        block_time_ns=update.block_time_ns,
    )
    if update.HasField("market_id"):
        bbo.market_id = update.market_id
    for level, top in zip((bbo.bid, bbo.ask), tops, strict=True):
        if top:
            level.px, level.sz, level.n = top
    return response.SerializeToString()


def embedded(field: int, message: bytes) -> bytes:
    """As a field of another message. The fields of one can simply be joined."""
    size, length = len(message), bytearray()
    while size > 127:
        length.append(size & 127 | 128)
        size >>= 7
    return bytes((field << 3 | 2, *length, size)) + message


def _parts(
    head: pb.BookUpdate,
    changes: list[bytes],
    rank: Rank,
    since: int,
    origin: Origin,
    bbo: bytes | None,
) -> list[Part]:
    parts, head.sequence, field = [], head.height, pb.BookUpdate.CHANGES_FIELD_NUMBER
    for number, start in enumerate(range(0, len(changes) or 1, _PART_CHANGES)):
        some = changes[start : start + _PART_CHANGES]
        head.reset, head.more = rank != Rank.CHANGES and not start, start + len(some) < len(changes)
        update = head.SerializeToString() + b"".join([embedded(field, each) for each in some])
        message_id, is_last = MessageId(head.height, int(rank), number), not head.more
        parts.append(
            Part(
                message_id,
                since,
                update,
                is_last,
                origin,
                head.block_time_ns,
                bbo if is_last else None,
            )
        )
    return parts


def _without_changes(update: pb.BookUpdate) -> pb.BookUpdate:
    return pb.BookUpdate(
        coin=update.coin,
        market_id=update.market_id if update.HasField("market_id") else None,
        sequence=update.sequence,
        height=update.height,
        quality=update.quality,
        block_time_ns=update.block_time_ns,
        checksum=update.checksum,
    )
