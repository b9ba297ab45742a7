"""The gRPC channels about books: depth snapshots, best bid and offer, levels and order deltas.

Except for depth snapshots, each payload is a whole response that holds one item. Protobuf reads
several such responses, joined end to end, as one.
"""

import sys
from collections.abc import AsyncIterator, Iterator, Sequence
from dataclasses import dataclass

from hlingest.backend.changes import touched_levels
from hlingest.book.depth import TOP, DepthShape, Sides, levels_at
from hlingest.book.overlay import EarlyChange
from hlingest.book.quality import Quality
from hlingest.book.table import Change, ChangeKind
from hlingest.node.events import Order
from hlingest.serve.book_encoder import book_encoder, books_per_slice
from hlingest.serve.delivery.changes import BookChanges
from hlingest.serve.delivery.latest import Latest, LatestValue
from hlingest.serve.delivery.topic import AppliedBlock
from hlingest.serve.resume_history import Updates
from hlingest.serve.rpc import wire
from hlingest.serve.rpc.messages import parts
from hlingest.serve.served_books import ServedBooks, ShownBook
from hlingest.v1 import orderbook_pb2 as pb

_PROVISIONAL_FIELD = 15  # the number of the field `provisional` in every message about a book

_LIGHT_LEVELS = 500  # a deeper snapshot of a large book is rate-limited as heavy work


@dataclass(frozen=True)
class Depth(LatestValue[tuple[bytes, int, bool]]):
    """The gRPC channel that sends a snapshot of a book's best levels whenever the book changes."""

    shape: DepthShape

    def encode_all(
        self, books: ServedBooks, subjects: list[str], *, early: bool
    ) -> dict[str, Latest]:
        if encoder := book_encoder(books, early=early):
            return encoder.snapshots(subjects, self.shape, books.monitor.stale)
        return super().encode_all(books, subjects, early=early)

    def batch_size(self, books: ServedBooks) -> int:
        return 1 if self.shape.depth > _LIGHT_LEVELS else books_per_slice(books, self.shape)

    def is_heavy(self, books: ServedBooks, subject: str) -> bool:
        return self.shape.depth > _LIGHT_LEVELS and books.state.table.count(subject) > _LIGHT_LEVELS

    def value(
        self, books: ServedBooks, subject: str, shown_book: ShownBook
    ) -> tuple[bytes, int, bool]:
        bids, asks = self.shape.sides(shown_book.levels, subject)
        levels = wire.levels(bids, pb.OrderbookSnapshot.BIDS_FIELD_NUMBER)
        levels += wire.levels(asks, pb.OrderbookSnapshot.ASKS_FIELD_NUMBER)
        return levels, books.sequence(subject), books.monitor.stale

    def encode(
        self,
        books: ServedBooks,
        subject: str,
        shown_book: ShownBook,
        value: tuple[bytes, int, bool],
    ) -> bytes:
        levels, _, is_stale = value
        rest = (shown_book.time_ns, books.epoch, is_stale)
        rest_field = pb.OrderbookSnapshot.BLOCK_TIME_NS_FIELD_NUMBER
        return _head(books, subject, shown_book) + levels + wire.integers(rest_field, *rest)


@dataclass(frozen=True)
class RpcBbo(LatestValue[tuple[Sides, Quality]]):
    """The gRPC channel that sends a book's best bid and offer when they or its quality change."""

    def encode_all(
        self, books: ServedBooks, subjects: list[str], *, early: bool
    ) -> dict[str, Latest]:
        if encoder := book_encoder(books, early=early):
            return encoder.bbo(subjects)
        return super().encode_all(books, subjects, early=early)

    def batch_size(self, books: ServedBooks) -> int:
        return books_per_slice(books, TOP)

    def value(
        self, books: ServedBooks, subject: str, shown_book: ShownBook
    ) -> tuple[Sides, Quality]:
        return TOP.sides(shown_book.levels, subject), books.quality(subject)

    def encode(
        self, books: ServedBooks, subject: str, shown_book: ShownBook, value: tuple[Sides, Quality]
    ) -> bytes:
        (bid, ask), _ = value
        return wire.as_item(
            _head(books, subject, shown_book, shown_book.time_ns)
            + wire.levels(bid, pb.Bbo.BID_FIELD_NUMBER)
            + wire.levels(ask, pb.Bbo.ASK_FIELD_NUMBER)
        )


@dataclass(frozen=True)
class RpcLevels(BookChanges):
    """The gRPC channel that sends all of a book's price levels, and then the levels that change."""

    async def snapshot(self, books: ServedBooks, subject: str) -> AsyncIterator[bytes]:
        sides = DepthShape(sys.maxsize).sides(books.state.table, subject)
        for payload in _level_updates(books, subject, books.shown_book(subject), sides, reset=True):
            yield payload

    def updates(self, books: ServedBooks, applied: AppliedBlock, coins: list[str]) -> Updates:
        if encoder := book_encoder(books):
            return encoder.levels(coins, applied.update.changes, books.delivery.batch_size)
        return super().updates(books, applied, coins)

    def closing(
        self, books: ServedBooks, applied: AppliedBlock, coin: str, sent: list[EarlyChange]
    ) -> Iterator[bytes]:
        places = touched_levels(applied.changes.get(coin, ())) | _early_places(sent)
        sides = levels_at(books.state.table, coin, places)
        return _level_updates(books, coin, books.shown_book(coin), sides)

    def provisional(
        self, books: ServedBooks, coin: str, shown_book: ShownBook, changes: list[EarlyChange]
    ) -> Iterator[bytes]:
        sides = levels_at(shown_book.levels, coin, _early_places(changes))
        return _level_updates(books, coin, shown_book, sides)


