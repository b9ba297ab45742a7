"""Adds the results of a run's tasks to the dataset's manifest."""

from collections import Counter
from collections.abc import Iterable
from functools import reduce

from hlingest.backfill.books.build import BuiltBooks
from hlingest.backfill.dataset.manifest import (
    CLOSING,
    BlockRef,
    GapRecord,
    Inexact,
    Label,
    Manifest,
    Opening,
    Range,
    Unread,
)
from hlingest.backfill.fills.eras import holes_in, missing_hours
from hlingest.backfill.job import Job
from hlingest.backfill.outcome import KEPT_PROBLEMS, Outcome
from hlingest.book.quality import QUALITY_BY_LABEL
from hlingest.read.tally import EVENT_KINDS, errors_in, events_in

# The tables that were added after format 2 was released, with the stream that each comes from.
_LATER_TABLES = {"liquidations": "fills", "funding": "misc_events"}


def total(books: BuiltBooks, fills: Iterable[Outcome]) -> Outcome:
    """Merges the results of all tasks, for the books, the fills and the funding, into one."""
    whole = Outcome()
    segments: list[list[Outcome]] = [[*each] for built in books.built for each in built.segments]
    for shards in (*segments, *([each] for each in fills)):
        for shard, outcome in enumerate(shards):
            counts = outcome.counts.items()
            # All shards see the same bad lines, so only the first shard's count of them is used.
            whole.counts.update(
                {
                    name: n
                    for name, n in counts
                    if not shard or name in (*EVENT_KINDS, "snapshot_errors")
                }
            )
            whole.problems = list(dict.fromkeys(whole.problems + outcome.problems))[:KEPT_PROBLEMS]
            whole.gaps += outcome.gaps
            whole.files += outcome.files
            whole.ranges |= {
                name: each | whole.ranges.get(name) for name, each in outcome.ranges.items()
            }
            whole.opened |= outcome.opened
            whole.finished |= outcome.finished
            whole.coins |= outcome.coins
            whole.saw_before |= outcome.saw_before
            whole.saw_past |= outcome.saw_past
            whole.warnings += outcome.warnings
        whole.seconds += max(each.seconds for each in shards)
    whole.counts["bad_event"] += whole.counts.pop("snapshot_errors", 0)
    return whole


def openings_of(books: BuiltBooks) -> list[Opening]:
    """Returns the blocks at which this run stored a full copy of the books, each block once."""
    found = (each for built in books.built for done in built.outcomes for each in done.openings)
    return list({each.rank: each for each in found}.values())


def add_run(manifest: Manifest, job: Job, books: BuiltBooks, whole: Outcome) -> None:
    """Adds to the manifest the blocks that a run covered, its counts, errors, gaps and qualities.

    `whole` is the merged result of all tasks. The list of output files is left to the caller.
    """
    _add_books(manifest, job, books)
    for name, added in whole.ranges.items():
        manifest.streams[name] = added | manifest.streams.get(name)
    if job.request.format == "parquet":
        for table, stream in _LATER_TABLES.items():
            if stream in whole.ranges:
                manifest.tables_since.setdefault(table, whole.ranges[stream].first)
    manifest.streams = dict(sorted(manifest.streams.items()))
    if manifest.streams:
        span = reduce(Range.__or__, manifest.streams.values())
        manifest.first, manifest.last = span.first, span.last
    manifest.events += events_in(whole.counts)
    manifest.error_count += errors_in(whole.counts)
    manifest.errors = list(dict.fromkeys(manifest.errors + whole.problems))[:KEPT_PROBLEMS]
    missing_files = [gap for gap in _missing_hours(job) if _is_inside(gap, manifest)]
    new_gaps = [gap for gap in (*whole.gaps, *missing_files) if _matters(gap, job)]
    manifest.gaps = merge_gaps([*manifest.gaps, *new_gaps])


def count_rows(manifest: Manifest) -> None:
    """Sets the manifest's row count for each table from its list of files."""
    rows: Counter[str] = Counter()
    for file in manifest.files:
        rows[file.dataset] += file.rows
    manifest.rows = dict(sorted(rows.items()))


def merge_gaps(gaps: list[GapRecord]) -> list[GapRecord]:
    """Merges the gaps that several streams report, and returns them in order of time.

    Gaps in the statuses and diffs merge if they overlap. Others merge only if their ends are equal.
    """
    merged: list[GapRecord] = []
    for gap in sorted(gaps, key=lambda gap: (not gap.is_in_books, _ends(gap), gap.streams)):
        first, last = _ends(gap)
        known = merged[-1] if merged and merged[-1].is_in_books and gap.is_in_books else None
        if not (known and first <= _ends(known)[1]):
            known = next((each for each in merged if _ends(each) == (first, last)), None)
        if known is None:
            merged.append(gap.model_copy())
            continue
        known.streams = sorted({*known.streams, *gap.streams})
        if last > _ends(known)[1]:
            known.last_height, known.before_time = gap.last_height, gap.before_time
    return sorted(merged, key=lambda gap: (gap.after_time or gap.before_time or 0, _ends(gap)))


