"""The interface of the compiled extension. `core.pyx` explains the terms that it uses."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeVar

from hlingest.book import overlay, placings, stop_table
from hlingest.book.depth import DepthShape
from hlingest.book.quality import Qualities
from hlingest.book.table import Change, Level, OrderTable
from hlingest.book.table import Changes as TableChanges
from hlingest.node import batches
from hlingest.node.events import Diff, Order, Status
from hlingest.node.schema import Fill

class Rules(Protocol):
    """The limits and validity checks that the compiled scanner calls back into Python for."""

    max_price: int
    max_size: int

    def allows(self, coin: str) -> bool | None: ...
    def second_ns(self, text: bytes) -> int: ...
    def unknown_note(self, place: str, key: str) -> str: ...
    def slow_note(self, field: bytes) -> str: ...

class Words:
    """A table that stores each recurring string, such as a coin or a status name, under a number.

    The batches, the scanner and the tables of one backend share one.
    """

def Statuses(words: Words, events: Iterable[Status] = ()) -> batches.Statuses: ...
def Diffs(words: Words, events: Iterable[Diff] = ()) -> batches.Diffs: ...
def Table(words: Words, max_markets: int) -> OrderTable: ...
def StopTable(words: Words) -> stop_table.StopTable: ...
def Placings(words: Words, most: int) -> placings.Placings: ...
def OpenBooks(table: OrderTable) -> overlay.OpenBooks: ...

class Store:
    """The compiled storage of orders, and the base class of `Table` and `StopTable`."""

    words: Words

class Fills:
    """A batch in which the scanner collects the fills that it reads."""

    def __init__(self, words: Words, keeps_all_coins: bool) -> None: ...
    def as_list(self) -> list[Fill]: ...

class Orders:
    """A compact list of copied orders, as a table's `freeze` and `take_changes` return it."""

def wire_changes(
    orders: Orders,
    start: int,
    stop: int,
    causes: dict[int, str],
    slowly: Callable[[Any], bytes],
    field: int,
) -> bytes:
    """Encodes `orders[start:stop]` as protobuf `OrderChange`s, in the repeated field `field`.

    The result equals that of `serve.rpc.wire.encode_changes`. `slowly` encodes an unusual item.
    """

_Record = TypeVar("_Record")

def split_updates(response: bytes, record: type[_Record]) -> tuple[bytes, list[_Record]]:
    """Splits an encoded `SubscribeDeltasResponse` into its book updates and its other fields.

    Returns the other fields' bytes, and each update as a `record` (`publish.updates.CoinUpdate`).
    """

def apply_changes(
    table: OrderTable, coin: str, changes: bytes, slowly: Callable[[str, bytes], None]
) -> bool:
    """Applies a `BookUpdate`'s encoded changes, and returns whether the best bid or ask changed.

    `slowly` applies an `OrderChange` that is unusual, or does not fit the book.
    """

class Scanner:
    """A fast parser of the node's JSON lines, which accepts only what it can prove valid."""

    def __init__(self, words: Words, rules: Rules) -> None: ...
    def lines(
        self,
        batch: batches.Statuses | batches.Diffs | Fills,
        validate: Callable[[bytes], tuple[object, str, list[str]] | None],
        data: bytes,
        start: int,
        end: int,
        enveloped: bool,
        one_line: bool,
        key: int,
    ) -> tuple[int, int, int, int, int, int, dict[int, int], list[str]] | str:
        """Parses consecutive lines of one block into `batch`, while it can prove them valid.

        `key` names the block by its height, or by its time where lines have no envelope. If it is
        negative, the block is that of the first line. `validate` gets each event that the scanner
        cannot parse, and returns it with its coin and the counters of its novelties.

        Returns the offset after the last line parsed, the key, the block time, the local time, the
        numbers of events filtered out and passed to `validate`, the positions of the filtered ones,
        and the counters of novelties. If no line is parsed, it returns the name of the `slow_field`
        counter that says why.
        """

    def entries(self, batch: batches.Statuses, data: bytes, start: int) -> tuple[int, list[str]]:
        """Parses consecutive orders of a snapshot into `batch`, each as an `open` status.

        Returns the offset after the last one parsed, and the counters of their novelties.
        """

_Latest = dict[str, tuple[object, bytes, int]]  # see `serve.delivery.latest.Latest`
_Updates = dict[str, tuple[bytes, ...]]

