"""Records which input files were read or skipped, and warns where a dataset is incomplete."""

from collections.abc import Iterator
from functools import reduce

from hlingest.backfill.books.build import BuiltBooks
from hlingest.backfill.dataset.manifest import (
    BOOK_STREAMS,
    FILL_STREAMS,
    Input,
    Manifest,
    Range,
    Resume,
    Unread,
)
from hlingest.backfill.format_table import FORMATS
from hlingest.backfill.job import Job, SnapshotFile
from hlingest.backfill.outcome import Outcome
from hlingest.errors import printable
from hlingest.inputs.archive import Archive
from hlingest.inputs.listing import Listing, Skipped
from hlingest.node.misc_events import FUNDING_INTERVAL_NS
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_S
from hlingest.offline.moments import Moment

OUT_OF_RANGE = "outside --from and --to"
_COVERED = "its time is out of range, or a newer form of the {} covers it"
_LATE = "the dataset had passed this snapshot when it came; only --overwrite can use it"
_SLACK_NS = 5 * NS_PER_S


def account_for_files(
    manifest: Manifest, job: Job, archive: Archive, whole: Outcome, books: BuiltBooks
) -> tuple[list[Skipped], set[str]]:
    """Lists each input file in the manifest as read or skipped.

    Returns the skipped files, and the paths of the files that `--append` will not need again.
    """
    inputs = {each.path: each for each in manifest.inputs}
    skipped, finished = list(archive.skipped), set(whole.finished)
    reading = {path for each in books.last for path in each.carried.reading.values()}
    began = "the dataset's end" if manifest.inputs else "the snapshot"
    too_early = (
        OUT_OF_RANGE if job.window.start and not manifest.inputs else f"it is older than {began}"
    )
    too_late = OUT_OF_RANGE if job.window.end else "it lies beyond the end of another stream"
    for kind, files in archive.kinds.items():
        opened = [index for index, file in enumerate(files) if file.path in whole.opened]
        current = max((index for index in opened if files[index].path in reading), default=0)
        for index, file in enumerate(files):
            path = printable(file.path, 1000)
            if file.path in whole.opened:
                label = kind.stream.label if kind.stream else "node_trades"
                inputs[path] = Input(stream=label, path=path, bytes=file.size)
            elif path not in inputs:
                reason = too_early if not opened or index < opened[0] else too_late
                eras = job.misc_eras if kind.stream is Stream.MISC_EVENTS else job.eras
                if len(eras) > 1 and kind.stream not in job.files:
                    reason = _COVERED.format((kind.stream or Stream.FILLS).label)
                skipped.append(Skipped(file.path, reason))
            if index < max(current, *opened[:1], 0):
                finished.add(file.path)
    manifest.inputs = sorted(inputs.values(), key=lambda each: each.stream)
    list_skipped(manifest, skipped)
    return skipped, finished


def late_snapshots(manifest: Manifest, job: Job, found: list[SnapshotFile]) -> list[Skipped]:
    """Returns, as skipped files, the snapshots that came too late for `--append` to use.

    These are the snapshots in `found` at heights that the dataset's books have already passed
    without being compared with them. Also removes from the manifest's skipped list any snapshot
    that an earlier release wrongly listed as late.
    """
    books = [manifest.streams[name] for name in BOOK_STREAMS if name in manifest.streams]
    if not (job.request.append and books and job.start):
        return []
    heights = range(min(each.first.height or 0 for each in books), job.start.height or 0)
    used = {each.height for each in manifest.checks}
    late = [each for each in found if (each.height or -1) in heights and each.height not in used]
    in_time = {printable(each.path, 1000) for each in found if each not in late}
    manifest.skipped = [
        each for each in manifest.skipped if each.reason != _LATE or each.path not in in_time
    ]
    return [Skipped(each.path, _LATE) for each in late]


def grown_files(listing: Listing, resume: Resume) -> Iterator[str]:
    """Yields a warning for each input file that has grown since a run treated it as finished."""
    sizes = dict(resume.finished)
    for file in listing.files:
        if file.hour and file.size > sizes.get(file.path, file.size):
            yield (
                f"{printable(file.path, 400)} has grown since the dataset went on past it; "
                "only --overwrite can add the rest"
            )


