"""The WebSocket channels for books, trades and a user's orders, which need no history.

Each payload that these channels produce is one whole WebSocket message.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import AsyncIterator, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import ClassVar, TypeVar

from hlingest.book.depth import TOP, DepthShape
from hlingest.book.families import ChildOids
from hlingest.engine.events import StatusBlock
from hlingest.engine.fills import Fills
from hlingest.engine.misc_events import MiscBlock
from hlingest.events.index.queries import FillKind
from hlingest.node.cursor import Cursor
from hlingest.node.events import Order, is_rejection
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.schema import ValidFill
from hlingest.serve.api import node_json, shapes
from hlingest.serve.api.frames import LongMessage, frame
from hlingest.serve.book_encoder import book_encoder, books_per_slice
from hlingest.serve.delivery.changes import ChangesChannel
from hlingest.serve.delivery.events import EncodedEvent, EventChannel
from hlingest.serve.delivery.latest import Latest, LatestValue
from hlingest.serve.delivery.topic import AppliedBlock, SubjectPayload
from hlingest.serve.served_books import ServedBooks, ShownBook
from hlingest.serve.users import fills_of, statuses_of

T = TypeVar("T")

_SLICE_ORDERS = 500  # encoded before others get a turn
_L4_UPDATES = (
    b'{"channel":"l4Book","data":{"Updates":'
    b'{"time":%d,"height":%d,"order_statuses":[%b],"book_diffs":[%b]}}}'
)


def grouped_by_subject(items: Iterable[tuple[str, T]]) -> dict[str, list[T]]:
    """Groups (subject, item) pairs into a list of items for each subject, keeping their order."""
    groups = defaultdict(list)
    for subject, item in items:
        groups[subject].append(item)
    return groups


@dataclass(frozen=True)
class L2Book(LatestValue[bytes | str]):
    """The `l2Book` channel, which sends a coin's price levels whenever they change.

    Its value is the encoded levels as bytes, or a string that says why they are withheld.
    """

    name: ClassVar[bytes] = b"l2Book"

    shape: DepthShape
    is_fast: bool = False

    def encode_all(
        self, books: ServedBooks, subjects: list[str], *, early: bool
    ) -> dict[str, Latest]:
        encoder = book_encoder(books, early=early)
        if not encoder or books.why_withheld():
            return super().encode_all(books, subjects, early=early)
        found = encoder.socket_books(
            subjects, self.name, self.shape, self._ending, books.state.resume_ns
        )
        withheld = list(filter(books.why_withheld, books.state.qualities.single.keys() & found))
        if withheld:
            return found | super().encode_all(books, withheld, early=early)
        return found

    def batch_size(self, books: ServedBooks) -> int:
        return books_per_slice(books, self.shape)

    @property
    def _ending(self) -> bytes:
        return b',"fast":true' if self.is_fast else b""

    def value(self, books: ServedBooks, subject: str, shown_book: ShownBook) -> bytes | str:
        return books.why_withheld(subject) or shapes.l2_levels(subject, shown_book, self.shape)

    def encode(
        self, books: ServedBooks, subject: str, shown_book: ShownBook, value: bytes | str
    ) -> bytes:
        if isinstance(value, str):
            return frame("error", value)
        return b'{"channel":"%b","data":%b}' % (
            self.name,
            shapes.book(books, subject, shown_book, value + self._ending),
        )


@dataclass(frozen=True)
class SocketBbo(L2Book):
    """The `bbo` channel, which sends a coin's best bid and ask whenever they change."""

    name = b"bbo"

    shape: DepthShape = TOP

    def value(self, books: ServedBooks, subject: str, shown_book: ShownBook) -> bytes | str:
        return books.why_withheld(subject) or shapes.bbo_levels(subject, shown_book)


@dataclass(frozen=True)
class AllMids(LatestValue[int | str]):
    """The `allMids` channel, which sends every coin's mid price whenever any book changes.

    It has a single subject, the empty string.
    """

    by_coin = False

    dex: str | None

    def value(self, books: ServedBooks, subject: str, shown_book: ShownBook) -> int | str:
        return books.why_withheld() or books.sequences.total()

    def encode(
        self, books: ServedBooks, subject: str, shown_book: ShownBook, value: int | str
    ) -> bytes:
        if cause := books.why_withheld():
            return frame("error", cause)
        named = {"dex": self.dex} if self.dex else {}
        return frame("allMids", {**named, "mids": shapes.all_mids(books, self.dex)})


@dataclass(frozen=True)
class SocketEvents(EventChannel):
    """The base of WebSocket channels that send events, and report a gap as an error message.

    A message may hold all of a block's events for its coin or user, since WebSocket clients never
    resume from the middle of a block.
    """

    def on_gap(self, gap: Gap, cursors: Mapping[Stream, Cursor]) -> bytes:
        return frame("error", gap.notice())


@dataclass(frozen=True)
class SocketTrades(SocketEvents):
    """The `trades` channel, which sends each block's trades in a coin."""

    needs = Stream.FILLS

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        trades = (
            (trade.coin, trade.public())
            for index, trade in block.trades.items()
            if index > after and trade.coin in subjects
        )
        for coin, each in grouped_by_subject(trades).items():
            yield coin, block.last_index, frame("trades", each)