def _ends(gap: GapRecord) -> tuple[int, int]:
    """Returns a gap's start and end as heights, or as times where it has no heights."""
    return gap.first_height or gap.after_time or 0, gap.last_height or gap.before_time or 0


def _missing_hours(job: Job) -> list[GapRecord]:
    """Returns the gaps that show only as missing hourly files."""
    plain = {} if job.guarantees.heights else job.files
    books = (gap for stream, files in plain.items() for gap in missing_hours(files, stream.label))
    return [*books, *holes_in(job.eras), *holes_in(job.misc_eras)]


def _is_inside(gap: GapRecord, manifest: Manifest) -> bool:
    return bool(manifest.first and (gap.before_time or 0) > manifest.first.time)


def _matters(gap: GapRecord, job: Job) -> bool:
    """Returns whether a gap affects the rows between `--from` and `--to`.

    A gap in the statuses or diffs before `--from` does so too if the books start from a snapshot,
    since they are then built through the gap.
    """
    if job.window.is_past(gap.first_height or 0, gap.after_time or 0):
        return False
    is_before = job.window.is_before((gap.last_height or 0) + 1, gap.before_time or 1 << 63)
    return not is_before or (gap.is_in_books and job.start is not None)


def _add_books(manifest: Manifest, job: Job, books: BuiltBooks) -> None:
    """Adds to the manifest the books' qualities, stored copies and comparisons with snapshots."""
    previous = max(
        (each.last for stream in job.files if (each := manifest.streams.get(stream.label))),
        key=lambda block_ref: block_ref.rank,
        default=None,
    )
    if previous and books.built:
        _doubt_earlier_runs(manifest, books.built[0].block_range.entry.doubted, previous)
    for built in books.built:
        if ranges := [each for outcome in built.outcomes for each in outcome.ranges.values()]:
            covered = reduce(Range.__or__, ranges)
            spans = [each for outcome in built.outcomes for each in outcome.inexact]
            _add_inexact(manifest.inexact, spans, covered, previous)
            previous = covered.last
    if job.request.format == "parquet":
        manifest.openings += openings_of(books)
    checks = {each.height: each for each in (*books.checks.values(), *manifest.checks)}
    manifest.checks = [checks[height] for height in sorted(checks)]
    manifest.skipped += [Unread(path=each.path, reason=each.reason) for each in books.unusable]
    if closings := [each.closing for each in books.last if each.closing]:
        single = {coin: label for each in closings for coin, label in each.coin_quality.items()}
        manifest.closing_snapshot, manifest.coin_quality = CLOSING, dict(sorted(single.items()))
        labels: list[Label] = [*(each.quality for each in closings), *single.values()]
        manifest.quality = max(labels, key=QUALITY_BY_LABEL.__getitem__)


def _doubt_earlier_runs(manifest: Manifest, coins: Iterable[str], last: BlockRef | None) -> None:
    """Lists `coins` as damaged in the manifest, from the last checked snapshot to the block `last`.

    A newer snapshot has just shown these books to be wrong, so the rows that earlier backfills
    wrote since that check are in doubt. The rows themselves are not changed.
    """
    checked = max((each.height for each in manifest.checks), default=0)
    before = [each for each in manifest.openings if (each.after_height or 0) <= checked]
    if last and (start := before[-1] if before else manifest.first):
        first = BlockRef(height=max(checked + 1, start.height or 0), time=start.time)
        manifest.inexact += [
            Inexact(coin=coin, quality="damaged", first=first, last=last) for coin in coins
        ]


def _add_inexact(
    known: list[Inexact], spans: list[Inexact], covered: Range, previous: BlockRef | None
) -> None:
    """Adds a block range's spans of inexact books to `known`, the manifest's list of such spans.

    A quality never improves within a block range, so each span is extended to the end of `covered`,
    the range's blocks. A span that starts with the range is joined to one of the same coin and
    quality that ends at `previous`, the block before the range.
    """
    for span in sorted(spans, key=lambda each: (each.first.rank, each.coin or "")):
        joinable_ends: list[BlockRef | None] = [covered.last]
        if span.first.rank <= covered.first.rank:
            joinable_ends.append(previous)
        alike = (each for each in known if (each.coin, each.quality) == (span.coin, span.quality))
        if same := next((each for each in alike if each.last in joinable_ends), None):
            same.last = covered.last
        else:
            known.append(span.model_copy(update={"last": covered.last}))
