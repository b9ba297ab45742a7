"""What a subscription remembers across connections. No I/O, so both clients share it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Protocol, TypeVar

from google.protobuf.message import Message

from hlingest.client._book import Book
from hlingest.v1 import orderbook_pb2 as pb

M_contra = TypeVar("M_contra", contravariant=True)
T_co = TypeVar("T_co", covariant=True)


class OutOfStepError(Exception):
    """A sequence or a checksum is wrong, and the stream has to be opened anew."""


class Stream(Protocol[M_contra, T_co]):
    call: str

    def request(self) -> Message:
        """For a new connection."""

    def on_message(self, message: M_contra) -> Iterator[T_co]: ...
    def on_disconnect(self) -> Iterator[T_co]: ...


class BookStream:
    call = "SubscribeDeltas"

    def __init__(self, coins: Sequence[str]) -> None:
        self._coins = coins
        self._books: dict[str, Book] = {}
        self._epoch = 0
        self._sequences: dict[str, int] = {}  # of the books that are in step with this epoch
        self._parts: dict[str, list[pb.BookUpdate]] = {}
        self._messages = 0

    def request(self) -> Message:
        self._messages = 0
        self._parts.clear()
        resume = pb.Resume(epoch=self._epoch, sequences=self._sequences)
        return pb.SubscribeDeltasRequest(coins=self._coins, resume=resume)

    def on_message(self, message: pb.SubscribeDeltasResponse) -> Iterator[Book]:
        self._messages += 1
        if message.sequence != self._messages:
            raise OutOfStepError
        if message.epoch != self._epoch:
            self._epoch = message.epoch
            self._sequences.clear()
            self._parts.clear()
            yield from self.on_disconnect()
        if message.HasField("heartbeat"):
            yield from self._mark(stale=message.heartbeat.stale or message.heartbeat.paused)
        for update in message.updates:
            if update.reset:
                self._parts[update.coin] = []
            self._parts.setdefault(update.coin, []).append(update)
            if not update.more:
                yield self._apply(self._parts.pop(update.coin))

    def on_disconnect(self) -> Iterator[Book]:
        return self._mark(stale=True)

    def _mark(self, *, stale: bool) -> Iterator[Book]:
        changed = [
            book
            for coin, book in self._books.items()
            if book.stale != (stale or coin not in self._sequences)
        ]
        for book in changed:
            book.stale = not book.stale
        return iter(changed)

    def _apply(self, parts: list[pb.BookUpdate]) -> Book:
        coin, sequence = parts[0].coin, parts[0].sequence
        if coin not in self._books:
            self._books[coin] = Book(coin)
        book = self._books[coin]
        follows = self._sequences.pop(coin, None) == sequence - 1
        if not ((parts[0].reset or follows) and book._apply(parts)):
            book.quality, book.stale = "damaged", False  # so that the disconnect yields it
            raise OutOfStepError
        self._sequences[coin], book.stale = sequence, False
        return book


@dataclass(frozen=True, kw_only=True)
class Trade:
    coin: str
    tid: int
    height: int
    time_ms: int
    px: Decimal
    sz: Decimal
    is_buy: bool  # the taker's side
    taker: str
    maker: str


class TradeStream:
    call = "SubscribeTrades"

    def __init__(self, coins: Sequence[str]) -> None:
        self._coins = coins

    def request(self) -> Message:
        return pb.SubscribeTradesRequest(coins=self._coins)

    def on_message(self, message: pb.SubscribeTradesResponse) -> Iterator[Trade]:
        for trade in message.trades:
            yield Trade(
                coin=trade.coin,
                tid=trade.tid,
                height=trade.height,
                time_ms=trade.time_ms,
                px=Decimal(trade.px),
                sz=Decimal(trade.sz),
                is_buy=trade.side == pb.SIDE_BID,
                taker=trade.taker_user,
                maker=trade.maker_user,
            )

    def on_disconnect(self) -> Iterator[Trade]:
        return iter(())
