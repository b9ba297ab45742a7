"""The interface of the order table, which holds every coin's resting orders.

`python_table.py` and the compiled engine each implement it.
"""

from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import Diff, Order, Status

CHECKED_LEVELS = 10  # how many of each side's best levels a book's checksum covers

Level = tuple[int, int, int]  # px, sz, number of orders
Top = tuple[int | None, ...]  # the best bid's level and the best ask's; None for an empty side
Bucket = Callable[[int], int]  # rounds a price away from the other side


class ChangeKind(IntEnum):
    PLACE = 1
    RESIZE = 2
    REMOVE = 3


class Change(NamedTuple):
    """One visible change to a book: an order was placed, resized or removed.

    A removed order has the size that it had when it was removed.
    """

    kind: ChangeKind
    order: Order
    before_oid: int | None = None  # for a place: the order behind it, if it is not the last


class Changes(Protocol):
    """The visible book changes that an order table has recorded, in the order they happened."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[Change]: ...
    def by_coin(self) -> Mapping[str, Sequence[Change]]: ...


class Fault(IntEnum):
    """A way in which an event contradicts the book or breaks a limit, such as an unknown order.

    The order table applies the event as well as it can, and its caller decides how serious the
    fault is.
    """

    NONE = 0
    UNKNOWN_ORDER = 1
    DOUBLED = 2  # the oid was in the book already; the new order replaced the old
    WRONG_SIZE = 3  # the diff's old size was not the order's; it was resized all the same
    NO_SIDE = 4  # neither the diff nor a status gives the side; the order was not added
    MISSING_ANCHOR = 5  # the order to insert before is not at that price; it went to the back
    TOO_MANY_MARKETS = 6


class Levels(Protocol):
    """Anything from which a book's price levels can be read."""

    def levels(
        self, coin: str, is_bid: bool, depth: int, bucket: Bucket | None = None
    ) -> list[Level]:
        """Returns up to `depth` price levels of one side of a coin's book, best first.

        If `bucket` is given, it rounds each price, and levels with the same result are merged.
        """

    def level(self, coin: str, is_bid: bool, px: int) -> Level:
        """Returns the price, total size and order count of one price level of a coin's book.

        The size and the count are zero if no order rests at that price.
        """


class OrderTable(Levels, Protocol):
    """The resting orders of every coin, queued by price and time.

    An order of size zero keeps its position in the queue, but only `get`, `size_of` and `freeze`
    show it.
    """

    def __len__(self) -> int: ...
    def coins(self) -> list[str]: ...
    def count(self, coin: str) -> int: ...

    def open(self, coin: str) -> bool:
        """Creates a coin's book if it has none. Returns False if there are too many books."""

    def add(self, order: Order, before_oid: int | None = None) -> int:
        """Queues an order at its price, last or ahead of the order `before_oid`.

        Returns the `Fault` that says what went wrong, or `Fault.NONE` if nothing did.
        """

    def resize(self, coin: str, oid: int, sz: int) -> bool:
        """Sets an order's size, keeping its place in the queue. Returns False if it is unknown."""

    def remove(self, coin: str, oid: int) -> bool:
        """Removes an order from its book. Returns False if the order is unknown."""

    def set_children(self, coin: str, oid: int, children: bytes) -> None:
        """Replaces an order's JSON list of attached stops. An unknown order is ignored.

        No visible change is recorded.
        """

    def apply(self, diffs: Diffs, statuses: Statuses, time_ns: int) -> list[tuple[int, Diff, int]]:
        """Applies a block's diffs to the books, taking new orders' other fields from its statuses.

        Both must be batches of this table's engine. Returns each `Fault` with its diff and, for
        `WRONG_SIZE`, the size that the order had.
        """

    def unusual(self, statuses: Statuses, diffs: Diffs) -> tuple[list[Status], list[Diff]]:
        """Returns a block's statuses and diffs, less those of orders that plainly need no checking.

        `engine.checks` examines the result for contradictions. Call it before `apply`. It returns
        all of an oid's events or none. It may leave out an order that rests just as it was placed,
        one that ends and is removed, one that ends without having rested, and a stop that does not
        fire.
        """

    def load(self, statuses: Statuses) -> tuple[list[Order], list[tuple[int, Order]]]:
        """Adds a snapshot's resting orders to the books, and leaves out its trigger orders.

        Returns the orders that have a take-profit or stop-loss attached, and each `Fault` that
        adding met, with its order.
        """

    def follow(
        self, statuses: Statuses, start: int, idle_names: Container[str], early: Container[int]
    ) -> int:
        """Applies statuses to the books from index `start` on, while they need no matching.

        Returns the index of the first status that it did not apply. This is an optional fast path
        for `inference`, which builds books without diffs and applies that status itself.

        It may apply an `open` that can rest, has a size, is new, is not in `early` (the oids whose
        ending came first) and does not cross; a status that ends a resting order; and a status
        named in `idle_names` (the rejections), which changes no book.
        """

    def size_of(self, coin: str, oid: int) -> int | None: ...
    def get(self, coin: str, oid: int) -> Order | None: ...

    def first(self, coin: str, is_bid: bool) -> Order | None:
        """Returns the order that would trade next on one side of a coin's book, or None."""

    def tops(self, coins: Iterable[str]) -> list[Top]:
        """Returns the price, size and order count of each coin's best bid and best ask."""

    def checksum(self, coin: str) -> int:
        """Returns the CRC-32 (`depth.checksum`) of a book's best `CHECKED_LEVELS` levels a side."""

    def ahead(self, coin: str, oid: int) -> tuple[int, int]:
        """Returns the number and total size of the orders queued ahead of an order at its price."""

    def of_user(self, user: str) -> Sequence[Order]:
        """Returns a user's resting orders, unsorted. The address must be in lower case."""

    def freeze(self, coin: str, spare: Sequence[Order] | None = None) -> Sequence[Order]:
        """Returns a cheap copy of a coin's orders: bids then asks, best first, in queue order.

        `spare` is an earlier copy whose memory can be reused, which is faster. It may be emptied.
        """

    def watch(self, coins: Collection[str] | None) -> None:
        """Chooses the coins whose book changes are recorded for `take_changes`.

        If `coins` is None, the changes of all coins are recorded.
        """

    def take_changes(self) -> Changes:
        """Returns and forgets the book changes recorded for the coins chosen with `watch`."""

    def crossed(self) -> list[str]:
        """Returns the coins whose best bid is at or above their best ask.

        Only books that have changed since the last `take_touched` are examined.
        """

    def take_touched(self) -> list[str]:
        """Returns the coins whose books have changed visibly since the last call."""