def list_skipped(manifest: Manifest, skipped: list[Skipped]) -> None:
    """Adds files to the manifest's skipped list, and removes from it any that have been read."""
    reasons = {each.path: each.reason for each in manifest.skipped}
    reasons |= {printable(each.path, 1000): each.reason for each in skipped}
    read = {each.path for each in manifest.inputs}
    manifest.skipped = [
        Unread(path=path, reason=reason) for path, reason in reasons.items() if path not in read
    ]


def finished_files(job: Job, listing: Listing, paths: set[str]) -> list[tuple[str, int]]:
    """Returns the path and size of each input file that `--append` will not need again.

    A tarball is finished when all of the node's files in it are.
    """
    members = job.input_opener.members
    done = [
        (file.path, file.size)
        for file in listing.files
        if file.path.isprintable() and paths.issuperset(members.get(file.path) or [file.path])
    ]
    return list(dict.fromkeys([*job.resume.finished, *done]))


def shortfalls(manifest: Manifest, job: Job, whole: Outcome, books: BuiltBooks) -> Iterator[str]:
    """Yields a warning for each way in which the dataset is less than what was asked for."""
    start, end = job.window
    first, last = manifest.first, manifest.last
    is_first_seen = whole.saw_before or job.resume.streams or job.resume.fills or job.resume.funding
    if first and start and not is_first_seen and _lead(start, first.height, first.time) > 0:
        yield f"--from is before the data, which begins at {first}"
    if last and end and not whole.saw_past and _lead(end, last.height, last.time) < 0:
        yield f"--to is after the data, which ends at {last}"
    if whole.ranges:
        for coin in sorted(job.settings.allowed_coins - whole.coins):
            yield f"--coin {printable(coin)} is not in the files; case matters"
    if not manifest.files:
        cause = ": the files have nothing between --from and --to" if start or end else ""
        yield "no rows" + cause
    yield from _uneven_ends(manifest, job)
    misc, hour_ns = manifest.streams.get(Stream.MISC_EVENTS.label), FUNDING_INTERVAL_NS
    if misc and last and (last.time - _SLACK_NS) // hour_ns > misc.last.time // hour_ns:
        yield f"the misc_events end at {misc.last}, so the funding of later hours is missing"
    for check in books.checks.values():
        if check.result == "differs":
            yield (
                f"the books differ from {printable(check.snapshot, 400)}, so `inexact` "
                f"lists them since the snapshot before: {printable(check.differences[0])}"
            )
    for each in books.unusable:
        yield f"passed over {printable(each.path, 400)}: {each.reason}"
    if job.request.format != "parquet":
        for label in sorted({each.quality for each in manifest.inexact}):
            is_withheld = label == "damaged" and FORMATS[job.request.format].omits_damaged_books
            fate = "left out" if is_withheld else "not marked as such in this format"
            yield f"some books are {label}, and {fate}; see `inexact` in the manifest"


def _lead(moment: Moment, height: int | None, time_ns: int) -> int:
    """Returns how far a block lies after `moment`, or a negative number if it lies before.

    The result is in blocks if `moment` is a height, and in ns if it is a time. A difference of a
    few seconds counts as 0, since blocks seldom fall exactly on a given time.
    """
    lead = moment.of(height or 0, time_ns) - moment.value
    return lead if moment.is_height or abs(lead) > _SLACK_NS else 0


def _uneven_ends(manifest: Manifest, job: Job) -> Iterator[str]:
    """Yields a warning where the books and the fills begin or end at different blocks."""
    groups = [
        [manifest.streams[name] for name in names if name in manifest.streams]
        for names in (BOOK_STREAMS, FILL_STREAMS)
    ]
    if groups[0] and job.eras and not groups[1]:
        yield "the fills have nothing for the time of the books"
    if not all(groups):
        return
    books, fills = (reduce(Range.__or__, each) for each in groups)
    is_strict = job.guarantees.one_line_per_block and not job.request.append
    ends = [("end", books.last, fills.last)]
    if not job.resume.header:
        ends.append(("begin", books.first, fills.first))
    for verb, in_books, in_fills in ends:
        times_differ = abs(in_books.time - in_fills.time) > _SLACK_NS
        if times_differ or (is_strict and in_books.height != in_fills.height):
            yield f"the books {verb} at {in_books}, but the fills at {in_fills}"
