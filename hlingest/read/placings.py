"""Plain statuses that wait for their diff. They stay packed, in the batch that they came in."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby, repeat
from operator import itemgetter

from hlingest.node.batches import Statuses
from hlingest.node.events import Status

MAX_PLACINGS = 20_000


class Placings:
    def __init__(self) -> None:
        self.by_oid: dict[int, tuple[Statuses, int]] = {}
        self._batches: deque[tuple[Statuses, list[int]]] = deque()  # with their oids, oldest first
        self._count = 0

    def add(self, statuses: Statuses) -> list[int]:
        """Returns the oids that are placed."""
        indexes = statuses.placings()
        batch, oids = statuses.pick(list(indexes.values())), list(indexes)
        if oids:
            self.by_oid.update(zip(oids, zip(repeat(batch), range(len(oids))), strict=True))
            self._batches.append((batch, oids))
            self._count += len(oids)
        while len(self._batches) > 1 and self._count > 2 * MAX_PLACINGS:
            old, old_oids = self._batches.popleft()
            self._count -= len(old_oids)
            for oid in self.by_oid.keys() & old_oids:
                if self.by_oid[oid][0] is old:
                    del self.by_oid[oid]
        return oids

    def take(self, oids: Iterable[int]) -> Statuses | None:
        found = filter(None, map(self.by_oid.pop, oids, repeat(None)))
        taken = None
        for batch, places in groupby(found, itemgetter(0)):
            picked = batch.pick(list(map(itemgetter(1), places)))
            if taken is None:
                taken = picked
            else:
                taken.extend(picked)
        return taken

    def take_one(self, oid: int) -> Status | None:
        place = self.by_oid.pop(oid, None)
        return place[0][place[1]] if place else None

    def freeze(self) -> Iterator[Status]:
        return (batch[index] for batch, index in list(self.by_oid.values()))
