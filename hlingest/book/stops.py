"""The stop-order manager: trigger orders that have not fired."""

import marshal
from array import array
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from sortedcontainers import SortedList

from hlingest.book.families import Families
from hlingest.node.batches import Statuses
from hlingest.node.events import IMMEDIATE_TIFS, OPEN, PLACING, Order, Status, is_rejection

_OID_BITS = 63
_OID_MASK = (1 << _OID_BITS) - 1
_SIEVE_MASK = (1 << 20) - 1


class StopChange(NamedTuple):
    added: bool
    order: Order
    cause: str  # the status's name


class Stops:
    """Indexed by oid, by coin and trigger price, and by user.

    Each stop is kept as bytes: a third of the memory, and nothing for the collector to visit.
    """

    def __init__(self) -> None:
        self.families = Families()
        self._packed: dict[int, bytes] = {}
        # How many oids end in each bit pattern. It spares most statuses a slow look-up.
        self._sieve = bytearray(_SIEVE_MASK + 1)
        self._by_coin: dict[str, SortedList[int]] = {}
        self._by_user: dict[str, array[int]] = {}

    def __len__(self) -> int:
        return len(self._packed)

    @property
    def oids(self) -> Container[int]:
        return self._packed

    def __contains__(self, oid: object) -> bool:
        """Whether a status of this oid matters here: it is a stop, or the parent of one."""
        return oid in self._packed or oid in self.families.parents

    def concerning(self, statuses: Statuses) -> list[Status]:
        return statuses.about_stops(self, self._sieve)

    def apply(self, statuses: Statuses) -> list[StopChange]:
        changes = []
        parents: dict[int, Order] = {}
        rejected_users = set()
        for name, _, order, _, _ in self.concerning(statuses):
            oid = order.oid
            if oid in self._packed and (ended := self.remove(oid)):
                changes.append(StopChange(False, ended, name))
            if name == OPEN:
                if order.is_trigger:
                    self.add(order)
                    changes.append(StopChange(True, order, name))
                if order.children != b"[]" and order.tif not in IMMEDIATE_TIFS:
                    parents[oid] = order
                continue
            self.families.end_child(oid)
            if name not in PLACING:
                parents.pop(oid, None)
                self._end_parent(oid)
            if is_rejection(name):
                rejected_users.add(order.user)
        added = [each.order for each in changes if each.added and each.order.oid in self._packed]
        for parent in parents.values():
            # An older twin must not pass for a child that was rejected.
            self.add_parent(parent, added, among_older=parent.user not in rejected_users)
        return changes

    def add_parent(self, parent: Order, added: list[Order], *, among_older: bool = True) -> None:
        """Once its children are here, most likely among the stops that were just added."""
        self._end_parent(parent.oid)
        self._sift(parent.oid, 1)
        self.families.add(parent, added, lambda: self.of_user(parent.user) if among_older else ())

    def take_released(self) -> list[Order]:
        """The stops that have stopped waiting for a parent since the last call."""
        return list(filter(None, map(self.get, self.families.take_released())))

    def _end_parent(self, oid: int) -> None:
        if oid in self.families.parents:
            self._sift(oid, -1)
            self.families.end_parent(oid)

    def add(self, stop: Order) -> None:
        if stop.oid in self._packed:
            self.remove(stop.oid)
        self._packed[stop.oid] = _pack(stop)
        self._sift(stop.oid, 1)
        if stop.coin not in self._by_coin:
            self._by_coin[stop.coin] = SortedList()
        self._by_coin[stop.coin].add(_rank(stop))
        self._by_user.setdefault(stop.user.lower(), array("q")).append(stop.oid)

    def remove(self, oid: int) -> Order | None:
        stop = self.get(oid)
        if stop is None:
            return None
        del self._packed[oid]
        self._sift(oid, -1)
        user = stop.user.lower()
        self._by_coin[stop.coin].remove(_rank(stop))
        self._by_user[user].remove(oid)
        if not self._by_coin[stop.coin]:
            del self._by_coin[stop.coin]
        if not self._by_user[user]:
            del self._by_user[user]
        return stop

    def get(self, oid: int) -> Order | None:
        packed = self._packed.get(oid)
        return None if packed is None else _unpack(packed)

    def coins(self) -> list[str]:
        return list(self._by_coin)

    def count(self, coin: str) -> int:
        return len(self._by_coin.get(coin, ()))

    def of_coin(self, coin: str, low_px: int = 0, high_px: int | None = None) -> Iterator[Order]:
        """The stops of this moment, by trigger price. Later changes do not show."""
        if coin not in self._by_coin:
            return iter(())
        high = None if high_px is None else high_px << _OID_BITS | _OID_MASK
        ranks = self._by_coin[coin].irange(low_px << _OID_BITS, high)
        return self._frozen(rank & _OID_MASK for rank in ranks)

    def of_user(self, user: str) -> Iterator[Order]:
        return self._frozen(sorted(self._by_user.get(user.lower(), ())))

    def freeze(self) -> dict[str, Iterator[Order]]:
        """A quick copy of all, by coin."""
        packed = self._packed.copy()
        return {
            coin: (_unpack(packed[rank & _OID_MASK]) for rank in list(ranks))
            for coin, ranks in self._by_coin.items()
        }

    def _sift(self, oid: int, step: int) -> None:
        if self._sieve[oid & _SIEVE_MASK] < 255:  # a count that has overflowed stays
            self._sieve[oid & _SIEVE_MASK] += step

    def _frozen(self, oids: Iterable[int]) -> Iterator[Order]:
        return map(_unpack, [self._packed[oid] for oid in oids])


def _rank(stop: Order) -> int:
    return stop.trigger_px << _OID_BITS | stop.oid


def _pack(stop: Order) -> bytes:
    # A copy: marshal's own is cut from a large block, and those would fragment the heap.
    return bytes(memoryview(marshal.dumps(tuple(stop), 4)))


def _unpack(packed: bytes) -> Order:
    return Order._make(marshal.loads(packed))
