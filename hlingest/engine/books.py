"""Applies blocks of statuses and diffs to the order books, for `run`, `replay` and `backfill`."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from hlingest.backend import Backend
from hlingest.backend.companions import new_stops
from hlingest.book.diffs import apply_diffs
from hlingest.book.inference import Inference
from hlingest.book.quality import Quality
from hlingest.book.stop_table import StopChange
from hlingest.book.table import Changes
from hlingest.engine.checks import Failure, check_block, check_snapshot
from hlingest.engine.damage import Damage
from hlingest.engine.events import StatusBlock, status_block
from hlingest.engine.state import State
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.checks import FOR_SINGLE_LINES, Check
from hlingest.node.events import KNOWN_STATUSES, Order, resting_order
from hlingest.node.gap import Gap
from hlingest.node.paths import Layout, Stream
from hlingest.read.blocks import Block, SnapshotOverlap
from hlingest.read.layouts import open_blocks
from hlingest.read.stream import BlockPart
from hlingest.read.tally import Tally


@dataclass(slots=True)
class Update:
    """The result of applying one block: its events, and how the books and stops changed."""

    height: int
    time_ns: int
    local_ns: int
    touched: list[str]  # coins whose book changed
    lowered: list[str | None]  # coins whose quality fell; None for all
    changes: Changes  # of the watched coins
    stop_changes: list[StopChange]
    statuses: Statuses
    diffs: Diffs
    events: StatusBlock | None  # None for a snapshot's overlap, and for plain-layout diffs
    released_stops: list[Order]  # they waited for a parent, which has filled or been modified
    is_overlap: bool  # no new block: only the verdict on a snapshot

    def is_lowered(self, coin: str) -> bool:
        """Returns whether this block lowered the quality of the coin's book."""
        return None in self.lowered or coin in self.lowered


