"""The order table: every coin's resting orders. Each engine has one behind this interface."""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import Diff, Order, Status

CHECKED_LEVELS = 10

Level = tuple[int, int, int]  # px, sz, number of orders
Top = tuple[int | None, ...]  # the best bid's level and the best ask's; None for an empty side
Bucket = Callable[[int], int]  # rounds a price away from the other side


class ChangeKind(IntEnum):
    PLACE = 1
    RESIZE = 2
    REMOVE = 3


class Change(NamedTuple):
    """One visible change to a book. A removed order has the size that it left with."""

    kind: ChangeKind
    order: Order
    before_oid: int | None = None  # for a place: the order behind it, if it is not the last


class Changes(Protocol):
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Change]: ...
    def by_coin(self) -> Mapping[str, Sequence[Change]]: ...


class Fault(IntEnum):
    """What did not fit. The table does the best it can, and its caller judges."""

    NONE = 0
    UNKNOWN_ORDER = 1
    DOUBLED = 2  # the new order replaced the old
    WRONG_SIZE = 3  # resized all the same
    NO_SIDE = 4
    MISSING_ANCHOR = 5  # went to the back
    TOO_MANY_MARKETS = 6


class Levels(Protocol):
    def levels(
        self, coin: str, is_bid: bool, depth: int, bucket: Bucket | None = None
    ) -> list[Level]:
        """Up to `depth` levels, best first, each merged with those that share its bucket."""

    def level(self, coin: str, is_bid: bool, px: int) -> Level: ...


class OrderTable(Levels, Protocol):
    """An order of size zero keeps its place in the queue, but only `get` and `freeze` show it."""

    def __len__(self) -> int: ...
    def coins(self) -> list[str]: ...
    def count(self, coin: str) -> int: ...

    def open(self, coin: str) -> bool:
        """Makes sure that the coin has a book. False if there are too many."""

    def add(self, order: Order, before_oid: int | None = None) -> int:
        """Returns a `Fault`."""

    def resize(self, coin: str, oid: int, sz: int) -> bool: ...
    def remove(self, coin: str, oid: int) -> bool: ...

    def set_children(self, coin: str, oid: int, children: bytes) -> None:
        """Changes the children that an order lists, if it is there. That is no visible change."""

    def apply(self, diffs: Diffs, statuses: Statuses, time_ns: int) -> list[tuple[int, Diff, int]]:
        """Applies a block, given as this engine's batches.

        Returns each fault with its diff and the size that the order had.
        """

    def unusual(self, statuses: Statuses, diffs: Diffs) -> tuple[list[Status], list[Diff]]:
        """Before `apply`: the events that `checks` has to judge, which is all of an oid's or none.

        It may leave out an order that rests just as it was placed, one that ends and is removed,
        one that ends without having rested, and a stop that does not fire.
        """

    def load(self, statuses: Statuses) -> tuple[list[Order], list[tuple[int, Order]]]:
        """Adds a snapshot's resting orders to the books, and leaves out its trigger orders.

        Returns the orders that have a take-profit or stop-loss attached, and each `Fault` that
        adding met, with its order.
        """

    def follow(
        self, statuses: Statuses, start: int, idle_names: Container[str], early: Container[int]
    ) -> int:
        """A shortcut for `inference`. Returns the index of the first status that it leaves to that.

        It may take an `open` that can rest, has a size, is new and not among the early endings, and
        does not cross; an ending of a resting order; and one with an idle name, which ends nothing.
        """

    def size_of(self, coin: str, oid: int) -> int | None: ...
    def get(self, coin: str, oid: int) -> Order | None: ...

    def first(self, coin: str, is_bid: bool) -> Order | None:
        """The order that would trade next on that side."""

    def tops(self, coins: Iterable[str]) -> list[Top]:
        """Returns each coin's best levels."""

    def checksum(self, coin: str) -> int:
        """As `depth.checksum`, of the best `CHECKED_LEVELS` a side."""

    def ahead(self, coin: str, oid: int) -> tuple[int, int]:
        """The number and the size of the orders before this one at its price."""

    def of_user(self, user: str) -> Sequence[Order]:
        """The orders of an address given in lower case, in no particular order."""

    def freeze(self, coin: str, spare: Sequence[Order] | None = None) -> Sequence[Order]:
        """A quick copy: bids then asks, best price first, in queue order.

        It is quicker still in the memory of an earlier copy, the spare, which may be emptied.
        """

    def watch(self, coins: Collection[str] | None) -> None:
        """Chooses the coins whose changes are recorded; None for all."""

    def take_changes(self) -> Changes: ...

    def crossed(self) -> list[str]:
        """Those of the touched coins whose best bid has reached the best ask."""

    def take_touched(self) -> list[str]:
        """The coins that changed visibly since the last call."""
