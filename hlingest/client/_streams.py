"""The interface of a subscription that outlives its connections, and the subscription to books.

There is no I/O here, so the blocking and the asyncio client share this code.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol, TypeVar

from google.protobuf.message import Message

from hlingest.client._book import Book
from hlingest.client._coverage import Need
from hlingest.client._failover import Subscription
from hlingest.node.cursor import Cursor
from hlingest.v1 import orderbook_pb2 as pb

M_contra = TypeVar("M_contra", contravariant=True)
T_co = TypeVar("T_co", covariant=True)


class OutOfStepError(Exception):
    """The error for a local book that no longer matches the daemon's.

    An update was missed or invalid, or the checksums differ, so the client must subscribe again.
    """


class ClientStream(Subscription, Protocol[M_contra, T_co]):
    """A subscription that turns gRPC messages into items, and can resume on a new connection."""

    call: str  # the name of the gRPC method
    is_troubled: (
        bool  # the last message showed staleness or damage, so another daemon may be better
    )

    def request(self) -> Message:
        """Returns the gRPC request that starts or resumes the subscription on a new connection."""

    def on_message(self, message: M_contra) -> Iterator[T_co]:
        """Updates the subscription from one gRPC response, and yields the items for the user."""

    def on_disconnect(self) -> Iterator[T_co]:
        """Tells the subscription that its connection is lost, and yields any books now stale."""


class BookStream:
    """A subscription to deltas that keeps local books, and checks their sequences and checksums."""

    call = "SubscribeDeltas"

    def __init__(self, coins: Sequence[str], early: bool) -> None:
        self._early = early
        self._coins = coins
        self.is_troubled = False
        self._newest = (0, 0)  # the height and the time of the newest update, from any daemon
        self._is_behind = False  # the present daemon has not reached `_newest` yet
        self._books: dict[str, Book] = {}
        self._epoch = 0
        self._is_new_epoch = False
        self._sequences: dict[str, int] = {}  # of the books that are in step with this epoch
        self._parts: dict[str, list[pb.BookUpdate]] = {}  # by coin, of an unfinished update
        self._message_count = 0

    def need(self) -> Need:
        return Need(coins=frozenset(self._coins))

    def skip_to(self, cursor: Cursor) -> None:
        """Does nothing, since books have no cursor."""

    def request(self) -> Message:
        self._message_count = 0
        self._parts.clear()
        # A request for all coins names every book that we hold, or the daemon could not know which
        # of them have to be emptied.
        unsure = {} if self._coins else dict.fromkeys(self._books, 0)
        for coin in [coin for coin, book in self._books.items() if book.provisional]:
            self._sequences.pop(coin, None)  # or the part that the book holds would come again
        resume = pb.Resume(epoch=self._epoch, sequences=unsure | self._sequences)
        return pb.SubscribeDeltasRequest(coins=self._coins, resume=resume, early=self._early)

    def on_message(self, message: pb.SubscribeDeltasResponse) -> Iterator[Book]:
        self._message_count += 1
        self.is_troubled = False
        if message.sequence != self._message_count:
            raise OutOfStepError
        if message.epoch != self._epoch:
            self._epoch, self._is_new_epoch = message.epoch, True
            self._sequences.clear()
            self._parts.clear()
            yield from self.on_disconnect()
        if message.HasField("heartbeat"):
            heartbeat = message.heartbeat
            self._is_behind &= heartbeat.height < self._newest[0]
            is_stale = heartbeat.stale or heartbeat.paused or self._is_behind
            self.is_troubled = is_stale or heartbeat.quality == pb.QUALITY_DAMAGED
            yield from self._set_staleness(stale=is_stale)
        for update in message.updates:
            if update.reset:
                self._parts[update.coin] = []
            self._parts.setdefault(update.coin, []).append(update)
            if update.provisional or not update.more:
                yield from self._on_update(self._parts.pop(update.coin))

    def on_disconnect(self) -> Iterator[Book]:
        return self._set_staleness(stale=True)

    def _on_update(self, parts: list[pb.BookUpdate]) -> Iterator[Book]:
        """Applies the messages of one coin's update, and yields the coin's book.

        While a daemon that has taken over is behind what the user has seen, the book is made stale
        instead, and is not yielded.
        """
        last, was_behind = parts[-1], self._is_behind
        book = self._apply(parts)
        self.is_troubled |= last.quality == pb.QUALITY_DAMAGED
        # No book goes back in time when another daemon takes over.
        height, time_ns = self._newest
        is_older = last.height < height and last.block_time_ns < time_ns
        self._is_behind = is_older and (was_behind or self._is_new_epoch)
        self._is_new_epoch = False
        if self._is_behind:
            book.stale = True
            return
        if not (is_older or last.provisional):
            self._newest = (last.height, last.block_time_ns)
        yield book
        if was_behind:
            yield from self._set_staleness(stale=False)

    def _set_staleness(self, *, stale: bool) -> Iterator[Book]:
        """Sets `stale` on all books, and returns those for which it has changed.

        A book that is not in step with the daemon's present epoch stays stale in any case.
        """
        changed = [
            book
            for coin, book in self._books.items()
            if book.stale != (stale or coin not in self._sequences)
        ]
        for book in changed:
            book.stale = not book.stale
        return iter(changed)

    def _apply(self, parts: list[pb.BookUpdate]) -> Book:
        """Applies the messages of one coin's update, and returns the coin's book.

        If the sequence, a change or the checksum does not fit, this labels the book damaged and
        raises `OutOfStepError`.
        """
        coin, sequence = parts[0].coin, parts[0].sequence
        if coin not in self._books:
            self._books[coin] = Book(coin)
        book = self._books[coin]
        follows = self._sequences.pop(coin, None) == sequence - 1
        if not ((parts[0].reset or follows) and book._apply(parts)):
            book.quality, book.stale = "damaged", False  # so that the disconnect yields it
            raise OutOfStepError
        # The rest of a provisional update will come with the same sequence.
        self._sequences[coin] = sequence - 1 if book.provisional else sequence
        book.stale = False
        return book