class BookEncoder:
    """Encodes one channel's messages for many coins' books in a single call.

    Given `open_books`, the messages include the changes of unfinished blocks, and are then
    provisional.
    """

    def __init__(
        self,
        table: OrderTable,
        open_books: overlay.OpenBooks | None,
        *,
        market_ids: dict[str, int],
        qualities: Qualities,
        sequences: Mapping[str, int],
        epoch: int,
        height: int,
        time_ns: int,
        receive_ns: int,
    ) -> None: ...
    def deltas(
        self,
        coins: list[str],
        changes: TableChanges,
        statuses: batches.Statuses,
        batch_size: int,
        slowly: Callable[[Change], bytes],
    ) -> _Updates:
        """Encodes each coin's order changes as protobuf `BookUpdate`s of `batch_size` at most.

        `slowly` encodes the change of an unusual order.
        """

    def levels(self, coins: list[str], changes: TableChanges, batch_size: int) -> _Updates:
        """Encodes each coin's changed price levels as protobuf, `batch_size` a side at most."""

    def bbo(self, coins: list[str]) -> _Latest:
        """Encodes each coin's best bid and ask as a protobuf message."""

    def snapshots(self, coins: list[str], shape: DepthShape, is_stale: bool) -> _Latest:
        """Encodes each coin's best price levels as protobuf, at the shape's depth and rounding."""

    def socket_books(
        self, coins: list[str], channel: bytes, shape: DepthShape, ending: bytes, snapshot_ns: int
    ) -> _Latest:
        """Encodes each coin's JSON message for the WebSocket channel `l2Book` or `bbo`.

        `snapshot_ns` is the time given to books that have had no block yet.
        """

def json_entries(
    orders: Orders, start: int, stop: int, slowly: Callable[[Any], bytes], as_objects: bool = False
) -> bytes:
    """Encodes `orders[start:stop]` as comma-separated JSON `[user, order]` pairs, for a snapshot.

    With `as_objects`, the user is a field of the order, and orders of size zero are left out.
    `slowly` encodes an unusual order.
    """

def json_events(
    batch: object, coins: Container[str], slowly: Callable[[Any], bytes]
) -> dict[str, bytes]:
    """Encodes a batch's statuses or diffs as comma-separated JSON objects, for each of `coins`."""

def json_levels(levels: list[Level]) -> bytes:
    """Encodes price levels as comma-separated JSON objects, without the enclosing brackets."""

def wire_levels(levels: list[Level], field: int) -> bytes:
    """Encodes price levels as protobuf `Level` messages, in the repeated field `field`."""

def wire_integers(first_field: int, *values: int) -> bytes:
    """Encodes integers as protobuf fields numbered from `first_field` on, leaving out zeros."""

class Batch:
    """A block's events stored as C structs, and the base class of `Statuses` and `Diffs`."""

class Changes(Orders):
    """A compact list of visible book changes, as a table's `take_changes` returns it."""

    def places(self) -> set[tuple[int, bool]]:
        """Returns the (price, is_bid) pair of each price level that these changes touch."""

class ChangeColumns:
    """Collects book changes and turns them into Arrow column buffers, for the backfill."""

    def add(self, changes: TableChanges, statuses: batches.Statuses) -> None:
        """Adds a row for each of a block's changes. The statuses give each removal's cause."""

    def add_orders(self, orders: Sequence[Order]) -> None:
        """Adds a row for each order in a copy of a book, as if the order had just been placed."""

    def take(self) -> dict[str, tuple[bytes | None, bytes]]:
        """Returns the collected rows as Arrow buffers by column name, and forgets them.

        Each column is a pair: its offsets (None unless it holds text) and its data. The rows are
        sorted by coin, and the column `row` gives each one's position before the sort.
        """

class ShardSplitter:
    """Splits batches of events by coin into shards that can be sent to other processes.

    It implements `backend.reference.ShardSplitter`.
    """

    def __init__(
        self, words: Words, shard_of: Callable[[str], int], shards: int, for_books_only: bool
    ) -> None: ...
    def split(self, batch: batches.Statuses | batches.Diffs) -> Sequence[object]: ...
    def texts(self) -> list[str]: ...

class Unpacker:
    """Rebuilds batches of events from the shards that a `ShardSplitter` made in another process."""

    def __init__(self, words: Words, texts: list[str]) -> None: ...
    def unpack(
        self,
        kind: Callable[[Words], batches.B],
        records: bytes,
        details: bytes,
        whole: dict[int, Any],
    ) -> batches.B: ...