class Engine:
    """The book engine, which checks each block and applies it to the books and stop orders.

    Feed the readers of `source` until `peek` gives a block, then call `apply`.
    """

    def __init__(
        self, backend: Backend, state: State, layout: Layout, streams: Collection[Stream]
    ) -> None:
        if Stream.STATUSES not in streams:
            # Nothing would keep the stops right.
            state.stops, state.lists_stops = new_stops(state.table), False
        self.backend = backend
        self.state = state
        self.tally = Tally()
        self.has_diffs = Stream.DIFFS in streams
        self.source = open_blocks(backend, layout, streams, state, self.tally)
        self.damage = Damage(state, backend.limits, self.tally)
        self._inference = Inference(state.table, state.early_endings, self.tally.counts)
        has_heights = self.source.guarantees.heights
        self.best_quality = Quality.EXACT if self.has_diffs and has_heights else Quality.APPROXIMATE
        self.lowered_at_start = state.qualities.lower(None, self.best_quality)
        if not has_heights:
            state.height = None
        self.checks = set(Check) - backend.limits.disabled_checks
        if self.source.guarantees.one_line_per_block:
            self.checks -= FOR_SINGLE_LINES
        self._compares_streams = has_heights and len(self.source.readers) > 1
        self.cut_height: int | None = None  # the height of an incomplete last block, left out

    def peek(self) -> Block | None:
        """Returns the next complete block without applying it, or None if there is none yet.

        Files can end in the middle of a block. A last block that fails the consistency checks is
        taken to be cut off: it is never returned, and no more blocks are read.
        """
        block = self.source.peek()
        may_be_cut = block and block.may_be_cut and not block.gaps
        is_cut = block and may_be_cut and (self._lacks_half(block) or self._failures(block))
        if block and (is_cut or block.height >= (self.cut_height or math.inf)):
            self.cut_height = self.cut_height or block.height
            self.source.end_here()
            return None
        return block

    def next_block_seems_whole(self) -> bool:
        """Returns whether the next block's statuses and diffs, as read so far, pass the checks.

        Returns False if they cannot be compared: in the plain layout, or with only one stream.
        """
        parts = {name: each.peek() or each.open for name, each in self.source.readers.items()}
        height = min((part.key for part in parts.values() if part), default=0)
        due = {name: part for name, part in parts.items() if part and part.key == height}
        return self._compares_streams and not self._failures(
            Block(height, 0, 0, due.get(Stream.STATUSES), due.get(Stream.DIFFS))
        )

    def apply(self) -> Update:
        """Applies the block that `peek` gave to the books, and returns what changed."""
        block, state = self.source.pop(), self.state
        state.time_ns = block.time_ns or state.time_ns
        state.chain_start_ns = min(state.chain_start_ns, block.time_ns or state.chain_start_ns)
        if self.source.guarantees.heights:
            state.height = block.height
        if block.gaps:
            self.damage.lose(None)
        failures = []
        if block.overlap:
            self._check_snapshot(block.overlap)
        elif block.half and self._lacks_half(block):
            lacking = Stream.DIFFS if block.statuses else Stream.STATUSES
            heights, times = (block.height, block.height), (block.time_ns, block.time_ns)
            self.damage.half_a_block(Gap(lacking, *heights, block.half, *times))
        else:
            failures = self._failures(block)
        statuses, diffs = self._events(block)
        stop_changes = self._apply_statuses(block.statuses) if block.statuses else []
        if block.diffs:
            self._apply_diffs(block, block.diffs, statuses)
        state.stops.list_modified_children(state.table)
        if failures and (first := block.diffs or block.statuses):
            # Of several lines that are missing, some may have left no trace.
            all_coins = len(failures) > 1 and not self.source.guarantees.one_line_per_block
            self.damage.fail_checks(failures, first, all_coins=all_coins)
        for stream, part in ((Stream.STATUSES, block.statuses), (Stream.DIFFS, block.diffs)):
            if part and part.path:
                state.positions[stream] = part.end
        touched = state.table.take_touched()
        self.damage.doubt_unknown_markets(touched)
        inferred_left = None if self.has_diffs else self._inference.left_after_trading
        has_events = not block.overlap and (block.height or block.statuses)
        return Update(
            block.height,
            state.time_ns,
            block.local_ns,
            touched,
            self.damage.take_lowered(),
            state.table.take_changes(),
            stop_changes,
            statuses,
            diffs,
            status_block(block, statuses, diffs, inferred_left) if has_events else None,
            state.stops.take_released(),
            is_overlap=block.overlap is not None,
        )

    def _events(self, block: Block) -> tuple[Statuses, Diffs]:
        return (
            block.statuses.events if block.statuses else self.backend.statuses.batch([]),
            block.diffs.events if block.diffs else self.backend.diffs.batch([]),
        )

    def _lacks_half(self, block: Block) -> bool:
        """Returns whether a block fails the check that it has both its statuses and its diffs.

        Returns False if that check is disabled.
        """
        return block.half is not None and Check.HALF_BLOCK in self.checks

    def _failures(self, block: Block) -> list[Failure]:
        """Returns the checks that the block fails when its statuses and diffs are compared."""
        if not self._compares_streams:
            return []
        failures = check_block(self.state.table, *self._events(block), self.checks)
        # An invalid event is handled separately, so the failures that it causes are left out.
        bad_oids = {event.oid for event in block.statuses.bad} if block.statuses else set()
        bad_coins = {event.coin for event in block.diffs.bad} if block.diffs else set()
        return [each for each in failures if not (each.oid in bad_oids or each.coin in bad_coins)]

    def _check_snapshot(self, overlap: SnapshotOverlap) -> None:
        """Damages books where the starting snapshot differs from the events just before it.

        `overlap` holds the statuses and diffs of the last blocks up to the snapshot's height. This
        also restores the filled orders that the snapshot omits and a later diff will remove.
        """
        table, diffs = self.state.table, [part.events for part in overlap.diffs]
        if Check.SNAPSHOT_BLOCK in self.checks and (parts := overlap.diffs or overlap.statuses):
            statuses = [part.events for part in overlap.statuses]
            failures = list(check_snapshot(self.state, statuses, diffs))
            self.damage.fail_snapshot(failures, parts[-1])
        # The node's snapshot leaves out a filled order whose `remove` is still to come.
        for diff in {diff.oid: diff for batch in diffs for diff in batch}.values():
            is_due = diff.kind == "update" and not diff.sz and not table.get(diff.coin, diff.oid)
            if is_due and (emptied := resting_order(diff, None, self.state.time_ns)):
                table.add(emptied)

    def _apply_statuses(self, part: BlockPart[Statuses]) -> list[StopChange]:
        """Applies a block's statuses to the stop orders, and returns the stops' changes.

        If the diff stream is not read, it also changes the books as the statuses imply.
        """
        statuses = part.events
        stop_changes = self.state.stops.apply(statuses)
        for event in part.bad:
            self.damage.bad_status(event, has_diffs=self.has_diffs)
        for name, count in statuses.names().items():
            if name not in KNOWN_STATUSES:
                self.tally.counts["unknown_statuses"] += count
        if not self.has_diffs:
            for fault, order in self._inference.apply(statuses):
                self.damage.order_fault(fault, order.coin, order.oid, part)
        return stop_changes

    def _apply_diffs(self, block: Block, part: BlockPart[Diffs], statuses: Statuses) -> None:
        table, time_ns = self.state.table, self.state.time_ns
        for event in part.bad:
            self.damage.bad_event(event)
        if (loose := block.loose) is None:
            faults = table.apply(part.events, statuses, time_ns)
        elif loose.sifted is None:
            placings = loose.placings.take(part.events) or statuses
            faults = table.apply(part.events, placings, time_ns)
        else:
            faults = apply_diffs(table, loose.sifted, loose.placings.take_one, time_ns)
        crossed = [] if loose else table.crossed()  # loose diffs end anywhere
        for fault, diff, had_sz in faults:
            self.damage.diff_fault(fault, diff, had_sz, part)
        for coin in crossed:
            self.damage.contradiction(coin, "the book is crossed at the end of the block", part)
