"""The stop table, which holds every trigger order (stop) that has not fired.

This module has its interface and the Python engine's implementation.
"""

import marshal
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, overload

from sortedcontainers import SortedList

from hlingest.node.batches import PythonStatuses, Statuses
from hlingest.node.convert import to_order
from hlingest.node.events import OPEN, Order

_OID_BITS = 63
_OID_MASK = (1 << _OID_BITS) - 1


class StopChange(NamedTuple):
    """The addition or removal of one trigger order, with the name of the status that caused it."""

    added: bool
    order: Order
    cause: str  # the status's name


class StopTable(Protocol):
    """The trigger orders that have not fired, indexed by oid, by coin and price, and by user."""

    def __len__(self) -> int: ...
    def __contains__(self, oid: object, /) -> bool: ...
    def get(self, oid: int) -> Order | None: ...
    def count(self, coin: str) -> int: ...

    def coins(self) -> list[str]:
        """Returns the coins that have at least one trigger order waiting to fire."""

    def load(self, entries: Statuses) -> set[str]:
        """Adds the trigger orders among a snapshot's entries, and returns their coins."""

    def apply(self, statuses: Statuses) -> list[StopChange]:
        """Applies a block's statuses, and returns the trigger orders that were added or removed.

        A stop's `open` adds it, and any later status with its oid removes it.
        """

    def set_children(self, oid: int, children: bytes) -> None:
        """Replaces a stop's JSON list of attached orders. An unknown oid is ignored."""

    def of_coin(self, coin: str, low_px: int = 0, high_px: int | None = None) -> Sequence[Order]:
        """Returns a cheap copy of a coin's stops whose trigger price lies in an inclusive range.

        They are sorted by trigger price and then by oid.
        """

    def of_user(self, user: str) -> Sequence[Order]:
        """Returns a cheap, unsorted copy of a user's stops. The address must be in lower case."""


class PythonStopTable:
    """The Python engine's table of the trigger orders that have not fired.

    Each is kept as bytes, which takes a third of the memory and leaves the garbage collector
    nothing to visit.
    """

    def __init__(self) -> None:
        self._packed: dict[int, bytes] = {}
        self._by_coin: dict[str, SortedList[int]] = {}
        self._by_user: dict[str, array[int]] = {}

    def __len__(self) -> int:
        return len(self._packed)

    def __contains__(self, oid: object) -> bool:
        return oid in self._packed

    def get(self, oid: int) -> Order | None:
        packed = self._packed.get(oid)
        return None if packed is None else _unpack(packed)

    def count(self, coin: str) -> int:
        return len(self._by_coin.get(coin, ()))

    def coins(self) -> list[str]:
        return list(self._by_coin)

    def load(self, entries: Statuses) -> set[str]:
        assert isinstance(entries, PythonStatuses)
        stops = [each for each in entries.events if each["order"].get("isTrigger")]
        self.apply(PythonStatuses(stops))
        return {each["order"]["coin"] for each in stops}

    def apply(self, statuses: Statuses) -> list[StopChange]:
        assert isinstance(statuses, PythonStatuses)
        changes = []
        for status in statuses.events:
            name, order = status["status"], status["order"]
            if order["oid"] in self._packed:
                changes.append(StopChange(False, self._remove(order["oid"]), name))
            if name == OPEN and order.get("isTrigger"):
                self._add(stop := to_order(status["user"], order))
                changes.append(StopChange(True, stop, name))
        return changes

    def set_children(self, oid: int, children: bytes) -> None:
        if stop := self.get(oid):
            self._packed[oid] = _pack(stop._replace(children=children))

    def of_coin(self, coin: str, low_px: int = 0, high_px: int | None = None) -> Sequence[Order]:
        if coin not in self._by_coin:
            return ()
        high = None if high_px is None else high_px << _OID_BITS | _OID_MASK
        ranks = self._by_coin[coin].irange(low_px << _OID_BITS, high)
        return self._copy(rank & _OID_MASK for rank in ranks)

    def of_user(self, user: str) -> Sequence[Order]:
        return self._copy(self._by_user.get(user, ()))

    def _add(self, stop: Order) -> None:
        self._packed[stop.oid] = _pack(stop)
        if stop.coin not in self._by_coin:
            self._by_coin[stop.coin] = SortedList()
        self._by_coin[stop.coin].add(_rank(stop))
        self._by_user.setdefault(stop.user.lower(), array("q")).append(stop.oid)

    def _remove(self, oid: int) -> Order:
        stop = _unpack(self._packed.pop(oid))
        user = stop.user.lower()
        self._by_coin[stop.coin].remove(_rank(stop))
        self._by_user[user].remove(oid)
        if not self._by_coin[stop.coin]:
            del self._by_coin[stop.coin]
        if not self._by_user[user]:
            del self._by_user[user]
        return stop

    def _copy(self, oids: Iterable[int]) -> Sequence[Order]:
        return _PackedStops([self._packed[oid] for oid in oids])


class _PackedStops(Sequence[Order]):
    """Holds a copy of some trigger orders as bytes, and makes each an `Order` when it is read."""

    def __init__(self, packed: list[bytes]) -> None:
        self._packed = packed

    def __len__(self) -> int:
        return len(self._packed)

    def __iter__(self) -> Iterator[Order]:
        return map(_unpack, self._packed)

    @overload
    def __getitem__(self, index: int) -> Order: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Order]: ...
    def __getitem__(self, index: int | slice) -> Order | Sequence[Order]:
        if isinstance(index, slice):
            return _PackedStops(self._packed[index])
        return _unpack(self._packed[index])


def _rank(stop: Order) -> int:
    """Returns one integer that sorts stops by trigger price and then by oid."""
    return stop.trigger_px << _OID_BITS | stop.oid


def _pack(stop: Order) -> bytes:
    # Copied, because marshal's result is cut from a large block, which would fragment the heap.
    return bytes(memoryview(marshal.dumps(tuple(stop), 4)))


def _unpack(packed: bytes) -> Order:
    return Order._make(marshal.loads(packed))
