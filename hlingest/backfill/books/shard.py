"""Builds one shard's books for a block range, writing rows and saving books after each segment."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial
from pathlib import Path

from pydantic import BaseModel

from hlingest.backfill.books.block_range import BlockRange
from hlingest.backfill.books.ends import (
    SnapshotVerdict,
    first_state,
    judge,
    later_state,
    save_closing_part,
)
from hlingest.backfill.books.recorder import Recorder, RowsOutcome
from hlingest.backfill.books.shuffle import discard_shares, read_share
from hlingest.backfill.dataset.manifest import Label, Unread
from hlingest.backfill.fills.eras import missing_hours
from hlingest.backfill.job import Job
from hlingest.backfill.runner import OnProgress
from hlingest.book.quality import Quality
from hlingest.engine.books import Engine
from hlingest.engine.state import State
from hlingest.errors import InputError
from hlingest.files import write_atomically
from hlingest.node.gap import Gap
from hlingest.node.paths import Break, Chunk, FilePosition, HourFile, Stream, hour_start_s
from hlingest.node.times import NS_PER_S
from hlingest.offline.drive import Totals, drive, shortfalls
from hlingest.read.blocks import Block
from hlingest.read.lines import Span
from hlingest.read.tally import ERROR_KINDS, errors_in
from hlingest.store.checkpoint import Checkpoint, CheckpointLoader, encode_checkpoint
from hlingest.tail.archive import read_files
from hlingest.tail.compression import read_chunks, zstd

InputItem = Chunk | Span | Break


class Closing(BaseModel):
    """The file that holds a shard's final books, with their height and quality."""

    part: Path
    height: int | None
    quality: Label
    coin_quality: dict[str, Label]


class BookOutcome(RowsOutcome):
    """The result of building one shard's books for one segment."""

    is_over: bool = False  # the block range ends in this segment, or has ended before it
    cut_height: int | None = None  # of a last block that the files end inside
    # These are set only for the segment in which the block range ends:
    time_ns: int = 0
    verdict: SnapshotVerdict | None = None
    unusable: Unread | None = None  # the range's start or end snapshot, if it could not be used
    closing: Closing | None = None  # None if another block range follows


class _Backlog:
    """An iterator over the contents of a stream's files, which continues when files are added."""

    def __init__(
        self, read: Callable[[HourFile, int], Iterator[InputItem]], start: FilePosition
    ) -> None:
        self.files: deque[HourFile] = deque()
        self._read = read
        self._start = start
        self._items: Iterator[InputItem] = iter(())

    def __iter__(self) -> Iterator[InputItem]:
        return self

    def __next__(self) -> InputItem:
        while (item := next(self._items, None)) is None:
            if not self.files:
                raise StopIteration
            file, (hour, offset) = self.files.popleft(), self._start
            if file.hour >= hour:
                self._items = self._read(file, offset if file.hour == hour else 0)
        return item


