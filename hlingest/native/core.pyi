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
    """What the scanner asks of Python, where validity is defined."""

    max_price: int
    max_size: int

    def allows(self, coin: str) -> bool | None: ...
    def second_ns(self, text: bytes) -> int: ...
    def unknown_note(self, place: str, key: str) -> str: ...
    def slow_note(self, field: bytes) -> str: ...

class Words:
    """Shared by the batches, the scanner and the tables of one backend."""

def Statuses(words: Words, events: Iterable[Status] = ()) -> batches.Statuses: ...
def Diffs(words: Words, events: Iterable[Diff] = ()) -> batches.Diffs: ...
def Table(words: Words, max_markets: int) -> OrderTable: ...
def StopTable(words: Words) -> stop_table.StopTable: ...
def Placings(words: Words, most: int) -> placings.Placings: ...
def OpenBooks(table: OrderTable) -> overlay.OpenBooks: ...

class Store:
    """What `Table` and `StopTable` give."""

    words: Words

class Fills:
    def __init__(self, words: Words, keeps_all_coins: bool) -> None: ...
    def as_list(self) -> list[Fill]: ...

class Orders:
    """What a table's `freeze` and `take_changes` give."""

def wire_changes(
    orders: Orders,
    start: int,
    stop: int,
    causes: dict[int, str],
    slowly: Callable[[Any], bytes],
    field: int,
) -> bytes:
    """As `serve.rpc.wire.encode_changes`. `slowly` encodes an unusual item."""

_Record = TypeVar("_Record")

def split_updates(response: bytes, record: type[_Record]) -> tuple[bytes, list[_Record]]:
    """Returns a deltas response without its updates, and those as `publish.updates.Update`s."""

def apply_changes(
    table: OrderTable, coin: str, changes: bytes, slowly: Callable[[str, bytes], None]
) -> bool:
    """Applies a `BookUpdate`'s changes, and returns whether the best levels have changed.

    `slowly` applies an `OrderChange` that is unusual, or does not fit the book.
    """

class Scanner:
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
        """Adds lines of one block to the batch, as far as it can prove them valid.

        The block is that of `key`, or if that is negative, that of the first line. `validate` gets
        each event that the scanner does not take, and returns it with its coin and novelties.

        Returns the lines' end, key, block time and local time, how many of their events were
        filtered out and how many validated, where the filtered ones stood, and the counters of
        their novelties. If it takes no line, it returns the `slow_field` counter that says why.
        """

    def entries(self, batch: batches.Statuses, data: bytes, start: int) -> tuple[int, list[str]]:
        """Adds a run of snapshot entries as `open` statuses. Returns their end and novelties."""

_Latest = dict[str, tuple[object, bytes, int]]  # see `serve.delivery.latest.Latest`
_Updates = dict[str, tuple[bytes, ...]]

class BookEncoder:
    """Encodes a channel's messages about many books. With open books, they are provisional."""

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
        """Encodes `BookUpdate`s. `slowly` encodes the change of an unusual order."""

    def levels(self, coins: list[str], changes: TableChanges, batch_size: int) -> _Updates: ...
    def bbo(self, coins: list[str]) -> _Latest: ...
    def snapshots(self, coins: list[str], shape: DepthShape, is_stale: bool) -> _Latest: ...
    def socket_books(
        self, coins: list[str], channel: bytes, shape: DepthShape, ending: bytes, snapshot_ns: int
    ) -> _Latest:
        """Encodes `l2Book` or `bbo`. `snapshot_ns` is the time of books that have had no block."""

def json_entries(
    orders: Orders, start: int, stop: int, slowly: Callable[[Any], bytes], as_objects: bool = False
) -> bytes:
    """Snapshot entries between commas. `slowly` encodes an unusual order.

    With `as_objects`, the user is a field of the order, and orders of size zero are left out.
    """

def json_events(
    batch: object, coins: Container[str], slowly: Callable[[Any], bytes]
) -> dict[str, bytes]:
    """Those coins' statuses or diffs, between commas."""

def json_levels(levels: list[Level]) -> bytes: ...
def wire_levels(levels: list[Level], field: int) -> bytes: ...
def wire_integers(first_field: int, *values: int) -> bytes:
    """Fields with consecutive numbers."""

class Batch:
    """What `Statuses` and `Diffs` give."""

class Changes(Orders):
    def places(self) -> set[tuple[int, bool]]:
        """The price and the side of each level that is touched."""

class ChangeColumns:
    def add(self, changes: TableChanges, statuses: batches.Statuses) -> None: ...
    def add_orders(self, orders: Sequence[Order]) -> None:
        """A frozen book's, each as if it were placed now."""

    def take(self) -> dict[str, tuple[bytes | None, bytes]]:
        """By column: the offsets if it holds texts, and the data.

        The rows are sorted by coin, and the column `row` says where each stood before.
        """

class Sorter:
    """Implements `backend.reference.Sorter`."""

    def __init__(
        self, words: Words, shard_of: Callable[[str], int], shards: int, for_books_only: bool
    ) -> None: ...
    def split(self, batch: batches.Statuses | batches.Diffs) -> Sequence[object]: ...
    def texts(self) -> list[str]: ...

class Unpacker:
    def __init__(self, words: Words, texts: list[str]) -> None: ...
    def unpack(
        self,
        kind: Callable[[Words], batches.B],
        records: bytes,
        details: bytes,
        whole: dict[int, Any],
    ) -> batches.B: ...
