"""Builds the books of all block ranges in parallel.

Each range starts on guesses about its neighbours, such as the previous block's time, and is built
again if a guess was wrong.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate, chain, pairwise

from hlingest.backfill.books.block_range import BlockRange, Handover
from hlingest.backfill.books.ends import SHOWN_DIFFERENCES, SnapshotVerdict
from hlingest.backfill.books.shard import BookOutcome
from hlingest.backfill.dataset.manifest import SnapshotCheck, Unread
from hlingest.backfill.formats.sinks import intervals_ns
from hlingest.backfill.job import Job, SnapshotFile
from hlingest.backfill.runner import OnProgress, Runner
from hlingest.node.paths import HourFile, Stream
from hlingest.read.heights import OVERLAP_BLOCKS
from hlingest.tail.archive import first_key
from hlingest.tail.locate import height_key

# Builds block ranges, and returns their outcomes by range, segment and shard.
Builder = Callable[[list[BlockRange]], list[list[list[BookOutcome]]]]


@dataclass
class Built:
    """A block range together with the results of the tasks that built its books."""

    block_range: BlockRange
    segments: list[list[BookOutcome]]  # by segment, then by shard

    @property
    def outcomes(self) -> list[BookOutcome]:
        return list(chain(*self.segments))

    @property
    def verdicts(self) -> list[SnapshotVerdict]:
        return [each.verdict for each in self.outcomes if each.verdict]

    @property
    def is_last(self) -> bool:
        return any(each.closing for each in self.outcomes)

    @property
    def has_rows(self) -> bool:
        return any(each.ranges for each in self.outcomes)


@dataclass
class BuiltBooks:
    """All of a job's built block ranges, and the results of checking them against snapshots."""

    built: list[Built] = field(default_factory=list)
    checks: dict[SnapshotFile, SnapshotCheck] = field(default_factory=dict)
    unusable: list[Unread] = field(default_factory=list)  # snapshots that had to be skipped

    @property
    def last(self) -> list[BookOutcome]:
        """Each shard's last task result, which describes the books that the run ends with."""
        return [each for built in self.built[-1:] for each in built.outcomes if each.closing]


def build_books(job: Job, runner: Runner, build: Builder) -> BuiltBooks:
    """Builds a job's block ranges, in rounds, until none has to be added or built again.

    Another round is needed if a snapshot was unusable, the files continue after the last range, or
    a range was built on a wrong guess about its neighbours (its `Handover`).
    """
    books, planner = BuiltBooks(), _RangePlanner(job, runner)
    done: dict[str, Built] = {}
    while True:
        block_ranges = planner.block_ranges()
        due = [each for each in block_ranges if ascii(each) not in done]
        done |= {ascii(a): Built(a, b) for a, b in zip(due, build(due), strict=True)}
        built = [done[ascii(each)] for each in block_ranges]
        last = next((index for index, each in enumerate(built) if each.is_last), None)
        books.built = built if last is None else built[: last + 1]
        outcomes = [outcome for each in books.built for outcome in each.outcomes]
        if unusable := {each.unusable.path: each.unusable for each in outcomes if each.unusable}:
            books.unusable += unusable.values()
            planner.snapshots = [each for each in planner.snapshots if each.path not in unusable]
        elif last is None:
            planner.count += runner.cores
        elif not _correct(job, books, planner.entries):
            return books


class _RangePlanner:
    """The current division of a job into block ranges, which changes between rounds of building."""

    def __init__(self, job: Job, runner: Runner) -> None:
        self.snapshots = list(job.snapshots)
        self.entries: dict[SnapshotFile | None, Handover] = {}
        self._job = job
        self._keys: dict[Stream, list[int]] = {}
        for stream, files in job.files.items():
            keys: list[int] = runner.map(_first_height, files) if job.snapshots else [0]
            self._keys[stream] = list(accumulate(keys, _or_else))
        # Where the files end is known only once they are read.
        surely_within = min(keys[-1] for keys in self._keys.values())
        self.count = 1 + sum((each.height or 0) <= surely_within for each in self.snapshots)

    def block_ranges(self) -> list[BlockRange]:
        cuts: list[SnapshotFile | None] = [None, *self.snapshots, None]
        return [
            BlockRange(start, end, self._first_files(start), self._entry(start))
            for start, end in list(pairwise(cuts))[: self.count]
        ]

    def _entry(self, start: SnapshotFile | None) -> Handover:
        job = self._job
        restarts = job.resume.needs_opening if start is None else Stream.DIFFS not in job.files
        return self.entries.get(start, Handover(restarts))

    def _first_files(self, start: SnapshotFile | None) -> dict[Stream, int]:
        height = (start.height or 0) - OVERLAP_BLOCKS if start else -1
        return {name: max(bisect_right(keys, height) - 1, 0) for name, keys in self._keys.items()}


def _or_else(before: int, key: int) -> int:
    return key or before


def _first_height(job: Job, file: HourFile, on_progress: OnProgress) -> int:
    return first_key(file, height_key, job.input_opener.open) or 0


def _correct(job: Job, books: BuiltBooks, entries: dict[SnapshotFile | None, Handover]) -> bool:
    """Corrects each block range's guesses about its neighbours, and returns whether to build again.

    `entries` holds the guesses, by the range's first snapshot. The result is True if any changed.
    Also records in `books` how each range's final books compared with the snapshot at its end.
    """
    needs_rebuild, previous_ns, pending = False, 0, books.built[0].block_range.entry
    for built in books.built:
        block_range, verdicts = built.block_range, built.verdicts
        entry = block_range.entry._replace(restarts=pending.restarts, emptied=pending.emptied)
        assumed_ns = next(filter(None, (each.assumed_ns for each in built.outcomes)), 0)
        is_misdated = any(assumed_ns // each != previous_ns // each for each in intervals_ns(job))
        if block_range.start and assumed_ns and previous_ns and is_misdated and not entry.restarts:
            entry = entry._replace(previous_ns=previous_ns)
        if wrong := [coin for each in verdicts for coin in each.wrong]:
            entry = entry._replace(doubted=tuple(sorted({*entry.doubted, *wrong})))
        if block_range.end and verdicts and (wrong or not entry.doubted):
            books.checks[block_range.end] = _check(block_range.end, verdicts)
        if entry != block_range.entry and (built.has_rows or built.is_last):
            entries[block_range.start], needs_rebuild = entry, True
        if built.has_rows:
            pending = Handover()
        if any(each.heals for each in verdicts) or _is_before_window(built):
            emptied = {*pending.emptied, *(coin for each in verdicts for coin in each.emptied)}
            pending = Handover(restarts=True, emptied=tuple(sorted(emptied)))
        previous_ns = max(previous_ns, *(each.time_ns for each in built.outcomes))
    return needs_rebuild


def _is_before_window(built: Built) -> bool:
    return not built.has_rows and any(each.saw_before for each in built.outcomes)


def _check(snapshot: SnapshotFile, verdicts: list[SnapshotVerdict]) -> SnapshotCheck:
    """Combines all shards' comparisons with a snapshot into one record for the manifest."""
    differences = sorted(chain(*(each.differences for each in verdicts)))[:SHOWN_DIFFERENCES]
    heals = any(each.heals for each in verdicts)
    return SnapshotCheck(
        snapshot=snapshot.path,
        height=snapshot.height or 0,
        result="differs" if differences else "healed" if heals else "equal",
        differences=differences,
    )
