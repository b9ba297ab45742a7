"""The stop-order manager: trigger orders that have not fired."""

import marshal
from array import array
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from sortedcontainers import SortedList

from hlingest.node.batches import Statuses
from hlingest.node.events import OPEN, Order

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

    def apply(self, statuses: Statuses) -> list[StopChange]:
        changes = []
        for status in statuses.about_stops(self._packed, self._sieve):
            if ended := self.remove(status.order.oid):
                changes.append(StopChange(False, ended, status.name))
            if status.name == OPEN and status.order.is_trigger:
                self.add(status.order)
                changes.append(StopChange(True, status.order, status.name))
        return changes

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
