"""Keeps each status that places an order until the order's `new` diff is read.

This is for the plain layout, whose lines have no block height by which to join the two.
"""

from collections import deque
from collections.abc import Iterable
from typing import Protocol

from hlingest.node.batches import Diffs, PythonDiffs, PythonStatuses, Statuses
from hlingest.node.convert import to_status
from hlingest.node.events import OPEN, TRIGGERED, Status
from hlingest.node.schema import ValidStatus

MAX_PLACINGS = 20_000  # how far statuses may run ahead of the diffs; twice as many are kept


class Placings(Protocol):
    """Holds the statuses that placed orders, until the diffs that put them on a book are read.

    It keeps each oid's last `open` or `triggered` status, if that order may rest. When it is full,
    the statuses of the oldest blocks are forgotten.
    """

    def __contains__(self, oid: int, /) -> bool: ...

    def add(self, statuses: Statuses) -> tuple[int, int]:
        """Stores a block's order-placing statuses, and returns their count and highest oid.

        An oid counts once. A block that places no order gives (0, 0).
        """

    def missing(self, diffs: Diffs) -> list[int]:
        """Returns the oids of the `new` diffs for which no order-placing status is stored."""

    def take(self, diffs: Diffs) -> Statuses:
        """Removes and returns the stored statuses that placed the orders of the `new` diffs."""

    def take_one(self, oid: int) -> Status | None:
        """Removes and returns the stored status that placed an order, or None if there is none."""

    def freeze(self) -> Iterable[Status]:
        """Returns a cheap copy of the `open` and `triggered` statuses that still await a diff."""


class PythonPlacings:
    """The Python engine's store of order-placing statuses that wait for their diffs."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._by_oid: dict[int, ValidStatus] = {}
        self._blocks: deque[dict[int, ValidStatus]] = deque()  # the oldest first
        self._count = 0

    def __contains__(self, oid: int) -> bool:
        return oid in self._by_oid

    def add(self, statuses: Statuses) -> tuple[int, int]:
        assert isinstance(statuses, PythonStatuses)
        block = {each["order"]["oid"]: each for each in statuses.events if _may_rest(each)}
        if block:
            self._by_oid |= block
            self._blocks.append(block)
            self._count += len(block)
        while len(self._blocks) > 1 and self._count > self._most:
            oldest = self._blocks.popleft()
            self._count -= len(oldest)
            for oid in self._by_oid.keys() & oldest.keys():
                if self._by_oid[oid] is oldest[oid]:
                    del self._by_oid[oid]
        return len(block), max(block, default=0)

    def missing(self, diffs: Diffs) -> list[int]:
        return [oid for oid in _new_oids(diffs) if oid not in self._by_oid]

    def take(self, diffs: Diffs) -> Statuses:
        found = (self._by_oid.pop(oid, None) for oid in _new_oids(diffs))
        return PythonStatuses(list(filter(None, found)))

    def take_one(self, oid: int) -> Status | None:
        status = self._by_oid.pop(oid, None)
        return to_status(status) if status else None

    def freeze(self) -> Iterable[Status]:
        return PythonStatuses(list(self._by_oid.values()))


def _may_rest(status: ValidStatus) -> bool:
    name = status["status"]
    return name == TRIGGERED or (name == OPEN and not status["order"].get("isTrigger"))


def _new_oids(diffs: Diffs) -> list[int]:
    assert isinstance(diffs, PythonDiffs)
    return [each["oid"] for each in diffs.events if "new" in each["raw_book_diff"]]
