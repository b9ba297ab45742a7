"""Defines batches, which hold one stream's events of one block.

Layers pass batches on whole, and unpack only the events that they need.
"""

from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from operator import itemgetter
from typing import Protocol, Self, TypeVar

from hlingest.node.convert import to_diff, to_status
from hlingest.node.events import PLACING, Diff, Status, is_rejection
from hlingest.node.schema import Event, ValidDiff, ValidStatus

# name, coin, oid, tif, is_trigger
Outline = tuple[str, str, int, str | None, bool]


class Batch(Protocol):
    """A sequence of one stream's events that can be extended with another of its kind."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[object]: ...
    def extend(self, other: Self, /) -> None: ...


B = TypeVar("B", bound=Batch)


class Statuses(Batch, Protocol):
    """A batch of order statuses, with queries that avoid unpacking every status."""

    def __getitem__(self, index: int, /) -> Status: ...
    def __iter__(self) -> Iterator[Status]: ...

    def names(self) -> dict[str, int]:
        """Returns how often each status name, such as `open`, occurs in the batch."""

    def outline(self) -> list[Outline]:
        """Returns each status's name, coin, oid, tif and trigger flag, without unpacking it."""

    def endings(self) -> dict[int, str]:
        """Returns, by oid, the name of the last status that ends each order, such as `filled`."""

    def ending_finder(self) -> Callable[[int], Status | None]:
        """Returns a function that finds, for an oid, the last status that ends that order."""

    def users(self) -> list[str]:
        """Returns the user of each status, in lower case."""

    def of_users(self, users: set[str]) -> list[Status]:
        """Returns the statuses of the given users, whose addresses must be in lower case."""

    def about_families(
        self, parents: Container[int], children: Container[int], sieve: bytearray
    ) -> list[Status]:
        """Returns the statuses that can affect an order's attached take-profit or stop-loss.

        These are the statuses of orders with attached stops, of rejected stops, and of the oids in
        `parents` (orders with such stops) and `children` (the stops), each with the later statuses
        of its oid. `sieve` is a quick filter: `sieve[oid & (len(sieve) - 1)]` is zero only for oids
        in neither container.
        """

    def drop_repeats(self) -> list[int]:
        """Removes each status that duplicates the last earlier one with the same oid and name.

        Returns the indexes that the removed statuses had.
        """

    def newest(self) -> tuple[int, int]:
        """Returns the highest order timestamp and the highest oid in the batch."""


class Diffs(Batch, Protocol):
    """A batch of book diffs."""

    def __iter__(self) -> Iterator[Diff]: ...

    def drop_repeats(self) -> list[int]:
        """Removes each diff that equals the previous one of its oid, and returns their indexes."""


class PythonStatuses:
    """The Python engine's batch of order statuses.

    It keeps the validated JSON unconverted, since most statuses are never looked at.
    """

    def __init__(self, events: list[ValidStatus]) -> None:
        self.events = events

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, index: int) -> Status:
        return to_status(self.events[index])

    def __iter__(self) -> Iterator[Status]:
        return map(to_status, self.events)

    def extend(self, other: Self) -> None:
        self.events += other.events

    def names(self) -> dict[str, int]:
        return Counter(map(itemgetter("status"), self.events))

    def outline(self) -> list[Outline]:
        outline: list[Outline] = []
        for event in self.events:
            order = event["order"]
            is_trigger = order.get("isTrigger", False)
            tif = order.get("tif", None if is_trigger else "Gtc")
            outline.append((event["status"], order["coin"], order["oid"], tif, is_trigger))
        return outline

    def endings(self) -> dict[int, str]:
        return {
            event["order"]["oid"]: event["status"]
            for event in self.events
            if event["status"] not in PLACING
        }

    def users(self) -> list[str]:
        return [event["user"].lower() for event in self.events]

    def of_users(self, users: set[str]) -> list[Status]:
        return [to_status(event) for event in self.events if event["user"].lower() in users]

    def about_families(
        self, parents: Container[int], children: Container[int], sieve: bytearray
    ) -> list[Status]:
        found = []
        seen = set()
        mask = len(sieve) - 1
        for event in self.events:
            order = event["order"]
            oid = order["oid"]
            is_known = (sieve[oid & mask] and (oid in parents or oid in children)) or oid in seen
            is_rejected_stop = order.get("isTrigger") and is_rejection(event["status"])
            if is_known or is_rejected_stop or order.get("children"):
                seen.add(oid)
                found.append(to_status(event))
        return found

    def drop_repeats(self) -> list[int]:
        keys = [(event["order"]["oid"], event["status"]) for event in self.events]
        return _drop_repeats(self.events, keys, to_status)

    def newest(self) -> tuple[int, int]:
        orders = [event["order"] for event in self.events]
        return (
            max((order.get("timestamp", 0) for order in orders), default=0),
            max((order["oid"] for order in orders), default=0),
        )

    def ending_finder(self) -> Callable[[int], Status | None]:
        last = {e["order"]["oid"]: e for e in self.events if e["status"] not in PLACING}
        return lambda oid: to_status(last[oid]) if oid in last else None

    def openings(self) -> dict[int, int]:
        """Returns the index of each oid's last `open` or `triggered` status, stops included."""
        return {
            event["order"]["oid"]: index
            for index, event in enumerate(self.events)
            if event["status"] in PLACING
        }


class PythonDiffs:
    """The Python engine's batch of book diffs, which are converted from JSON as they are read."""

    def __init__(self, events: list[ValidDiff]) -> None:
        self.events = events

    def __len__(self) -> int:
        return len(self.events)

    def __iter__(self) -> Iterator[Diff]:
        return map(to_diff, self.events)

    def extend(self, other: Self) -> None:
        self.events += other.events

    def drop_repeats(self) -> list[int]:
        return _drop_repeats(self.events, [event["oid"] for event in self.events], to_diff)


def _drop_repeats(
    events: list[Event], keys: Sequence[Hashable], meaning: Callable[[Event], object]
) -> list[int]:
    """Removes in place each event that repeats the previous event with the same key.

    `keys` has each event's key, and `meaning` converts an event to the value that is compared.
    Returns the indexes that the removed events had.
    """
    last: dict[Hashable, Event] = {}
    kept, repeats = [], []
    for index, (key, event) in enumerate(zip(keys, events, strict=True)):
        if key in last and meaning(last[key]) == meaning(event):
            repeats.append(index)
        else:
            kept.append(event)
        last[key] = event
    events[:] = kept
    return repeats
