"""Shows books with the diffs of unfinished blocks applied, without changing the order table.

A block is "open" while the node is still writing it. Its diffs are "early changes", and a book with
those applied is an "open book".
"""

from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from hlingest.book.table import Bucket, ChangeKind, Level, Levels, OrderTable
from hlingest.node.batches import Diffs, PythonDiffs
from hlingest.node.convert import to_diff
from hlingest.node.events import Diff


class EarlyChange(NamedTuple):
    """A book change that is known from its diff alone, before the block is complete.

    For a removed order, `sz` is the size that it had when it was removed.
    """

    kind: ChangeKind
    diff: Diff
    sz: int


class OpenBooks(Levels, Protocol):
    """A view of the books with the diffs of unfinished blocks applied, compiled or in Python."""

    def take(
        self, height: int, time_ns: int, diffs: Diffs, start: int, coins: Container[str]
    ) -> set[str]:
        """Applies a block's diffs from index `start` on, and returns the coins that they change.

        Diffs of coins that are not in `coins` are skipped.
        """

    def changed_by(self, height: int) -> list[str]:
        """Returns the coins whose books are changed by unfinished blocks up to this height."""

    def progress(self, coin: str) -> tuple[int, int, int] | None:
        """Returns how many unfinished blocks change a book, and the last one's height and time.

        Returns None if no unfinished block changes the coin's book.
        """

    def changes_in(self, coin: str, height: int, start: int) -> list[EarlyChange]:
        """Returns the changes that the unfinished block at `height` makes to a coin's book.

        The first `start` changes are left out.
        """


@dataclass(slots=True)
class _OpenBlock:
    """The diffs read so far of an unfinished block, and how many of them have been applied."""

    time_ns: int
    diffs: Diffs
    taken: int = 0


class Overlay:
    """Holds the diffs of unfinished blocks, and shows chosen coins' books with them applied."""

    def __init__(self, new_books: Callable[[], OpenBooks]) -> None:
        self.books = new_books()
        self.blocks: dict[int, _OpenBlock] = {}  # by height
        self._new_books = new_books
        self._coins: Container[str] = ()

    def extend(self, height: int, time_ns: int, diffs: Diffs) -> set[str]:
        """Applies an unfinished block's new diffs, and returns the coins that they change.

        `diffs` holds all of the block's diffs so far, including those of earlier calls.
        """
        block = self.blocks.setdefault(height, _OpenBlock(time_ns, diffs))
        if len(diffs) < block.taken:  # the node is rewriting the block, and will catch up
            return set()
        block.diffs = diffs
        return self._take(height, block)

    def follow(self, coins: Container[str]) -> None:
        """Chooses the coins whose books show the diffs of unfinished blocks, and rebuilds them."""
        self._coins = coins
        self.close(0)

    def close(self, height: int) -> list[str]:
        """Drops the blocks up to `height`, now complete, and returns the coins that they changed.

        The order table holds those blocks by now. Later blocks are applied again on top of it.
        """
        closed, self.books = self.books.changed_by(height), self._new_books()
        self.blocks = {each: block for each, block in self.blocks.items() if each > height}
        for each, block in self.blocks.items():
            block.taken = 0
            self._take(each, block)
        return closed

    def coins(self) -> list[str]:
        """Returns the coins whose books are changed by a block that is still being written."""
        return self.books.changed_by(max(self.blocks)) if self.blocks else []

    def _take(self, height: int, block: _OpenBlock) -> set[str]:
        start, block.taken = block.taken, len(block.diffs)
        return self.books.take(height, block.time_ns, block.diffs, start, self._coins)


@dataclass(slots=True)
class _OpenBook:
    """The changes that unfinished blocks make to one coin's book."""

    height: int = 0  # of its last change
    time_ns: int = 0
    changes: dict[int, list[EarlyChange]] = field(default_factory=dict)  # by height
    sizes: dict[int, int] = field(default_factory=dict)  # by oid
    # Indexed by is_bid, then by price: the size and the number of orders gained.
    gains: tuple[dict[int, list[int]], ...] = field(default_factory=lambda: ({}, {}))
    is_halted: bool = False  # set at an unexpected diff, which must wait for the complete block