class Shard:
    """An object that builds one shard's books for one block range, a segment at a time.

    Reusing an instance for the next segment saves loading the books again.
    """

    def __init__(
        self, job: Job, block_range: BlockRange, shard: int, on_progress: OnProgress
    ) -> None:
        self._job = job
        self._block_range = block_range
        self._shard = shard
        self._on_progress = on_progress
        self._folder = block_range.folder(job)
        self._backend = job.backend()
        self._engine: Engine | None = None
        self._backlogs: dict[Stream, _Backlog] = {}
        self._opened: set[str] = set()

    def build(self, segment: int, cut_height: int | None = None) -> BookOutcome:
        """Builds one segment's books and rows, and stores and returns the task's result.

        If an earlier attempt has stored a result, that is returned instead. `cut_height` is the
        height of a last block that another shard found incomplete. The segment is then built again
        without that block.
        """
        job, block_range = self._job, self._block_range
        outcome = BookOutcome.load(path := self._path(segment, "json"))
        if outcome and cut_height in (None, outcome.cut_height):
            return outcome
        before = BookOutcome.load(self._path(segment - 1, "json")) or self._initial_outcome()
        outcome = BookOutcome(
            is_over=before.is_over,
            carried=deepcopy(before.carried),
            recent_problems=before.recent_problems,
        )
        if not outcome.is_over and (engine := self._engine or self._open(segment, outcome)):
            self._engine, engine.cut_height = engine, cut_height
            for stream, backlog in self._backlogs.items():
                backlog.files += block_range.files(job, stream, segment)
            self._run(engine, segment, outcome)
            if outcome.is_over:
                self._close(engine, outcome)
            else:
                self._save(engine.state, segment)
        outcome.save(path)
        if self._engine and segment < len(job.segments) - 1:  # the last may have to be built again
            self._path(segment - 1, "zst").unlink(missing_ok=True)
            if job.shards > 1:
                for stream, (hour, _) in self._engine.state.positions.items():
                    passed = [each for each in job.files[stream] if each.hour < hour]
                    discard_shares(self._folder, self._shard, stream, passed)
        return outcome

    def _initial_outcome(self) -> BookOutcome:
        """Returns a stand-in for the previous segment's result, for a block range's first segment.

        Each segment (a group of hours) continues from the stored result of the one before it, and
        the first has none. In a job's first range, the stand-in has the state that `--append`
        resumes from.
        """
        outcome, resume = BookOutcome(), self._job.resume
        outcome.carried.restarts = self._block_range.entry.restarts
        if self._block_range.start is None:
            outcome.carried.next_seq = deepcopy(resume.next_seq)
            outcome.carried.contradicted = resume.contradicted
            outcome.recent_problems = resume.recent_problems
        return outcome

    def _run(self, engine: Engine, segment: int, outcome: BookOutcome) -> None:
        """Applies a segment's blocks to the engine, and writes their rows."""
        job, block_range = self._job, self._block_range
        is_last = segment == len(job.segments) - 1
        recorder = Recorder(job, block_range.entry, self._shard, engine.state, outcome)
        known = outcome.recent_problems

        def before_block(block: Block) -> None:
            if block_range.start and not outcome.carried.has_blocks:
                self._forget_older_errors(engine, outcome)
            if not job.guarantees.heights:
                block.gaps += self._hours_missing_before(block, engine.state)
            recorder.before_block(block)

        began = time.perf_counter()
        more_follows = job.request.append or not is_last
        for update in drive(engine, self._backlogs, self._is_past, more_follows, before_block):
            recorder.add(update)
        recorder.close()
        outcome.seconds = time.perf_counter() - began
        carried = outcome.carried
        carried.contradicted = sorted({*carried.contradicted, *engine.damage.contradicted})
        outcome.is_over = is_last or bool(engine.peek())
        outcome.opened, self._opened = self._opened, set()
        outcome.note(*engine.tally.drain(), known)
        outcome.note_gaps(engine.tally.gaps)
        engine.tally.gaps.clear()

    def _hours_missing_before(self, block: Block, state: State) -> Iterator[Gap]:
        """Yields a gap for each group of consecutive hourly files missing between the last block
        and this one.

        Without heights, only the names of the files show that blocks are missing.
        """
        for stream, part in ((Stream.STATUSES, block.statuses), (Stream.DIFFS, block.diffs)):
            last_hour = state.positions.get(stream, FilePosition(0, 0)).hour
            if part and 0 < last_hour < part.end.hour:
                last_ns, own_ns = (
                    NS_PER_S * hour_start_s(each) for each in (last_hour, part.end.hour)
                )
                for gap in missing_hours(self._job.files[stream], stream.label):
                    if last_ns < (gap.before_time or 0) <= own_ns:
                        yield Gap.because(gap.cause, stream, 0, 0)

    def _forget_older_errors(self, engine: Engine, outcome: BookOutcome) -> None:
        """Drops the input errors found before this block range's first block.

        The previous range reads the same lines and reports those errors, so they would count twice.
        """
        _, problems = engine.tally.drain()
        outcome.note({}, [each for each in problems if each.kind not in ERROR_KINDS])

    def _is_past(self, height: int, time_ns: int) -> bool:
        return self._is_next_block_range(height) or self._job.window.is_past(height, time_ns)

    def _is_next_block_range(self, height: int) -> bool:
        end = self._block_range.end
        return end is not None and height > (end.height or 0)

    def _keeps(self, coin: str) -> bool:
        return self._job.shard_of(coin) == self._shard

    def _open(self, segment: int, outcome: BookOutcome) -> Engine | None:
        """Loads the books that a segment starts from, and returns an engine for them.

        If the block range's first snapshot is unusable, records that in `outcome` and returns None.
        """
        job, block_range = self._job, self._block_range
        earlier = range(block_range.segments(job).start, segment)
        state = self._saved_state(segment - 1) if earlier else self._opening_state(outcome)
        if state is None:
            return None
        state.table.watch(None)
        for stream in job.files:
            start = state.positions.get(stream, FilePosition(0, 0))
            backlog = self._backlogs[stream] = _Backlog(partial(self._read, stream), start)
            for each in earlier:
                backlog.files += block_range.files(job, stream, each)
        time_ns = state.time_ns
        if not (earlier or block_range.start) and job.resume.is_last_block_open:
            state.time_ns = 0  # as a snapshot, whose last blocks are checked against the files
        engine = Engine(self._backend, state, job.layout, job.files)
        state.time_ns = time_ns
        return engine

    def _opening_state(self, outcome: BookOutcome) -> State | None:
        """Returns the books that the block range starts from, recording load errors in `outcome`.

        Returns None if the range's snapshot is unusable, but raises if the job's first snapshot is.
        If an earlier build of this range ended with a book that the snapshot at its end showed to
        be wrong, that book starts as damaged.
        """
        job, start, totals = self._job, self._block_range.start, Totals()
        try:
            if start:
                state = later_state(job, self._backend, start, self._keeps, totals)
            else:
                state = first_state(job, self._backend, self._keeps, totals)
        except InputError as error:
            if not start:
                raise
            outcome.is_over, outcome.unusable = True, Unread(path=start.path, reason=str(error))
            return None
        outcome.note({}, totals.problems)
        outcome.counts["snapshot_errors"] = errors_in(totals.counts)
        outcome.began_ns = state.resume_ns
        for coin in filter(self._keeps, self._block_range.entry.doubted):
            state.qualities.lower(coin, Quality.DAMAGED)
        return state

    def _save(self, state: State, segment: int) -> None:
        with (
            write_atomically(self._path(segment, "zst")) as file,
            zstd.open(file, "wb", level=1) as packed,
        ):
            checkpoint = Checkpoint(self._job.layout, state)
            packed.writelines(encode_checkpoint(checkpoint, self._backend.limits))

    def _saved_state(self, segment: int) -> State:
        loader = CheckpointLoader(self._backend, str(self._path(segment, "zst")))
        with self._path(segment, "zst").open("rb") as file:
            for data in read_chunks(file):
                loader.feed(data)
        return loader.finish().state

    def _read(self, stream: Stream, file: HourFile, offset: int) -> Iterator[InputItem]:
        """Yields a file's contents from an offset: raw chunks, or decoded events if sharded."""
        job = self._job
        self._opened.add(file.path)
        if job.shards > 1:
            yield from read_share(self._folder, self._backend, self._shard, stream, file, offset)
            self._on_progress(0 if offset else file.size // job.shards)
            return
        for item in read_files([file], job.input_opener.open, self._on_progress):
            if isinstance(item, Break) or item.offset >= offset:
                yield item
            elif item.offset + len(item.data) > offset:
                yield Chunk(file, offset, item.data[offset - item.offset :])

    def _close(self, engine: Engine, outcome: BookOutcome) -> None:
        """Compares the books with the range's end snapshot, and saves them if no range follows."""
        job, state, block = self._job, engine.state, engine.peek()
        outcome.time_ns, outcome.cut_height = state.time_ns, engine.cut_height
        outcome.coins = set(self._backend.limits.allowed_coins).intersection(state.coins())
        outcome.saw_past = bool(block and job.window.is_past(block.height, block.time_ns))
        self._check(engine, outcome)
        if block and not outcome.saw_past:
            return
        if not job.request.append:
            outcome.warnings = list(shortfalls(engine, None))
        elif any(reader.other_chain_ns for reader in engine.source.readers.values()):
            outcome.warnings = [next(shortfalls(engine, None))]
        part = self._folder / f"closing-{self._shard}"
        save_closing_part(job, self._backend, state, self._keeps, part)
        qualities = state.qualities
        outcome.closing = Closing.model_validate(
            {
                "part": part,
                "height": state.height,
                "quality": qualities.shared.label,
                "coin_quality": {coin: qualities.of(coin).label for coin in qualities.single},
            }
        )

    def _check(self, engine: Engine, outcome: BookOutcome) -> None:
        """Compares the books with the range's end snapshot, if the engine has reached its height.

        Records the differences in `outcome`, or else that the snapshot is unusable.
        """
        end, block = self._block_range.end, engine.peek()
        is_at_end = end is not None and engine.state.height == end.height
        if not end or not (is_at_end or (block and self._is_next_block_range(block.height))):
            return
        try:
            node = later_state(self._job, self._backend, end, self._keeps, Totals())
        except InputError as error:
            outcome.unusable = Unread(path=end.path, reason=str(error))
            return
        is_comparable = is_at_end or not (block and block.gaps)
        outcome.verdict = judge(engine, node, self._keeps, is_comparable=is_comparable)
        # A lost line shows only when a later one names its order, so the rows before are in doubt.
        noticed = set(outcome.carried.contradicted).difference(self._block_range.entry.doubted)
        outcome.verdict.wrong += sorted(noticed.difference(outcome.verdict.wrong))

    def _path(self, segment: int, suffix: str) -> Path:
        return self._folder / f"{segment}-{self._shard}.{suffix}"


def build_block_range(
    job: Job, block_range: BlockRange, on_progress: OnProgress
) -> list[list[BookOutcome]]:
    """Builds a block range with all coins in one shard, and returns each segment's task result."""
    shard, done = Shard(job, block_range, 0, on_progress), []
    for segment in block_range.segments(job):
        done.append([shard.build(segment)])
        if done[-1][0].is_over:
            break
    return done
