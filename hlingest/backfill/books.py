"""Runs one shard's engine through the segments, writing rows and saving the books after each."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from hlingest.backfill.formats.sinks import book_sink
from hlingest.backfill.job import Job
from hlingest.backfill.outcome import Outcome
from hlingest.backfill.shuffle import discard_shares, read_share
from hlingest.engine.books import Engine
from hlingest.engine.state import State
from hlingest.files import write_atomically
from hlingest.node.paths import Break, Chunk, HourFile, Position, Stream
from hlingest.offline.drive import Totals, drive, shortfalls
from hlingest.offline.snapshots import opening_state
from hlingest.read.lines import Span
from hlingest.read.tally import errors_in
from hlingest.store.checkpoint import Checkpoint, CheckpointLoader, encode_checkpoint
from hlingest.store.dump import dump_market
from hlingest.tail.archive import read_files
from hlingest.tail.compression import read_chunks, zstd

_RECENT_PROBLEMS = 1000

Item = Chunk | Span | Break


class _Backlog:
    """A stream's files, to which more can be added after it has run dry."""

    def __init__(self, read: Callable[[HourFile, int], Iterator[Item]], start: Position) -> None:
        self.files: deque[HourFile] = deque()
        self._read = read
        self._start = start
        self._items: Iterator[Item] = iter(())

    def __iter__(self) -> Iterator[Item]:
        return self

    def __next__(self) -> Item:
        while (item := next(self._items, None)) is None:
            if not self.files:
                raise StopIteration
            file, (hour, offset) = self.files.popleft(), self._start
            if file.hour >= hour:
                self._items = self._read(file, offset if file.hour == hour else 0)
        return item


class Shard:
    """Kept from one segment to the next, it saves loading the books again."""

    def __init__(self, job: Job, shard: int, on_progress: Callable[[int], object]) -> None:
        self._job = job
        self._shard = shard
        self._on_progress = on_progress
        self._backend = job.backend()
        self._engine: Engine | None = None
        self._backlogs: dict[Stream, _Backlog] = {}

    def build(self, segment: int, cut_height: int | None = None) -> Outcome:
        """With `cut_height`, it is built again without the block that another shard found cut."""
        job = self._job
        if outcome := Outcome.load(self._path(segment, "json")):
            if cut_height in (None, outcome.cut_height):
                return outcome
            for written in outcome.files:
                (job.request.out / written.path).unlink(missing_ok=True)
        before = Outcome.load(self._path(segment - 1, "json")) or Outcome()
        if before.is_over:
            outcome = Outcome(is_over=True)
            outcome.save(self._path(segment, "json"))
            return outcome
        outcome = Outcome(has_begun=before.has_begun, rows_by_coin=before.rows_by_coin)
        # A new engine reads again what follows the saved positions, errors included.
        reported = set() if self._engine else set(before.recent_problems)
        engine = self._engine = self._engine or self._open(segment, outcome)
        engine.cut_height = cut_height
        for stream, backlog in self._backlogs.items():
            backlog.files += job.segment_files(stream, segment)
        self._run(engine, segment, outcome)
        counts, problems = engine.tally.drain()
        outcome.note(counts, [each for each in problems if each not in reported])
        outcome.counts.subtract(each.kind for each in problems if each in reported)
        outcome.recent_problems = [*before.recent_problems, *problems][-_RECENT_PROBLEMS:]
        if outcome.is_over:
            self._close(engine, outcome)
        else:
            with (
                write_atomically(self._path(segment, "zst")) as file,
                zstd.open(file, "wb", level=1) as packed,
            ):
                checkpoint = Checkpoint(job.layout, engine.state)
                packed.writelines(encode_checkpoint(checkpoint, self._backend.limits))
        outcome.save(self._path(segment, "json"))
        if segment == len(job.segments) - 1:  # it may have to be built again
            return outcome
        self._path(segment - 1, "zst").unlink(missing_ok=True)
        for stream, (hour, _) in engine.state.positions.items() if job.shards > 1 else ():
            discard_shares(
                job, self._shard, stream, [each for each in job.files[stream] if each.hour < hour]
            )
        return outcome

    def _run(self, engine: Engine, segment: int, outcome: Outcome) -> None:
        job, request = self._job, self._job.request
        is_last = segment == len(job.segments) - 1
        sink = book_sink(job, f"{segment:05d}-{self._shard:03d}", engine.state, outcome)
        began = time.perf_counter()
        for update in drive(engine, self._backlogs, request.is_past, more_follows=not is_last):
            if update.time_ns and not request.is_before(update.height, update.time_ns):
                sink.add(update, is_first=not outcome.has_begun)
                outcome.has_begun = True
                outcome.cover(update.height, update.time_ns)
        outcome.files = sink.close()
        outcome.seconds = time.perf_counter() - began
        outcome.is_over = is_last or bool(engine.peek())

    def _open(self, segment: int, outcome: Outcome) -> Engine:
        job = self._job
        state = self._saved_state(segment - 1) if segment else self._opening_state(outcome)
        state.table.watch(None)
        for stream in job.book_streams:
            start = state.positions.get(stream, Position(0, 0))
            backlog = self._backlogs[stream] = _Backlog(partial(self._read, stream), start)
            for earlier in range(segment):
                backlog.files += job.segment_files(stream, earlier)
        return Engine(self._backend, state, job.layout, job.book_streams)

    def _opening_state(self, outcome: Outcome) -> State:
        job, totals = self._job, Totals()
        state = opening_state(
            self._backend,
            job.request.settings,
            job.promises,
            totals,
            lambda coin: job.shard_of(coin) == self._shard,
        )
        outcome.note({"snapshot_errors": errors_in(totals.counts)}, totals.problems)
        return state

    def _saved_state(self, segment: int) -> State:
        loader = CheckpointLoader(self._backend, str(self._path(segment, "zst")))
        with self._path(segment, "zst").open("rb") as file:
            for data in read_chunks(file):
                loader.feed(data)
        return loader.finish().state

    def _read(self, stream: Stream, file: HourFile, offset: int) -> Iterator[Item]:
        job = self._job
        if job.shards > 1:
            yield from read_share(job, self._backend, self._shard, stream, file, offset)
            self._on_progress(file.size // job.shards * (not offset))
            return
        for item in read_files([file], job.request.source.open, self._on_progress):
            if isinstance(item, Break) or item.offset >= offset:
                yield item
            elif item.offset + len(item.data) > offset:
                yield Chunk(file, offset, item.data[offset - item.offset :])

    def _close(self, engine: Engine, outcome: Outcome) -> None:
        state = engine.state
        outcome.height, outcome.quality = state.height, state.qualities.shared.label
        outcome.coin_quality = {
            coin: state.qualities.of(coin).label for coin in state.qualities.single
        }
        outcome.cut_height = engine.cut_height
        outcome.warnings = list(shortfalls(engine, None))
        only_coins = self._backend.limits.allowed_coins
        with write_atomically(closing_part(self._job, self._shard)) as file:
            for coin, market in state.freeze().items():
                if self._job.shard_of(coin) == self._shard:
                    pickle.dump((coin, b"".join(dump_market(coin, market, only_coins))), file)

    def _path(self, segment: int, suffix: str) -> Path:
        return self._job.work / f"books-{segment}-{self._shard}.{suffix}"


def closing_part(job: Job, shard: int) -> Path:
    """That shard's markets of the closing snapshot, each pickled with its coin, in order."""
    return job.work / f"closing-{shard}"
