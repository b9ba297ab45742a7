"""One engine for `run`, `replay` and `backfill`: feed its source, and apply the blocks."""

from collections.abc import Collection
from dataclasses import dataclass

from hlingest.backend import Backend
from hlingest.book.diffs import apply_diffs
from hlingest.book.inference import Inference
from hlingest.book.quality import Quality
from hlingest.book.stops import StopChange, Stops
from hlingest.book.table import Changes
from hlingest.engine.damage import Damage
from hlingest.engine.state import State
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import KNOWN_STATUSES
from hlingest.node.paths import Layout, Stream
from hlingest.read.blocks import Block
from hlingest.read.layouts import open_blocks
from hlingest.read.stream import Part
from hlingest.read.tally import Tally


@dataclass(slots=True)
class Update:
    """What one block did."""

    height: int
    time_ns: int
    local_ns: int
    touched: list[str]  # coins whose book changed
    lowered: list[str | None]  # coins whose quality fell; None for all
    changes: Changes  # of the watched coins
    stop_changes: list[StopChange]
    statuses: Statuses
    diffs: Diffs
    # With statuses alone: what each order that traded on arrival had left, by oid.
    inferred_left: dict[int, int] | None

    def is_lowered(self, coin: str) -> bool:
        return None in self.lowered or coin in self.lowered


class Engine:
    def __init__(
        self, backend: Backend, state: State, layout: Layout, streams: Collection[Stream]
    ) -> None:
        if Stream.STATUSES not in streams:
            state.stops = Stops()  # nothing would keep them right
        self.backend = backend
        self.state = state
        self.tally = Tally()
        self.has_diffs = Stream.DIFFS in streams
        self.source = open_blocks(backend, layout, streams, state, self.tally)
        self.damage = Damage(state, backend.limits, self.tally)
        self._inference = Inference(state.table, state.early_endings, self.tally.counts)
        has_heights = self.source.promises.heights
        self.best_quality = Quality.EXACT if self.has_diffs and has_heights else Quality.APPROXIMATE
        self.lowered_at_start = state.qualities.lower(None, self.best_quality)
        if not has_heights:
            state.height = None

    def apply(self) -> Update:
        """Applies the block that the source has ready."""
        block, state = self.source.pop(), self.state
        state.time_ns = block.time_ns or state.time_ns
        if self.source.promises.heights:
            state.height = block.height
        if block.half:
            self.damage.half_a_block(block.half)
        if block.losses:
            self.damage.lose(None)
        statuses = block.statuses.events if block.statuses else self.backend.statuses.batch([])
        stop_changes = self._apply_statuses(block.statuses) if block.statuses else []
        if block.diffs:
            self._apply_diffs(block, block.diffs, statuses)
        for stream, part in ((Stream.STATUSES, block.statuses), (Stream.DIFFS, block.diffs)):
            if part and part.path:
                state.positions[stream] = part.end
        return Update(
            block.height,
            state.time_ns,
            block.local_ns,
            state.table.take_touched(),
            self.damage.take_lowered(),
            state.table.take_changes(),
            stop_changes,
            statuses,
            block.diffs.events if block.diffs else self.backend.diffs.batch([]),
            None if self.has_diffs else self._inference.left_after_trading,
        )

    def _apply_statuses(self, part: Part[Statuses]) -> list[StopChange]:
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

    def _apply_diffs(self, block: Block, part: Part[Diffs], statuses: Statuses) -> None:
        table, time_ns = self.state.table, self.state.time_ns
        for event in part.bad:
            self.damage.bad_event(event)
        if block.loose:  # they end anywhere, so a crossed book means nothing
            faults, crossed = apply_diffs(table, *block.loose, time_ns), []
        else:
            faults, crossed = table.apply(part.events, statuses, time_ns), table.crossed()
        for fault, diff, had_sz in faults:
            self.damage.diff_fault(fault, diff, had_sz, part)
        for coin in crossed:
            self.damage.contradiction(coin, "the book is crossed at the end of the block", part)
