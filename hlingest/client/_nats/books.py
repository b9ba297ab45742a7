"""Builds the client's books from the deltas in the NATS stream.

Each update names the height of the one before and has a checksum, so a lost one is noticed.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.api import StreamInfo

from hlingest.bus.connection import TIMEOUT_S
from hlingest.bus.layout import ID, SNAPSHOT, MessageId, subject_of
from hlingest.bus.stream import identity, last_messages, stored_coins
from hlingest.client._book import Book
from hlingest.v1 import orderbook_pb2 as pb

_ALL = "hlingest.deltas.*"
_REPORT_WAIT_S = 2


@dataclass
class _CoinState:
    """One coin's book, with how far its messages have been read and what the user has seen."""

    book: Book
    sequence: int = 0  # of the last message read
    last_id: MessageId = MessageId(0)  # noqa: RUF009
    whole_at: int | None = None  # the height at which the book is in step with the stream
    parts: list[pb.BookUpdate] = field(default_factory=list)
    needs_yield: bool = False
    is_shown: bool = False  # the book has been yielded at least once
    show_by: float = 0  # when to stop waiting for a progress report, and yield the book as stale
    least_height: int = 0  # the book was yielded at this height before the broker lost messages


class BookHandler:
    """A `MessageHandler` that keeps books from NATS messages, and yields those that change.

    A book is yielded only once its subject has been read to the end. It is stale unless a live
    publisher's progress report covers its coin.
    """

    def __init__(self, coins: Sequence[str]) -> None:
        self._wanted = {subject_of("deltas", coin): coin for coin in coins}
        self._coins: dict[str, _CoinState] = {}  # by subject
        self._read_to: dict[str, int] = {}  # by the subject that is asked for
        self._caught_up: set[str] = set()  # those subjects that have been read to their end
        # For each healthy publisher, its coins (empty for all) and those that it is not storing.
        self._coverage: list[tuple[frozenset[str], frozenset[str]]] = []
        self._next_check_at = 0.0
        self._stream = ""

    async def starts(self, client: Client, info: StreamInfo) -> dict[str, int]:
        """Returns the subjects to read, each with the stream sequence at which to begin.

        Reading resumes where it left off if the stream still has that sequence. Otherwise each
        coin's reading state is reset, and it begins at its last snapshot.
        """
        stream = client.jetstream(timeout=TIMEOUT_S)
        kept = range(info.state.first_seq - 1, info.state.last_seq + 1)
        is_same = self._stream == identity(info)
        self._stream = identity(info)
        if is_same and self._read_to and all(each in kept for each in self._read_to.values()):
            return {subject: sequence + 1 for subject, sequence in self._read_to.items()}
        coins = list(self._wanted.values()) or await stored_coins(stream, "deltas")
        coins = list(dict.fromkeys(coins + [coin.book.coin for coin in self._coins.values()]))
        begins = {}
        subjects = [subject_of("deltas", coin) for coin in coins]
        lasts = await last_messages(stream, subjects)
        for coin, subject, last in zip(coins, subjects, lasts, strict=True):
            snapshot_at: int | None = None
            if last:
                snapshot_at = int((last.headers or {})[SNAPSHOT]) or last.seq
            begins[subject] = (snapshot_at or info.state.last_seq + 1) - 1
            old = self._coins.get(subject) or _CoinState(Book(coin))
            least_height = old.least_height if is_same else 0
            self._coins[subject] = _CoinState(old.book, begins[subject], least_height=least_height)
        self._read_to = (
            begins if self._wanted else {_ALL: min([*begins.values(), info.state.last_seq])}
        )
        return {subject: sequence + 1 for subject, sequence in self._read_to.items()}

    def on_message(self, message: Msg, sequence: int) -> Iterator[Book]:
        subject = message.subject
        asked = subject if self._wanted else _ALL
        self._read_to[asked] = sequence
        message_id = MessageId.of_header((message.headers or {})[ID])
        coin = self._coins.get(subject)
        if coin and (sequence <= coin.sequence or message_id <= coin.last_id):
            return
        [update] = pb.SubscribeDeltasResponse.FromString(message.data).updates
        coin = coin or self._coins.setdefault(subject, _CoinState(Book(update.coin)))
        if not message_id.part:
            coin.parts = [update]
        elif coin.parts and message_id == coin.last_id._replace(part=coin.last_id.part + 1):
            coin.parts.append(update)
        else:
            coin.parts = []
        coin.sequence, coin.last_id = sequence, message_id
        if coin.parts and not update.more:
            _apply(coin)
        if asked in self._caught_up:
            yield from self._books_to_yield([coin])

    def on_end(self, subject: str, sequence: int = 0) -> Iterator[Book]:
        if subject not in self._caught_up:
            self._caught_up.add(subject)
            for coin in self._caught_up_coins():  # a coin with no snapshot is yielded too, as stale
                coin.needs_yield |= not coin.is_shown
                coin.show_by = coin.show_by or time.monotonic() + _REPORT_WAIT_S
            yield from self._books_to_yield(self._caught_up_coins())

    def on_reports(self, alive: list[pb.PublisherMark]) -> Iterator[Book]:
        covers = [
            (frozenset(each.coins), frozenset(each.lacking))
            for each in alive
            if each.height and not each.stale
        ]
        has_changed, self._coverage = covers != self._coverage, covers
        if has_changed or time.monotonic() > self._next_check_at:
            self._next_check_at = time.monotonic() + 1
            yield from self._books_to_yield(self._caught_up_coins())

    def on_disconnect(self) -> Iterator[Book]:
        coins, self._coverage = self._caught_up_coins(), []
        self._caught_up.clear()
        return self._books_to_yield(coins)

    def rewind(self, sequence: int, *, is_loss: bool) -> None:
        if is_loss:  # what is stored anew may differ, so each book begins at its snapshot again
            self._read_to.clear()
            for coin in self._coins.values():
                coin.least_height = max(coin.least_height, coin.book.height)
        self._read_to = {subject: min(each, sequence) for subject, each in self._read_to.items()}

    def _caught_up_coins(self) -> list[_CoinState]:
        """Returns the coins whose subjects have been read to their end."""
        return [coin for subject, coin in self._coins.items() if self._caught_up & {subject, _ALL}]

    def _books_to_yield(self, coins: list[_CoinState]) -> Iterator[Book]:
        """Updates each book's staleness, and yields the books that changed since last yielded."""
        for coin in coins:
            book = coin.book
            is_covered = any(
                (not some or book.coin in some) and book.coin not in lacking
                for some, lacking in self._coverage
            )
            is_stale = coin.whole_at is None or not is_covered
            # A snapshot is stored a moment before the progress report that vouches for it.
            is_premature = is_stale and not coin.is_shown and time.monotonic() < coin.show_by
            is_premature |= max(book.height, coin.whole_at or 0) < coin.least_height
            if (coin.needs_yield or book.stale != is_stale) and not is_premature:
                book.stale, coin.needs_yield, coin.is_shown = is_stale, False, True
                yield book


def _apply(coin: _CoinState) -> None:
    """Applies the messages that make up one update or snapshot of a coin to its book.

    The book is labelled damaged if an update was missed, a change is invalid, or the checksum
    differs.
    """
    parts, coin.parts, book = coin.parts, [], coin.book
    first = parts[0]
    follows = coin.whole_at is not None and first.previous_height <= coin.whole_at
    if follows and first.reset and first.previous_height and book._equals(parts):
        coin.whole_at = first.height  # the snapshot only repeats the book
        return
    if first.reset or follows:
        is_sound = book._apply(parts)
        coin.show_by = coin.show_by or time.monotonic() + _REPORT_WAIT_S
        coin.whole_at = first.height if is_sound and book.quality == "exact" else None
        if not is_sound:
            book.quality = "damaged"
        coin.needs_yield = True
    elif coin.whole_at is not None:
        coin.whole_at, book.quality, coin.needs_yield = None, "damaged", True
