"""The stop table: every trigger order that has not fired. Each engine has one."""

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
    added: bool
    order: Order
    cause: str  # the status's name


class StopTable(Protocol):
    """Finds stops by oid, by coin and trigger price, and by user."""

    def __len__(self) -> int: ...
    def __contains__(self, oid: object, /) -> bool: ...
    def get(self, oid: int) -> Order | None: ...
    def count(self, coin: str) -> int: ...

    def coins(self) -> list[str]:
        """Returns the coins that have at least one trigger order waiting to fire."""

    def load(self, entries: Statuses) -> set[str]:
        """Adds the stops among a snapshot's entries, and returns their coins."""

    def apply(self, statuses: Statuses) -> list[StopChange]:
        """Applies a block. A stop's `open` adds it, and any status of its oid ends it."""

    def set_children(self, oid: int, children: bytes) -> None:
        """Changes the children that a stop lists, if it is there."""

    def of_coin(self, coin: str, low_px: int = 0, high_px: int | None = None) -> Sequence[Order]:
        """Returns a quick copy of the stops in a range, by trigger price and then by oid."""

    def of_user(self, user: str) -> Sequence[Order]:
        """Returns a quick copy of the stops of an address in lower case, in no particular order."""


class PythonStopTable:
    """Keeps each stop as bytes: a third of the memory, and nothing for the collector to visit."""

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
    return stop.trigger_px << _OID_BITS | stop.oid


def _pack(stop: Order) -> bytes:
    # A copy: marshal's own is cut from a large block, and those would fragment the heap.
    return bytes(memoryview(marshal.dumps(tuple(stop), 4)))


def _unpack(packed: bytes) -> Order:
    return Order._make(marshal.loads(packed))
