"""Books from the stream. Each update names the height of the one before, and has a checksum."""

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
_MARK_WAIT_S = 2


@dataclass
class _Coin:
    book: Book
    sequence: int = 0  # of the last message read
    last_id: MessageId = MessageId(0)  # noqa: RUF009
    whole_at: int | None = None  # the height at which the book is in step with the stream
    parts: list[pb.BookUpdate] = field(default_factory=list)
    has_news: bool = False
    is_shown: bool = False
    show_by: float = 0
    least_height: int = 0  # it has been shown at this height, before the broker lost messages


class BookHandler:
    def __init__(self, coins: Sequence[str]) -> None:
        self._wanted = {subject_of("deltas", coin): coin for coin in coins}
        self._coins: dict[str, _Coin] = {}  # by subject
        self._read_to: dict[str, int] = {}  # by the subject that is asked for
        self._current: set[str] = set()  # those of them that have been read to their end
        self._covers: list[tuple[frozenset[str], frozenset[str]]] = []
        self._look_at = 0.0
        self._stream = ""

    async def starts(self, client: Client, info: StreamInfo) -> dict[str, int]:
        stream = client.jetstream(timeout=TIMEOUT_S)
        kept = range(info.state.first_seq - 1, info.state.last_seq + 1)
        is_same, self._stream = self._stream == identity(info), identity(info)
        if is_same and self._read_to and all(each in kept for each in self._read_to.values()):
            return {subject: sequence + 1 for subject, sequence in self._read_to.items()}
        coins = list(self._wanted.values()) or await stored_coins(stream, "deltas")
        coins = list(dict.fromkeys(coins + [coin.book.coin for coin in self._coins.values()]))
        begins = {}
        subjects = [subject_of("deltas", coin) for coin in coins]
        lasts = await last_messages(stream, subjects)
        for coin, subject, last in zip(coins, subjects, lasts, strict=True):
            snapshot_at = int((last.headers or {})[SNAPSHOT]) or last.seq if last else None
            begins[subject] = (snapshot_at or info.state.last_seq + 1) - 1
            old = self._coins.get(subject) or _Coin(Book(coin))
            least_height = old.least_height if is_same else 0
            self._coins[subject] = _Coin(old.book, begins[subject], least_height=least_height)
        self._read_to = (
            begins if self._wanted else {_ALL: min([*begins.values(), info.state.last_seq])}
        )
        return {subject: sequence + 1 for subject, sequence in self._read_to.items()}

    def on_message(self, message: Msg, sequence: int) -> Iterator[Book]:
        subject = message.subject
        self._read_to[asked := subject if self._wanted else _ALL] = sequence
        message_id = MessageId.of_header((message.headers or {})[ID])
        coin = self._coins.get(subject)
        if coin and (sequence <= coin.sequence or message_id <= coin.last_id):
            return
        [update] = pb.SubscribeDeltasResponse.FromString(message.data).updates
        coin = coin or self._coins.setdefault(subject, _Coin(Book(update.coin)))
        if not message_id.part:
            coin.parts = [update]
        elif coin.parts and message_id == coin.last_id._replace(part=coin.last_id.part + 1):
            coin.parts.append(update)
        else:
            coin.parts = []
        coin.sequence, coin.last_id = sequence, message_id
        if coin.parts and not update.more:
            _apply(coin)
        if asked in self._current:
            yield from self._news([coin])

    def on_end(self, subject: str, sequence: int = 0) -> Iterator[Book]:
        if subject not in self._current:
            self._current.add(subject)
            for coin in self._of_current():  # one without a snapshot is shown too, as stale
                coin.has_news |= not coin.is_shown
                coin.show_by = coin.show_by or time.monotonic() + _MARK_WAIT_S
            yield from self._news(self._of_current())

    def on_marks(self, alive: list[pb.PublisherMark]) -> Iterator[Book]:
        covers = [
            (frozenset(each.coins), frozenset(each.lacking))
            for each in alive
            if each.height and not each.stale
        ]
        has_changed, self._covers = covers != self._covers, covers
        if has_changed or time.monotonic() > self._look_at:
            self._look_at = time.monotonic() + 1
            yield from self._news(self._of_current())

    def on_disconnect(self) -> Iterator[Book]:
        coins, self._covers = self._of_current(), []
        self._current.clear()
        return self._news(coins)

    def rewind(self, sequence: int, *, is_loss: bool) -> None:
        if is_loss:  # what is stored anew may differ, so each book begins at its snapshot again
            self._read_to.clear()
            for coin in self._coins.values():
                coin.least_height = max(coin.least_height, coin.book.height)
        self._read_to = {subject: min(each, sequence) for subject, each in self._read_to.items()}

    def _of_current(self) -> list[_Coin]:
        return [coin for subject, coin in self._coins.items() if self._current & {subject, _ALL}]

    def _news(self, coins: list[_Coin]) -> Iterator[Book]:
        for coin in coins:
            book = coin.book
            is_covered = any(
                (not some or book.coin in some) and book.coin not in lacking
                for some, lacking in self._covers
            )
            is_stale = coin.whole_at is None or not is_covered
            # A snapshot is stored a moment before the mark that vouches for it.
            is_premature = is_stale and not coin.is_shown and time.monotonic() < coin.show_by
            is_premature |= max(book.height, coin.whole_at or 0) < coin.least_height
            if (coin.has_news or book.stale != is_stale) and not is_premature:
                book.stale, coin.has_news, coin.is_shown = is_stale, False, True
                yield book


def _apply(coin: _Coin) -> None:
    parts, coin.parts, book = coin.parts, [], coin.book
    first = parts[0]
    follows = coin.whole_at is not None and first.previous_height <= coin.whole_at
    if follows and first.reset and first.previous_height and book._equals(parts):
        coin.whole_at = first.height  # it is this book again
        return
    if first.reset or follows:
        is_sound = book._apply(parts)
        coin.show_by = coin.show_by or time.monotonic() + _MARK_WAIT_S
        coin.whole_at = first.height if is_sound and book.quality == "exact" else None
        book.quality, coin.has_news = book.quality if is_sound else "damaged", True
    elif coin.whole_at is not None:
        coin.whole_at, book.quality, coin.has_news = None, "damaged", True
