"""Builds books from archived files for `hlingest replay`, and can compare them with a snapshot."""

from collections.abc import Callable, Iterator

from hlingest.backend import Backend
from hlingest.engine.books import Engine, Update
from hlingest.engine.fills import FillEngine
from hlingest.engine.state import State
from hlingest.errors import InputError, UsageError, printable
from hlingest.inputs.archive import Archive, group_by_stream
from hlingest.inputs.input_opener import InputOpener
from hlingest.inputs.kinds import FileKind
from hlingest.inputs.listing import list_paths
from hlingest.node import novelties
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS, format_time
from hlingest.offline.drive import Totals, drive, drive_events, shortfalls
from hlingest.offline.moments import Moment
from hlingest.read.tally import errors_in, events_in
from hlingest.store.compare import compare
from hlingest.tail.archive import files_between, read_files
from hlingest.tail.locate import height_key


class Replay:
    """One pass of `hlingest replay` over archived files, applying their blocks to the books."""

    def __init__(
        self,
        backend: Backend,
        archive: Archive,
        state: State,
        totals: Totals,
        on_progress: Callable[[int], object] = lambda stored_bytes: None,
    ) -> None:
        self.state = state
        self.totals = totals
        self.warnings: list[str] = []
        self._guarantees = archive.layout.guarantees
        files = archive.files
        if state.height and self._guarantees.heights:
            files = {
                stream: files_between(each, height_key, state.height, None, archive.open)
                for stream, each in files.items()
            }
        self.stored_bytes = sum(file.size for each in files.values() for file in each)
        self._chunks = {
            name: read_files(each, archive.open, on_progress) for name, each in files.items()
        }
        self._fills = FillEngine(backend.fills, archive.layout, state.start, state.resume_ns)
        self._engine = None
        if files.keys() == {Stream.FILLS}:
            self.warnings.append("there are only fills, from which no book can be built")
            return
        if Stream.STATUSES not in files:
            self.warnings.append("there are no statuses, so stops are left out")
        self._engine = Engine(backend, state, archive.layout, files.keys())

    def updates(self, until: Moment | None = None) -> Iterator[Update]:
        """Applies blocks up to and including the height or time `until`, yielding each update."""
        engine, state = self._engine, self.state
        if until and until.is_height:
            if not self._guarantees.heights:
                raise UsageError("plain files have no heights; give --until a time")
            if until.value < (state.height or 0):
                raise UsageError(f"height {until.value} is before the snapshot's, {state.height}")
        elif until and until.value < state.plain.progress.start_ns - NS_PER_MS:
            raise UsageError(f"{format_time(until.value)} is before the snapshot's newest order")
        if engine is None:
            return

        def is_past(height: int, time_ns: int) -> bool:
            return until is not None and until.of(height, time_ns) > until.value

        yield from drive(engine, self._chunks, is_past)
        # A streaming block without events leaves no line, yet the books are right at its height.
        block = engine.peek()
        if until and until.is_height and block and not block.gaps and state.height is not None:
            state.height = until.value

    def run(self, until: Moment | None = None) -> None:
        for _ in self.updates(until):
            pass

    def verify(self, expected: State, until: Moment | None) -> list[str]:
        """Replays up to the height of the `expected` snapshot, and returns how the books differ.

        Where the files or the snapshot have no heights, the replay runs to `until` instead.
        """
        if self._guarantees.heights and expected.height:
            self.run(Moment(expected.height, is_height=True))
            reach = self._engine.backend.limits.max_streaming_skip if self._engine else 0
            short_by = expected.height - (self.state.height or 0)
            if short_by > (0 if self._guarantees.one_line_per_block else reach):
                return [f"the files reach height {self.state.height}, not {expected.height}"]
        else:
            self.run(until)
        # A snapshot taken without trigger orders says nothing about stops.
        steps = compare(self.state.freeze(), expected.freeze(), stops=expected.lists_stops)
        return [difference for _, differences in steps for difference in differences]

    def finish(self, until: Moment | None) -> None:
        """Counts the fills up to `until`, and collects the replay's final counts and warnings.

        Raises `InputError` if there were errors and nothing could be read.
        """
        if engine := self._engine:
            self.warnings += shortfalls(engine, until)
            for coin in sorted(engine.backend.limits.allowed_coins.difference(self.state.coins())):
                self.warnings.append(f"no order of '{printable(coin)}' was found; case matters")
            self.totals.absorb(engine.tally)
        if Stream.FILLS in self._chunks:
            for fills in drive_events(self._fills, self._chunks[Stream.FILLS]):
                if until and until.of(fills.height, fills.time_ns) > until.value:
                    break
                self.totals.counts.update(fills.counts())
            self.totals.absorb(self._fills.tally)
        counts = self.totals.counts
        self.warnings += novelties.warnings(counts)
        was_read = events_in(counts) or counts["filtered"] or self.state.time_ns
        if errors_in(counts) and not was_read:
            raise InputError(f"nothing is readable: {self.totals.problems[0]}")


def find_archive(
    paths: list[str], snapshots: set[str], input_opener: InputOpener, *, statuses_only: bool
) -> Archive:
    """Finds the node files under `paths` that a replay can use, leaving out the `snapshots`."""
    listing = list_paths(paths, input_opener.remote)
    listing.files = [file for file in listing.files if file.path not in snapshots]
    archive = group_by_stream(input_opener.stock(listing), input_opener.open)
    for kind in list(archive.kinds):
        if kind.layout is not archive.layout or not kind.stream:
            archive.drop(kind, "trades of another layout, which only backfill reads")
    if not archive.kinds:
        raise UsageError("the input holds only node_trades, from which no book can be built")
    if statuses_only:
        if Stream.STATUSES not in archive.files:
            raise UsageError("--statuses-only, but there are no statuses among the files")
        archive.kinds.pop(FileKind(archive.layout, Stream.DIFFS), None)
    return archive


def summarize(state: State, totals: Totals) -> dict[str, object]:
    """Returns the figures that a finished replay reports."""
    return {
        "height": state.height or 0,
        "events": events_in(totals.counts),
        "books": sum(1 for coin in state.table.coins() if state.table.count(coin)),
        "orders": len(state.table),
        "stops": len(state.stops),
        "stops_unknown": state.stops_unknown,
        "errors": errors_in(totals.counts),
        "quality": state.qualities.worst().label,
    }
