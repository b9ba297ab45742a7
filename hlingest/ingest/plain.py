"""Keeps plain statuses and plain diffs in step. They have no heights, so oids must do."""

from collections import OrderedDict
from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from hlingest.book.table import OrderTable
from hlingest.ingest.merge import Block
from hlingest.ingest.readers import Part, PlainProgress, PlainReader
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import OPEN, TRIGGERED, Diff, Status
from hlingest.node.paths import Stream

_MAX_PLACINGS = 20_000


@dataclass
class PlainState:
    progress: PlainProgress = field(default_factory=PlainProgress)
    snapshot_oid: int | None = None  # the snapshot's highest, until the diffs have passed it
    highest_oid: int = 0
    placings: OrderedDict[int, Status] = field(default_factory=OrderedDict)  # awaiting their diff


class PlainMerge:
    """Lets the statuses run just far enough ahead for each new order to find its status."""

    def __init__(
        self, readers: dict[Stream, PlainReader], state: PlainState, stop_oids: Container[int]
    ) -> None:
        self._statuses = readers.get(Stream.STATUSES)
        self._diffs = readers.get(Stream.DIFFS)
        self._readers = list(readers.values())
        self._state = state
        self._stop_oids = stop_oids
        self._lead = 0  # placings read since diffs were last released
        self._new_oids: list[int] | None = None  # of the waiting diffs
        self._patient = True
        self._diffs_are_dry = False

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Statuses may now go on without diffs, and after a quiet spell diffs without statuses."""
        self._diffs_are_dry = not (self._diffs and self._diffs.peek())
        self._patient = self._diffs_are_dry or not quiet

    def wanted(self) -> list[Stream]:
        hungry = [each for each in self._readers if not each.peek() and not each.finished]
        return [reader.stream for reader in hungry]

    def next(self) -> Block | None:
        diffs, statuses = self._diffs, self._statuses
        if diffs and (part := diffs.peek()) and not self._awaits_statuses(part):
            self._lead, self._new_oids, self._diffs_are_dry = 0, None, False
            return Block(0, 0, 0, {Stream.DIFFS: diffs.pop()})
        may_lead = (
            not diffs or diffs.finished or (self._diffs_are_dry and self._lead < _MAX_PLACINGS // 2)
        )
        if statuses and statuses.peek() and (may_lead or (diffs and diffs.peek())):
            part = statuses.pop()
            self._patient = True
            return Block(0, part.time_ns, 0, {Stream.STATUSES: part})
        return None

    def note(self, part: Part) -> None:
        """Remembers a block of statuses as it is applied."""
        state, progress = self._state, self._state.progress
        if part.path:
            lines = len(part.events) + part.filtered
            progress.lines = lines + progress.lines * (part.key == progress.time_ns)
            progress.time_ns = part.key
        if not self._diffs:
            return
        if state.snapshot_oid is not None:
            state.snapshot_oid = max(state.snapshot_oid, self._skipped())
        statuses: Statuses = part.events
        for index, (name, _, oid, _, is_trigger) in enumerate(statuses.outline()):
            if name == TRIGGERED or (name == OPEN and not is_trigger):
                state.placings[oid] = statuses[index]
                state.highest_oid = max(state.highest_oid, oid)
                self._lead += 1
        while len(state.placings) > max(_MAX_PLACINGS, len(statuses)):
            state.placings.popitem(last=False)

    def placing(self, oid: int) -> Status | None:
        return self._state.placings.pop(oid, None)

    def after_snapshot(self, diffs: Diffs, table: OrderTable) -> Iterator[Diff]:
        """Leaves out the diffs that the snapshot already holds."""
        state = self._state
        for diff in diffs:
            if state.snapshot_oid is None:
                yield diff
            elif diff.kind != "new":
                order = table.get(diff.coin, diff.oid)
                if order and (diff.kind == "remove" or order.sz == diff.old_sz):
                    yield diff
            elif diff.oid in state.placings or diff.oid > max(state.snapshot_oid, self._skipped()):
                state.snapshot_oid = None
                yield diff

    def _skipped(self) -> int:
        return self._statuses.highest_skipped_oid if self._statuses else 0

    def _awaits_statuses(self, part: Part) -> bool:
        statuses, state = self._statuses, self._state
        if not statuses or not self._patient or self._lead >= _MAX_PLACINGS:
            return False
        if not statuses.peek() and statuses.finished:
            return False
        if self._new_oids is None:
            self._new_oids = [diff.oid for diff in part.events if diff.kind == "new"]
        passed = max(state.highest_oid, self._skipped())
        self._new_oids = [
            oid
            for oid in self._new_oids
            if oid not in state.placings and (oid > passed or oid in self._stop_oids)
        ]
        return bool(self._new_oids)