class PythonOpenBooks:
    """The Python engine's view of the books with the diffs of unfinished blocks applied."""

    def __init__(self, table: OrderTable) -> None:
        self._books: dict[str, _OpenBook] = {}
        self._table = table

    def take(
        self, height: int, time_ns: int, diffs: Diffs, start: int, coins: Container[str]
    ) -> set[str]:
        assert isinstance(diffs, PythonDiffs)
        changed = set()
        for diff in (to_diff(each) for each in diffs.events[start:] if each["coin"] in coins):
            if (book := self._books.get(diff.coin)) is None:
                book = self._books[diff.coin] = _OpenBook()
            if not book.is_halted and (change := self._apply(book, diff)):
                book.changes.setdefault(height, []).append(change)
                book.height, book.time_ns = height, time_ns
                changed.add(diff.coin)
        return changed

    def changed_by(self, height: int) -> list[str]:
        books = self._books.items()
        return [coin for coin, book in books if book.changes and min(book.changes) <= height]

    def progress(self, coin: str) -> tuple[int, int, int] | None:
        book = self._books.get(coin)
        return (len(book.changes), book.height, book.time_ns) if book and book.changes else None

    def changes_in(self, coin: str, height: int, start: int) -> list[EarlyChange]:
        return self._books[coin].changes.get(height, [])[start:] if coin in self._books else []

    def levels(
        self, coin: str, is_bid: bool, depth: int, bucket: Bucket | None = None
    ) -> list[Level]:
        gains = self._books[coin].gains[is_bid] if coin in self._books else {}
        levels = self._table.levels(coin, is_bid, depth, bucket)
        if not gains or (
            len(levels) == depth and not bucket and _lie_beyond(gains, levels[-1][0], is_bid)
        ):
            return levels
        levels = self._table.levels(coin, is_bid, depth + len(gains), bucket)
        by_px = {level[0]: level for level in levels}
        for exact_px, (more_sz, more_orders) in gains.items():
            px = bucket(exact_px) if bucket else exact_px
            _, sz, orders = by_px.get(px, (px, 0, 0))
            by_px[px] = (px, sz + more_sz, orders + more_orders)
        return sorted([each for each in by_px.values() if each[2] > 0], reverse=is_bid)[:depth]

    def level(self, coin: str, is_bid: bool, px: int) -> Level:
        _, sz, orders = self._table.level(coin, is_bid, px)
        gains = self._books[coin].gains[is_bid] if coin in self._books else {}
        more_sz, more_orders = gains.get(px, (0, 0))
        return px, sz + more_sz, orders + more_orders

    def _apply(self, book: _OpenBook, diff: Diff) -> EarlyChange | None:
        """Applies a diff of an unfinished block to a coin's open book, and returns the change.

        Returns None if the diff changes nothing. It also returns None for a diff that contradicts
        the book or lacks a side, and the coin then gets no more early changes until the block is
        complete.
        """
        kind, coin, oid, _, is_bid, px, sz, _, before_oid, _ = diff
        old_sz = self._size(book, coin, oid)
        if (old_sz or 0) == sz or (old_sz is None and kind != "new"):
            return None  # a doubled line, the remove of a filled order, or a partial book
        is_odd = old_sz is not None if kind == "new" else not old_sz
        if is_odd or is_bid is None or (before_oid and not self._size(book, coin, before_oid)):
            book.is_halted = True
            return None
        book.sizes[oid] = sz
        gain = book.gains[is_bid].setdefault(px, [0, 0])
        gain[0] += sz - (old_sz or 0)
        gain[1] += bool(sz) - bool(old_sz)
        if not sz:
            return EarlyChange(ChangeKind.REMOVE, diff, old_sz or 0)
        return EarlyChange(ChangeKind.RESIZE if old_sz else ChangeKind.PLACE, diff, sz)

    def _size(self, book: _OpenBook, coin: str, oid: int) -> int | None:
        return book.sizes[oid] if oid in book.sizes else self._table.size_of(coin, oid)


def _lie_beyond(prices: Iterable[int], px: int, is_bid: bool) -> bool:
    """Returns whether all the prices are worse than `px`: lower for bids, higher for asks."""
    return max(prices) < px if is_bid else min(prices) > px
