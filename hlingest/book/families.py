"""Links orders to the take-profit and stop-loss orders that are attached to them.

The main order is the parent and the attached stops are its children; together they are a family. A
child waits until its parent fills.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from contextlib import suppress

import orjson

from hlingest.node.convert import side_letter
from hlingest.node.events import Order
from hlingest.node.numbers import SCALE, format_number, to_decimal

# Maps a parent's oid to the oids of the children it was placed with, in order. None is a child
# that is gone.
ChildOids = Mapping[int, tuple[int | None, ...]]


_SIEVE_MASK = (1 << 20) - 1


class Families:
    """The links between parent orders and their attached take-profit and stop-loss children."""

    def __init__(self) -> None:
        # A counting filter: how many parents' and children's oids end in each bit pattern. A zero
        # rules an oid out, which spares most statuses a slow look-up.
        self.sieve = bytearray(_SIEVE_MASK + 1)
        self._children: dict[int, tuple[int | None, ...]] = {}
        self._parent_of: dict[int, int] = {}
        self._released: list[int] = []  # children that have lost or changed their parent

    @property
    def members(self) -> tuple[Container[int], Container[int]]:
        """Returns the oids of all parent orders, and those of the children that wait for them."""
        return self._children, self._parent_of

    def parent_of(self, oid: int) -> int | None:
        return self._parent_of.get(oid)

    def parents_by_child(self) -> dict[int, int]:
        return self._parent_of.copy()

    def current(self, order: Order) -> Order:
        """Returns an order with its list of attached stops (`children`) brought up to date."""
        return with_children(order, self._children)

    def freeze(self) -> ChildOids:
        """Returns a copy of the map from each parent's oid to its children's oids."""
        return self._children.copy()

    def add(
        self, parent: Order, likely: list[Order], others: Callable[[], Iterable[Order]]
    ) -> None:
        """Links a parent order to the attached stops that its `children` field lists.

        A status lists each child under the parent's oid. The child's own oid is found by matching
        its side, type and trigger price against the stops in `likely`, and failing that against
        those that `others()` returns.
        """
        self.end_parent(parent.oid)
        oids: list[int | None] = []
        for child in orjson.loads(parent.children):
            oid = child.get("oid") if isinstance(child, dict) else None
            if oid == parent.oid:
                oid = self._find_child_oid(parent, child, likely) or self._find_child_oid(
                    parent, child, others()
                )
            oids.append(oid if isinstance(oid, int) else None)
            if isinstance(oid, int):
                self._count_in_sieve(oid, oid not in self._parent_of)
                self._parent_of[oid] = parent.oid
        self._count_in_sieve(parent.oid, 1)
        self._children[parent.oid] = tuple(oids)

    def children_of(self, oid: int) -> tuple[int | None, ...]:
        return self._children.get(oid, ())

    def replace(self, oid: int, successor_oid: int) -> None:
        """Moves a modified order's links, as parent or as child, to the order that replaces it."""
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
        self._count_in_sieve(oid, -1)
        self._count_in_sieve(successor_oid, 1)

    def end_parent(self, oid: int) -> None:
        """Forgets a parent order that has ended, and unlinks the stops that were attached to it.

        Their oids are kept for `take_released`.
        """
        self._count_in_sieve(oid, -(oid in self._children))
        for child in self._children.pop(oid, ()):
            if child is not None and self._parent_of.get(child) == oid:
                del self._parent_of[child]
                self._count_in_sieve(child, -1)
                self._released.append(child)

    def end_child(self, oid: int) -> None:
        """Unlinks an attached stop that has fired or ended from its parent order."""
        if (parent := self._parent_of.pop(oid, None)) is not None:
            self._count_in_sieve(oid, -1)
            children = self._children[parent]
            self._children[parent] = tuple(None if each == oid else each for each in children)

    def take_released(self) -> list[int]:
        """Returns and forgets the oids of stops whose parent order has ended or been modified."""
        released, self._released = self._released, []
        return released

    def _count_in_sieve(self, oid: int, step: int) -> None:
        """Adds `step` (1, 0 or -1) to an oid's counter in `sieve`.

        The sieve is a counting filter that quickly rules out oids which are neither a parent
        order's nor an attached stop's.
        """
        if self.sieve[oid & _SIEVE_MASK] < 255:  # a count that has overflowed stays
            self.sieve[oid & _SIEVE_MASK] += step

    def _find_child_oid(
        self, parent: Order, child: dict[str, object], stops: Iterable[Order]
    ) -> int | None:
        """Returns the oid of the stop that `child`, an entry of an order's `children`, describes.

        Of the matching `stops` that have no parent yet, it picks the nearest oid after the
        parent's, or else the nearest before. Returns None if no stop matches.
        """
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
    """Returns the order with its `children` field cut down to the stops that are still attached.

    Each stop is listed under its own oid. The argument `children` maps each parent order's oid to
    those oids. The order table does not keep the field up to date.
    """
    if order.children == b"[]" or order.oid not in children:
        return order
    pairs = zip(orjson.loads(order.children), children[order.oid], strict=False)
    kept = [child | {"oid": oid} for child, oid in pairs if isinstance(child, dict) and oid]
    return order._replace(children=orjson.dumps(kept))


def is_listed_as(stop: Order, child: dict[str, object]) -> bool:
    """Returns whether a stop has the same side, type and trigger price as `child`.

    `child` is an entry of an order's `children` field, which lists its attached stops.
    """
    kind = (child.get("side"), child.get("orderType", stop.order_type))
    if kind != (side_letter(stop.is_bid), stop.order_type):
        return False
    trigger_px = child.get("triggerPx")
    with suppress(ValueError):
        is_same = trigger_px == format_number(stop.trigger_px)
        return is_same or to_decimal(trigger_px) * SCALE == stop.trigger_px
    return False
