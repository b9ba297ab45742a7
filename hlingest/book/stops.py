"""The stop-order manager: trigger orders that have not fired, and the orders that they wait for."""

from collections.abc import Container, Iterator, Sequence
from operator import attrgetter

from hlingest.book.families import Families
from hlingest.book.stop_table import StopChange, StopTable
from hlingest.node.batches import Statuses
from hlingest.node.events import IMMEDIATE_TIFS, OPEN, PLACING, Order, is_rejection


class Stops:
    """Tracks the trigger orders that have not fired, and the orders that they are attached to.

    An order with an attached take-profit or stop-loss is a parent, and those stops its children.
    """

    def __init__(self, table: StopTable) -> None:
        self.families = Families()
        self._table = table

    def __len__(self) -> int:
        return len(self._table)

    @property
    def oids(self) -> Container[int]:
        return self._table

    def load(self, entries: Statuses) -> set[str]:
        """Adds the stops among a snapshot's entries, and returns their coins."""
        return self._table.load(entries)

    def apply(self, statuses: Statuses) -> list[StopChange]:
        changes, families = self._table.apply(statuses), self.families
        parents: dict[int, Order] = {}
        rejected_users = set()
        for status in statuses.about_families(*families.members, families.sieve):
            name, order = status.name, status.order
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
                # An older twin must not pass for a child that was rejected.
                self.add_parent(parent, added, among_older=parent.user not in rejected_users)
        return changes

    def add_parent(self, parent: Order, added: list[Order], *, among_older: bool = True) -> None:
        """Records which stops are an order's attached take-profit and stop-loss.

        They are sought in `added`, and with `among_older` also among the user's other stops.
        """
        self.families.add(parent, added, lambda: self.of_user(parent.user) if among_older else ())

    def take_released(self) -> list[Order]:
        """Returns the stops that have stopped waiting for a parent since the last call."""
        return list(filter(None, map(self.get, self.families.take_released())))

    def get(self, oid: int) -> Order | None:
        return self._table.get(oid)

    def coins(self) -> list[str]:
        return self._table.coins()

    def count(self, coin: str) -> int:
        return self._table.count(coin)

    def of_coin(self, coin: str, low_px: int = 0, high_px: int | None = None) -> Sequence[Order]:
        """Returns the stops of this moment, by trigger price. Later changes do not show."""
        return self._table.of_coin(coin, low_px, high_px)

    def of_user(self, user: str) -> Iterator[Order]:
        """Returns the stops of this moment, by oid."""
        return _by_oid(self._table.of_user(user.lower()))


def _by_oid(stops: Sequence[Order]) -> Iterator[Order]:
    yield from sorted(stops, key=attrgetter("oid"))
