"""Keeps plain statuses and plain diffs in step. They have no heights, so oids must do."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import filterfalse
from typing import Any

from hlingest.book.placings import MAX_PLACINGS, Placings
from hlingest.book.table import OrderTable
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import Diff
from hlingest.node.paths import Stream
from hlingest.read.blocks import Block, LooseDiffs
from hlingest.read.plain import PlainProgress, PlainReader
from hlingest.read.stream import AnyReader, BlockPart


@dataclass
class PlainState:
    placings: Placings
    progress: PlainProgress = field(default_factory=PlainProgress)
    snapshot_oid: int | None = None  # the snapshot's highest, until the diffs have passed it
    highest_oid: int = 0


class PlainMerge:
    """A `BlockSource`. Statuses run just far enough ahead for each new order to find its own."""

    def __init__(
        self,
        statuses: PlainReader[Statuses] | None,
        diffs: PlainReader[Diffs] | None,
        state: PlainState,
        table: OrderTable,
        stop_oids: Container[int],
    ) -> None:
        self._statuses, self._diffs = statuses, diffs
        self._readers: list[PlainReader[Any]] = [each for each in (statuses, diffs) if each]
        self.readers: Mapping[Stream, AnyReader] = {each.stream: each for each in self._readers}
        self.promises = PlainReader.promises
        self._next: Block | None = None
        self._table = table
        self._state = state
        self._stop_oids = stop_oids
        self._lead = 0  # placings read since diffs were last released
        self._new_oids: list[int] | None = None  # of the waiting diffs
        self._patient = True
        self._diffs_are_dry = False

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Statuses may now go on without diffs, and after a quiet spell diffs without statuses."""
        for reader in self._readers:
            reader.at_end_of_files(quiet=quiet)
        self._diffs_are_dry = not (self._diffs and self._diffs.peek())
        self._patient = self._diffs_are_dry or not quiet

    def wanted(self) -> list[Stream]:
        hungry = [each for each in self._readers if not each.peek() and not each.finished]
        return [reader.stream for reader in hungry]

    def peek(self) -> Block | None:
        self._next = self._next or self._choose()
        return self._next

    def pop(self) -> Block:
        block, self._next = self._next, None
        assert block is not None
        if block.statuses:
            self._note(block.statuses)
            lines = len(block.statuses.events) + block.statuses.filtered
            block.first_index = self._state.progress.lines - lines if block.statuses.path else 0
        return block

    def end_here(self) -> None:
        raise NotImplementedError("no plain block may be cut")

    def complete_to(self) -> int:
        return 0

    def has_reached(self, height: int) -> bool:
        return True

    def has_leftovers(self) -> bool:
        return any(reader.peek() for reader in self._readers)

    def _choose(self) -> Block | None:
        diffs, statuses = self._diffs, self._statuses
        if diffs and (part := diffs.peek()) and not self._awaits_statuses(part):
            self._lead, self._new_oids, self._diffs_are_dry = 0, None, False
            is_past_snapshot = self._state.snapshot_oid is None
            sifted = None if is_past_snapshot else self._after_snapshot(part.events)
            loose = LooseDiffs(self._state.placings, sifted)
            return Block(0, 0, 0, diffs=diffs.pop(), loose=loose)
        may_lead = (
            not diffs or diffs.finished or (self._diffs_are_dry and self._lead < MAX_PLACINGS // 2)
        )
        if statuses and statuses.peek() and (may_lead or (diffs and diffs.peek())):
            placed = statuses.pop()
            self._patient = True
            return Block(0, placed.time_ns, 0, statuses=placed)
        return None

    def _note(self, part: BlockPart[Statuses]) -> None:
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
        count, highest_oid = state.placings.add(part.events)
        state.highest_oid = max(state.highest_oid, highest_oid)
        self._lead += count

    def _after_snapshot(self, diffs: Diffs) -> Iterator[Diff]:
        """Leaves out the diffs that the snapshot already holds."""
        state = self._state
        for diff in diffs:
            if state.snapshot_oid is None:
                yield diff
            elif diff.kind != "new":
                order = self._table.get(diff.coin, diff.oid)
                if order and (diff.kind == "remove" or order.sz == diff.old_sz):
                    yield diff
            elif diff.oid in state.placings or diff.oid > max(state.snapshot_oid, self._skipped()):
                state.snapshot_oid = None
                yield diff

    def _skipped(self) -> int:
        return self._statuses.highest_skipped_oid if self._statuses else 0

    def _awaits_statuses(self, part: BlockPart[Diffs]) -> bool:
        statuses, state = self._statuses, self._state
        if not statuses or not self._patient or self._lead >= MAX_PLACINGS:
            return False
        if not statuses.peek() and statuses.finished:
            return False
        if self._new_oids is None:
            self._new_oids = state.placings.missing(part.events)
        passed = max(state.highest_oid, self._skipped())
        unplaced = filterfalse(state.placings.__contains__, self._new_oids)
        self._new_oids = [oid for oid in unplaced if oid > passed or oid in self._stop_oids]
        return bool(self._new_oids)
