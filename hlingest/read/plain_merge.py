"""Keeps the statuses and diffs of the plain layout in step by oid, since they have no heights."""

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
    """The progress through files of the plain layout, which is kept with the books."""

    placings: Placings
    progress: PlainProgress = field(default_factory=PlainProgress)
    snapshot_oid: int | None = None  # the snapshot's highest, until the diffs have passed it
    highest_oid: int = 0


class PlainMerge:
    """A `BlockSource` for the plain layout, whose blocks hold either statuses or diffs.

    Statuses are read just far enough ahead for each `new` diff to find the status of its order.
    """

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
        self.guarantees = PlainReader.guarantees
        self._next: Block | None = None
        self._table = table
        self._state = state
        self._stop_oids = stop_oids
        self._lead = 0  # placings read since diffs were last released
        self._new_oids: list[int] | None = None  # of the waiting diffs that still lack a status
        self._waits_for_statuses = True
        self._diffs_ran_out = False

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Lets statuses or diffs be delivered without waiting for the other, as the files run out.

        Statuses may continue without diffs at once. Diffs may continue without statuses only if
        `quiet`, which means that the node has written nothing for a while.
        """
        for reader in self._readers:
            reader.at_end_of_files(quiet=quiet)
        self._diffs_ran_out = not (self._diffs and self._diffs.peek())
        self._waits_for_statuses = self._diffs_ran_out or not quiet

    def wanted(self) -> list[Stream]:
        needing_lines = [each for each in self._readers if not each.peek() and not each.finished]
        return [reader.stream for reader in needing_lines]

    def peek(self) -> Block | None:
        self._next = self._next or self._choose()
        return self._next

    def pop(self) -> Block:
        block, self._next = self._next, None
        assert block is not None
        if block.statuses:
            self._record_statuses(block.statuses)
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
        """Consumes and returns the next diffs if their statuses were read, else the next statuses.

        Returns None if more lines are needed first.
        """
        diffs, statuses = self._diffs, self._statuses
        if diffs and (part := diffs.peek()) and not self._awaits_statuses(part):
            self._lead, self._new_oids, self._diffs_ran_out = 0, None, False
            is_beyond_snapshot = self._state.snapshot_oid is None
            sifted = None if is_beyond_snapshot else self._after_snapshot(part.events)
            loose = LooseDiffs(self._state.placings, sifted)
            return Block(0, 0, 0, diffs=diffs.pop(), loose=loose)
        may_lead = (
            not diffs or diffs.finished or (self._diffs_ran_out and self._lead < MAX_PLACINGS // 2)
        )
        if statuses and statuses.peek() and (may_lead or (diffs and diffs.peek())):
            placed = statuses.pop()
            self._waits_for_statuses = True
            return Block(0, placed.time_ns, 0, statuses=placed)
        return None

    def _record_statuses(self, part: BlockPart[Statuses]) -> None:
        """Moves the reading position in the statuses to just after this block's.

        The position is a block time and a count of the lines with that time. If diffs are read too,
        this also keeps the statuses that place orders until their `new` diffs arrive.
        """
        state, progress = self._state, self._state.progress
        if part.path:
            lines = len(part.events) + part.filtered
            progress.lines = progress.lines + lines if part.key == progress.time_ns else lines
            progress.time_ns = part.key
        if not self._diffs:
            return
        if state.snapshot_oid is not None:
            state.snapshot_oid = max(state.snapshot_oid, self._highest_skipped_oid())
        count, highest_oid = state.placings.add(part.events)
        state.highest_oid = max(state.highest_oid, highest_oid)
        self._lead += count

    def _after_snapshot(self, diffs: Diffs) -> Iterator[Diff]:
        """Yields the diffs whose effect is not already in the starting snapshot.

        The first `new` diff of an order newer than the snapshot ends this filtering for good.
        """
        state = self._state
        for diff in diffs:
            if state.snapshot_oid is None:
                yield diff
            elif diff.kind != "new":
                order = self._table.get(diff.coin, diff.oid)
                if order and (diff.kind == "remove" or order.sz == diff.old_sz):
                    yield diff
            elif diff.oid in state.placings or diff.oid > max(
                state.snapshot_oid, self._highest_skipped_oid()
            ):
                state.snapshot_oid = None
                yield diff

    def _highest_skipped_oid(self) -> int:
        """Returns the highest oid among the statuses skipped for being older than the snapshot."""
        return self._statuses.highest_skipped_oid if self._statuses else 0

    def _awaits_statuses(self, part: BlockPart[Diffs]) -> bool:
        """Returns whether these diffs must wait for the status of an order that they add."""
        statuses, state = self._statuses, self._state
        if not statuses or not self._waits_for_statuses or self._lead >= MAX_PLACINGS:
            return False
        if not statuses.peek() and statuses.finished:
            return False
        if self._new_oids is None:
            self._new_oids = state.placings.missing(part.events)
        passed = max(state.highest_oid, self._highest_skipped_oid())
        unplaced = filterfalse(state.placings.__contains__, self._new_oids)
        self._new_oids = [oid for oid in unplaced if oid > passed or oid in self._stop_oids]
        return bool(self._new_oids)
