"""Tracks the trigger orders (stops) that have not fired, and the parent orders they wait for."""

from collections.abc import Container, Iterator, Sequence
from operator import attrgetter

import orjson

from hlingest.book.families import Families
from hlingest.book.modifies import successors
from hlingest.book.stop_table import StopChange, StopTable
from hlingest.book.table import OrderTable
from hlingest.node.batches import Statuses
from hlingest.node.convert import order_json
from hlingest.node.events import (
    CANCELED,
    IMMEDIATE_TIFS,
    OPEN,
    PLACING,
    Order,
    Status,
    is_rejection,
)


class Stops:
    """Tracks the trigger orders that have not fired, and the orders that they are attached to.

    An order with an attached take-profit or stop-loss is a parent, and those stops its children.
    """

    def __init__(self, table: StopTable) -> None:
        self.families = Families()
        self._table = table
        self._modified_parents: set[tuple[str, int]] = set()  # by coin and oid

    def __len__(self) -> int:
        return len(self._table)

    @property
    def oids(self) -> Container[int]:
        return self._table

    def load(self, entries: Statuses) -> set[str]:
        """Adds the trigger orders among a snapshot's entries, and returns their coins."""
        return self._table.load(entries)

    def apply(self, statuses: Statuses) -> list[StopChange]:
        """Applies a block's statuses to stops and their parents, and returns the stops' changes."""
        changes, families = self._table.apply(statuses), self.families
        parents: dict[int, Order] = {}
        rejected_users = set()
        concerned, new_oids = self._about_families(statuses)
        for status in concerned:
            name, order = status.name, status.order
            if name == CANCELED and (new_oid := new_oids.get(order.oid)):
                families.replace(order.oid, new_oid)
                self._modified_parents.add((order.coin, families.parent_of(new_oid) or new_oid))
            if name == OPEN:
                if order.children != b"[]" and order.tif not in IMMEDIATE_TIFS:
                    parents[order.oid] = order
                continue
            families.end_child(order.oid)
            if name not in PLACING:
                parents.pop(order.oid, None)
                families.end_parent(order.oid)
            if is_rejection(name):
                rejected_users.add(order.user)
        if parents:
            added = [stop for is_added, stop, _ in changes if is_added and stop.oid in self._table]
            for parent in parents.values():
                # If a child was rejected, an older stop with its terms must not be taken for it.
                self.add_parent(parent, added, among_older=parent.user not in rejected_users)
        return changes

    def list_modified_children(self, books: OrderTable) -> None:
        """Updates an order's stored list of attached stops after it or one of them was modified.

        This is done for all such orders since the last call. Call it once the block's orders are in
        the books. The list is the order's `children` field, from which snapshots and checkpoints
        restore the links.
        """
        parents, self._modified_parents = self._modified_parents, set()
        for coin, oid in parents:
            if not (children := self.families.children_of(oid)):
                continue
            if oid not in self._table and not books.get(coin, oid):
                self._modified_parents.add((coin, oid))  # without heights, its diff comes later
            else:
                stops = [self.get(each) if each else None for each in children]
                listed = orjson.dumps([order_json(each) if each else None for each in stops])
                books.set_children(coin, oid, listed)
                self._table.set_children(oid, listed)

    def add_parent(self, parent: Order, added: list[Order], *, among_older: bool = True) -> None:
        """Records which stops are an order's attached take-profit and stop-loss.

        They are sought in `added`, the stops placed along with it, and with `among_older` also
        among the user's other stops.
        """
        self.families.add(parent, added, lambda: self.of_user(parent.user) if among_older else ())

    def take_released(self) -> list[Order]:
        """Returns the stops whose parent order has ended or been modified since the last call."""
        return list(filter(None, map(self.get, dict.fromkeys(self.families.take_released()))))

    def get(self, oid: int) -> Order | None:
        return self._table.get(oid)

    def coins(self) -> list[str]:
        return self._table.coins()

    def count(self, coin: str) -> int:
        return self._table.count(coin)

    def of_coin(self, coin: str, low_px: int = 0, high_px: int | None = None) -> Sequence[Order]:
        """Returns a copy of a coin's stops in a range of trigger prices, sorted by that price."""
        return self._table.of_coin(coin, low_px, high_px)

    def of_user(self, user: str) -> Iterator[Order]:
        """Returns a user's stops as they are at the time of the call, sorted by oid."""
        return _by_oid(self._table.of_user(user.lower()))

    def _about_families(self, statuses: Statuses) -> tuple[list[Status], dict[int, int]]:
        """Picks the statuses that can affect parent orders or their attached stops.

        Returns the statuses, and a map from old to new oid for the parents and attached stops that
        the block modifies.
        """
        parents, children = self.families.members
        concerned = statuses.about_families(parents, children, self.families.sieve)
        cancelled = (each.order for each in concerned if each.name == CANCELED)
        users = {
            each.user.lower() for each in cancelled if each.oid in parents or each.oid in children
        }
        if not users:
            return concerned, {}
        theirs = statuses.of_users(users)
        if not (new_oids := successors(theirs, parents, children)):
            return concerned, {}
        of_other_users = [each for each in concerned if each.order.user.lower() not in users]
        return of_other_users + theirs, new_oids


def _by_oid(stops: Sequence[Order]) -> Iterator[Order]:
    """Yields stops sorted by oid. The sorting is put off until the first is read."""
    yield from sorted(stops, key=attrgetter("oid"))