@dataclass(frozen=True)
class Deltas(BookChanges):
    """The gRPC channel that sends all of a book's orders, and then each change to an order."""

    async def snapshot(self, books: ServedBooks, subject: str) -> AsyncIterator[bytes]:
        for payload in _updates(books, subject, books.state.table.freeze(subject), {}, reset=True):
            yield payload

    def updates(self, books: ServedBooks, applied: AppliedBlock, coins: list[str]) -> Updates:
        def encode_unusual(change: Change) -> bytes:
            return wire.encode_changes([change], range(1), applied.endings)

        if encoder := book_encoder(books):
            update, batch_size = applied.update, books.delivery.batch_size
            return encoder.deltas(
                coins, update.changes, update.statuses, batch_size, encode_unusual
            )
        return super().updates(books, applied, coins)

    def closing(
        self, books: ServedBooks, applied: AppliedBlock, coin: str, sent: list[EarlyChange]
    ) -> Iterator[bytes]:
        """Encodes a coin's final update for a complete block.

        If a change that was sent early differs from the complete block, it encodes a snapshot
        instead.
        """
        changes = applied.changes.get(coin, ())
        if len(sent) > len(changes) or not all(map(_is_confirmed, sent, changes)):
            return _updates(books, coin, books.state.table.freeze(coin), {}, reset=True)
        return _updates(books, coin, changes, applied.endings, confirmed=len(sent))

    def provisional(
        self, books: ServedBooks, coin: str, shown_book: ShownBook, changes: list[EarlyChange]
    ) -> Iterator[bytes]:
        head = _update_head(books, coin, shown_book)
        for part, _, _ in parts(books, len(changes), False):
            encoded = wire.encode_early_changes(changes[part.start : part.stop])
            yield wire.as_item(head + _flags(reset=False, more=True) + encoded)


def _is_confirmed(early: EarlyChange, change: Change) -> bool:
    """Returns whether a change that was sent early matches the one in the complete block."""
    (kind, diff, sz), order = early, change.order
    before_oid = diff.before_oid if kind == ChangeKind.PLACE else None
    sent_early = (kind, diff.oid, diff.is_bid, diff.px, sz, before_oid)
    return sent_early == (
        change.kind,
        order.oid,
        order.is_bid,
        order.px,
        order.sz,
        change.before_oid,
    )


def _early_places(changes: list[EarlyChange]) -> set[tuple[int, bool]]:
    """Returns the price levels that early changes touch, as (price, is_bid) pairs."""
    return {(change.diff.px, bool(change.diff.is_bid)) for change in changes}


def _updates(
    books: ServedBooks,
    coin: str,
    items: Sequence[Change] | Sequence[Order],
    causes: dict[int, str],
    *,
    reset: bool = False,
    confirmed: int = 0,
) -> Iterator[bytes]:
    """Encodes a coin's changes, or a snapshot's orders, as `BookUpdate` payloads in batches.

    The first `confirmed` items were already sent early, and go into the message's `confirmed`
    field. `causes` gives, by oid, the status that ended an order. `reset` flags a snapshot.
    """
    head = _update_head(books, coin, books.shown_book(coin))
    head += wire.integers(pb.BookUpdate.CHECKSUM_FIELD_NUMBER, books.state.table.checksum(coin))
    for part, is_first, more in parts(books, len(items), reset):
        encoded = wire.encode_changes(items, range(max(part.start, confirmed), part.stop), causes)
        if part.start < confirmed:
            again = range(part.start, min(part.stop, confirmed))
            encoded += wire.encode_changes(items, again, causes, "confirmed")
        yield wire.as_item(head + _flags(reset=is_first, more=more) + encoded)


def _level_updates(
    books: ServedBooks, coin: str, shown_book: ShownBook, sides: Sides, *, reset: bool = False
) -> Iterator[bytes]:
    """Encodes a coin's price levels as `LevelUpdate` payloads in batches."""
    head, (bids, asks) = _update_head(books, coin, shown_book), sides
    if not shown_book.is_provisional:
        head += wire.integers(
            pb.LevelUpdate.CHECKSUM_FIELD_NUMBER, books.state.table.checksum(coin)
        )
    for part, is_first, more in parts(books, max(len(bids), len(asks)), reset):
        yield wire.as_item(
            head
            + _flags(reset=is_first, more=more or shown_book.is_provisional)
            + wire.levels(bids[part.start : part.stop], pb.LevelUpdate.BIDS_FIELD_NUMBER)
            + wire.levels(asks[part.start : part.stop], pb.LevelUpdate.ASKS_FIELD_NUMBER)
        )


def _head(books: ServedBooks, coin: str, shown_book: ShownBook, *following: int) -> bytes:
    """Encodes the fields that every message about a book begins with.

    They are the coin, market id, sequence, height and quality, and `provisional` if it is set.
    `following` holds the values of the integer fields that come after the quality.
    """
    numbers = (shown_book.sequence, shown_book.height, books.quality(coin), *following)
    head = wire.naming(coin, books.markets.id_of(coin))
    head += wire.integers(pb.Bbo.SEQUENCE_FIELD_NUMBER, *numbers)
    return head + wire.integers(_PROVISIONAL_FIELD, True) if shown_book.is_provisional else head


def _update_head(books: ServedBooks, coin: str, shown_book: ShownBook) -> bytes:
    """Encodes the leading fields of a `BookUpdate` or `LevelUpdate`, up to the receive time."""
    return _head(books, coin, shown_book, shown_book.time_ns, books.receive_ns)


def _flags(*, reset: bool, more: bool) -> bytes:
    """Encodes the `reset` and `more` fields of a `BookUpdate` or `LevelUpdate`."""
    return wire.integers(pb.BookUpdate.RESET_FIELD_NUMBER, reset, more)
