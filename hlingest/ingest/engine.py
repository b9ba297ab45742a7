"""One engine for `run`, `replay` and `backfill`: feed it what it wants, and apply its blocks."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from hlingest.book.diffs import apply_diffs
from hlingest.book.inference import Inference
from hlingest.book.quality import Quality
from hlingest.book.stops import StopChange, Stops
from hlingest.book.table import Changes
from hlingest.ingest.backend import Backend
from hlingest.ingest.damage import Damage, needs_other_stream
from hlingest.ingest.merge import Block, HeightMerge
from hlingest.ingest.plain import PlainMerge
from hlingest.ingest.readers import HeightReader, Part, PlainReader, StreamReader
from hlingest.ingest.state import State
from hlingest.ingest.tally import Tally
from hlingest.node.batches import Diffs, Statuses
from hlingest.node.events import KNOWN_STATUSES
from hlingest.node.paths import Layout, Stream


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
        self.layout = layout
        self.tally = Tally()
        self.has_diffs = Stream.DIFFS in streams
        self.readers: dict[Stream, StreamReader] = {}
        self._merge = self._open_readers([each for each in streams if each is not Stream.FILLS])
        self.damage = Damage(state, backend.limits, self.tally)
        self._inference = Inference(state.table, state.early_endings, self.tally.counts)
        self._next: Block | None = None
        self.ended_unevenly = False  # a stream ended before a block that needs it
        can_be_exact = self.has_diffs and layout.has_heights
        self.best_quality = Quality.EXACT if can_be_exact else Quality.APPROXIMATE
        self.lowered_at_start = state.qualities.lower(None, self.best_quality)
        if not layout.has_heights:
            state.height = None

    def wanted(self) -> list[Stream]:
        """The streams that hold up the next block. Empty once there will be none."""
        return [] if self.ended_unevenly else self._merge.wanted()

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Nothing more to read for now, and if `quiet`, nothing has come for a while."""
        for reader in self.readers.values():
            if quiet:
                reader.lines.release_if_whole()
            if isinstance(reader, PlainReader):
                reader.flush()
        if isinstance(self._merge, PlainMerge):
            self._merge.at_end_of_files(quiet=quiet)

    def files_reach_state(self) -> bool:
        """False while the snapshot is ahead of the files."""
        seen = [each.seen for each in self.readers.values() if isinstance(each, HeightReader)]
        height = self.state.height
        return not seen or not height or max(seen) >= height

    def peek(self) -> Block | None:
        if self._next is None and not self.ended_unevenly:
            self._next = block = self._merge.next()
            is_over = any(each.finished and not each.peek() for each in self._others(block))
            if block and is_over and not block.losses and self._missing_half(block):
                self._next, self.ended_unevenly = None, True
        return self._next

    def apply(self) -> Update:
        """Applies the block that `peek` returned."""
        block, self._next = self._next, None
        assert block is not None
        state = self.state
        state.time_ns = block.time_ns or state.time_ns
        if self.layout.has_heights:
            state.height = block.height
        if cause := self._missing_half(block):
            self.damage.half_a_block(next(iter(block.parts.values())), cause)
        if block.losses:
            self.damage.lose(None)
        statuses, diffs = (self._events(block, each) for each in (Stream.STATUSES, Stream.DIFFS))
        stop_changes = []
        if part := block.parts.get(Stream.STATUSES):
            stop_changes = self._apply_statuses(part)
        if part := block.parts.get(Stream.DIFFS):
            self._apply_diffs(part, statuses)
        state.positions.update({name: each.end for name, each in block.parts.items() if each.path})
        return Update(
            block.height,
            state.time_ns,
            block.local_ns,
            state.table.take_touched(),
            self.damage.take_lowered(),
            state.table.take_changes(),
            stop_changes,
            statuses,
            diffs,
            None if self.has_diffs else self._inference.left_after_trading,
        )

    def _open_readers(self, streams: list[Stream]) -> HeightMerge | PlainMerge:
        backend, state, tally = self.backend, self.state, self.tally
        if self.layout.has_heights:
            readers = [HeightReader(backend, self.layout, s, tally, state.height) for s in streams]
            self.readers.update(zip(streams, readers, strict=True))
            return HeightMerge(self.layout, readers, backend.limits.max_streaming_skip)
        plain = {each: PlainReader(backend, each, tally, state.plain.progress) for each in streams}
        self.readers.update(plain)
        return PlainMerge(plain, state.plain, state.stops.oids)

    def _others(self, block: Block | None) -> list[StreamReader]:
        return [each for name, each in self.readers.items() if block and name not in block.parts]

    def _missing_half(self, block: Block) -> str | None:
        if self.layout is not Layout.STREAMING or not self._others(block):
            return None
        [(stream, part)] = block.parts.items()
        return part.needs_other or needs_other_stream(stream, part.events)

    def _events(self, block: Block, stream: Stream) -> Any:
        part = block.parts.get(stream)
        return part.events if part else self.backend.batch(stream, [])

    def _apply_statuses(self, part: Part) -> list[StopChange]:
        statuses: Statuses = part.events
        stop_changes = self.state.stops.apply(statuses)
        for event in part.bad:
            self.damage.bad_status(event, has_diffs=self.has_diffs)
        for name, count in statuses.names().items():
            if name not in KNOWN_STATUSES:
                self.tally.counts["unknown_statuses"] += count
        if isinstance(self._merge, PlainMerge):
            self._merge.note(part)
        if not self.has_diffs:
            for fault, order in self._inference.apply(statuses):
                self.damage.order_fault(fault, order.coin, order.oid, part)
        return stop_changes

    def _apply_diffs(self, part: Part, statuses: Statuses) -> None:
        table, time_ns = self.state.table, self.state.time_ns
        for event in part.bad:
            self.damage.bad_event(event)
        if isinstance(self._merge, PlainMerge):
            diffs = self._merge.after_snapshot(part.events, table)
            faults, crossed = apply_diffs(table, diffs, self._merge.placing, time_ns), []
        else:
            faults, crossed = table.apply(part.events, statuses, time_ns), table.crossed()
        for fault, diff, had_sz in faults:
            self.damage.diff_fault(fault, diff, had_sz, part)
        for coin in crossed:
            self.damage.contradiction(coin, "the book is crossed at the end of the block", part)