@dataclass(frozen=True)
class OrderUpdates(SocketEvents):
    """The `orderUpdates` channel, which sends each block's status changes of a user's orders."""

    by_coin = False

    def on_statuses(
        self, block: StatusBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        statuses = statuses_of(block, subjects, after)
        updates = ((user, shapes.order_update(status)) for user, _, status in statuses)
        for user, each in grouped_by_subject(updates).items():
            yield user, block.last_index, frame("orderUpdates", each)


@dataclass(frozen=True)
class UserEvents(SocketEvents):
    """The `userEvents` channel: a user's fills, funding, and orders that the exchange cancelled.

    Those are the user events that the node's files show.
    """

    by_coin = False
    needs = Stream.FILLS

    kind: FillKind  # which fills are sent as `fills`; the others come as `twapSliceFills`

    @property
    def streams(self) -> tuple[Stream, ...]:
        return Stream.STATUSES, Stream.FILLS, Stream.MISC_EVENTS

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for user, each in fills_by_user(block, subjects, after, FillKind.ALL).items():
            if fills := list(filter(self.kind.has, each)):
                yield user, block.last_index, frame("user", {"fills": fills})
            if slices := [fill for fill in each if not self.kind.has(fill)]:
                listed = list(map(shapes.twap_slice, slices))
                yield user, block.last_index, frame("user", {"twapSliceFills": listed})

    def on_statuses(
        self, block: StatusBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        cancels = (
            (user, {"coin": status.order.coin, "oid": status.order.oid})
            for user, _, status in statuses_of(block, subjects, after)
            if "Cancel" in status.name and not is_rejection(status.name)
        )
        for user, each in grouped_by_subject(cancels).items():
            yield user, block.last_index, frame("user", {"nonUserCancel": each})

    def on_misc_events(
        self, block: MiscBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for index, time_ms, payment in block.payments(after):
            if payment.user in subjects:
                data = {"funding": shapes.funding(time_ms, payment)}
                yield payment.user, index, frame("user", data)


def fills_by_user(
    block: Fills, users: Container[str], after: int, kind: FillKind
) -> dict[str, list[ValidFill]]:
    """Returns the given users' fills whose index in a block is above `after`, grouped by user.

    `kind` selects all fills, only TWAP slices, or all the others.
    """
    fills = fills_of(block, users, after)
    return grouped_by_subject((user, fill) for user, _, fill in fills if kind.has(fill))


@dataclass(frozen=True)
class L4Book(ChangesChannel):
    """The `l4Book` channel: a snapshot of a coin's orders, then each block's statuses and diffs."""

    needs = Stream.DIFFS

    def is_withheld(self, books: ServedBooks) -> bool:
        return books.monitor.lagging

    async def snapshot(self, books: ServedBooks, subject: str) -> AsyncIterator[bytes]:
        if error := _withheld(books, subject):
            yield error
            return
        # The 0 is a placeholder at which the message is split, to stream the orders in its place.
        head = {"coin": subject, "time": shapes.time_ms(books), "height": books.height, "levels": 0}
        before, _, after = frame("l4Book", {"Snapshot": head}).rpartition(b"0")
        message = LongMessage(before)
        frozen, children = books.state.table.freeze(subject), books.state.stops.families.freeze()
        message.rest = chain(_l4_levels(frozen, children), [after])
        yield message

    def on_block(
        self, books: ServedBooks, applied: AppliedBlock, subjects: Container[str]
    ) -> Iterator[SubjectPayload]:
        update = applied.update
        if update.lowered:
            for coin in applied.coins:
                is_lowered = coin in subjects and update.is_lowered(coin)
                if is_lowered and (error := _withheld(books, coin)):
                    yield coin, error
        statuses, diffs = (
            node_json.events(each, subjects) for each in (update.statuses, update.diffs)
        )
        for coin in statuses | diffs:
            if not books.why_withheld(coin):
                events = (statuses.get(coin, b""), diffs.get(coin, b""))
                yield coin, _L4_UPDATES % (shapes.time_ms(books), books.height, *events)


def _l4_levels(frozen: Sequence[Order], children: ChildOids) -> Iterator[bytes]:
    """Yields a book's orders as the JSON `[[bids],[asks]]`, a few hundred orders at a time."""
    bids = bisect_left(frozen, True, key=lambda order: not order.is_bid)
    for opening, first, end in ((b"[[", 0, bids), (b"],[", bids, len(frozen))):
        yield opening
        comma = b""
        for start in range(first, end, _SLICE_ORDERS):
            if some := node_json.orders(frozen, start, min(start + _SLICE_ORDERS, end), children):
                yield comma + some
                comma = b","
    yield b"]]"


def _withheld(books: ServedBooks, coin: str) -> bytes | None:
    """Returns an error message if a coin's book cannot be trusted, and otherwise None."""
    cause = books.why_withheld(coin)
    return frame("error", cause) if cause else None
