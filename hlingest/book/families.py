"""Orders with a take-profit or a stop-loss attached. Such a child waits until its parent fills."""

from collections.abc import Callable, Container, Iterable, Mapping
from contextlib import suppress

import orjson

from hlingest.node.convert import side_letter
from hlingest.node.events import Order
from hlingest.node.numbers import SCALE, format_number, to_decimal

# By parent: the oid of each child that it was placed with, in order; None once it is gone.
ChildOids = Mapping[int, tuple[int | None, ...]]


_SIEVE_MASK = (1 << 20) - 1


class Families:
    def __init__(self) -> None:
        # How many members' oids end in each bit pattern. It spares most statuses a slow look-up.
        self.sieve = bytearray(_SIEVE_MASK + 1)
        self._children: dict[int, tuple[int | None, ...]] = {}
        self._parent_of: dict[int, int] = {}
        self._released: list[int] = []  # children that have lost or changed their parent

    @property
    def members(self) -> tuple[Container[int], Container[int]]:
        """The oids of the parents, and those of the children that wait for one."""
        return self._children, self._parent_of

    def parent_of(self, oid: int) -> int | None:
        return self._parent_of.get(oid)

    def parents_by_child(self) -> dict[int, int]:
        return self._parent_of.copy()

    def current(self, order: Order) -> Order:
        return with_children(order, self._children)

    def freeze(self) -> ChildOids:
        return self._children.copy()

    def add(
        self, parent: Order, likely: list[Order], others: Callable[[], Iterable[Order]]
    ) -> None:
        """Links a parent to its children.

        A status gives children their parent's oid. Their own are found among these stops.
        """
        self.end_parent(parent.oid)
        oids: list[int | None] = []
        for child in orjson.loads(parent.children):
            oid = child.get("oid") if isinstance(child, dict) else None
            if oid == parent.oid:
                oid = self._find(parent, child, likely) or self._find(parent, child, others())
            oids.append(oid if isinstance(oid, int) else None)
            if isinstance(oid, int):
                self._sift(oid, oid not in self._parent_of)
                self._parent_of[oid] = parent.oid
        self._sift(parent.oid, 1)
        self._children[parent.oid] = tuple(oids)

    def children_of(self, oid: int) -> tuple[int | None, ...]:
        return self._children.get(oid, ())

    def replace(self, oid: int, successor_oid: int) -> None:
        """Puts an order in the place of the one that it has modified, parent or child."""
        if (parent := self._parent_of.pop(oid, None)) is not None:
            self._parent_of[successor_oid] = parent
            siblings = self._children[parent]
            self._children[parent] = tuple(
                successor_oid if each == oid else each for each in siblings
            )
        elif oid in self._children:
            children = self._children[successor_oid] = self._children.pop(oid)
            for child in filter(None, children):
                self._parent_of[child] = successor_oid
                self._released.append(child)
        else:
            return
        self._sift(oid, -1)
        self._sift(successor_oid, 1)

    def end_parent(self, oid: int) -> None:
        self._sift(oid, -(oid in self._children))
        for child in self._children.pop(oid, ()):
            if child is not None and self._parent_of.get(child) == oid:
                del self._parent_of[child]
                self._sift(child, -1)
                self._released.append(child)

    def end_child(self, oid: int) -> None:
        if (parent := self._parent_of.pop(oid, None)) is not None:
            self._sift(oid, -1)
            children = self._children[parent]
            self._children[parent] = tuple(None if each == oid else each for each in children)

    def take_released(self) -> list[int]:
        """Returns the children whose parent has ended or been modified since the last call."""
        released, self._released = self._released, []
        return released

    def _sift(self, oid: int, step: int) -> None:
        """Adds (step 1) or removes (-1) an oid in the filter that finds parents and children."""
        if self.sieve[oid & _SIEVE_MASK] < 255:  # a count that has overflowed stays
            self.sieve[oid & _SIEVE_MASK] += step

    def _find(self, parent: Order, child: dict[str, object], stops: Iterable[Order]) -> int | None:
        alike = [
            stop.oid
            for stop in stops
            if (stop.coin, stop.user) == (parent.coin, parent.user)
            and stop.oid not in self._parent_of
            and is_listed_as(stop, child)
        ]
        # Children come right after their parent, unless they were made for an order it replaces.
        return min(alike, key=lambda oid: (oid < parent.oid, abs(oid - parent.oid)), default=None)


def with_children(order: Order, children: ChildOids) -> Order:
    """With the children that it has now, which the order table does not keep up."""
    if order.children == b"[]" or order.oid not in children:
        return order
    pairs = zip(orjson.loads(order.children), children[order.oid], strict=False)
    kept = [child | {"oid": oid} for child, oid in pairs if isinstance(child, dict) and oid]
    return order._replace(children=orjson.dumps(kept))


def is_listed_as(stop: Order, child: dict[str, object]) -> bool:
    """Returns whether a stop has the terms of one of the children that a status lists."""
    kind = (child.get("side"), child.get("orderType", stop.order_type))
    if kind != (side_letter(stop.is_bid), stop.order_type):
        return False
    trigger_px = child.get("triggerPx")
    with suppress(ValueError):
        is_same = trigger_px == format_number(stop.trigger_px)
        return is_same or to_decimal(trigger_px) * SCALE == stop.trigger_px
    return False
