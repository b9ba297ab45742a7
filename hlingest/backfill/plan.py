"""Chooses a job's input files and snapshots, and groups the statuses and diffs into segments."""

from dataclasses import replace
from itertools import groupby, pairwise

from hlingest.backfill.books.snapshots import best_start, cursor_in
from hlingest.backfill.dataset.manifest import Manifest, StoredCursor
from hlingest.backfill.fills.eras import eras_of
from hlingest.backfill.job import Era, Job, Window
from hlingest.backfill.sources import Snapshots
from hlingest.errors import UsageError
from hlingest.inputs.archive import Archive
from hlingest.inputs.kinds import FileKind
from hlingest.node.cursor import END
from hlingest.node.paths import BOOK_STREAMS, HourFile, Stream
from hlingest.node.times import NS_PER_MS
from hlingest.offline.moments import Moment
from hlingest.tail.archive import Opener, files_between
from hlingest.tail.locate import height_key, time_key

_USUAL_COMPRESSION = 15


def plan(job: Job, archive: Archive, snapshots: Snapshots) -> Job:
    """Returns a copy of the job with its input files, eras, snapshots and segments filled in.

    The given job has only its request and, for `--append`, the state at the dataset's end. Raises
    `UsageError` if the options do not suit the files.
    """
    job = replace(job, files=_book_files(job, archive), eras=eras_of(archive, Stream.FILLS))
    job.misc_eras = eras_of(archive, Stream.MISC_EVENTS)
    _check_window(job)
    if job.start is None and not snapshots.is_folder:
        job.start = snapshots.found[0] if snapshots.found else None
    elif job.files and snapshots.found:
        if not job.guarantees.heights and snapshots.is_folder:
            raise UsageError("plain files have no heights to match a folder of snapshots by")
        is_new = job.start is None
        job.start = job.start or best_start(job, snapshots.found)
        # A snapshot at an existing dataset's last height is kept, since it may repair the books.
        lowest = (job.start.height or 0) + is_new if job.start else 0
        later = [each for each in snapshots.found if (each.height or -1) >= lowest]
        job.snapshots = later if job.guarantees.heights else []
    first = job.window.start
    if job.start:  # the books need every block since, wanted or not
        first = (
            Moment(job.start.height, True) if job.start.height and job.guarantees.heights else None
        )
    for stream, files in job.files.items():
        if job.guarantees.heights or stream is not Stream.DIFFS:
            job.files[stream] = between(files, Window(first, job.window.end), archive.open)
    job.segments = _segments(job.files, job.settings.segment_bytes)
    if job.resume.header and not job.guarantees.heights and not _have_own_hours(job.files):
        raise UsageError("--append goes on in plain files only if they are named <date>/<hour>")
    return job


def first_fills_cursor(job: Job, snapshots: Snapshots, began_ns: int) -> StoredCursor | None:
    """Returns the cursor after which to write fills, if the dataset has none to continue from.

    The result is None if all the input's fills are to be written. `began_ns` is the block time at
    which the books begin.
    """
    return _cursor_by_snapshot("fills", job, snapshots, began_ns)


def first_funding_cursor(
    job: Job, snapshots: Snapshots, began_ns: int, manifest: Manifest
) -> StoredCursor | None:
    """Returns the cursor after which to write funding, if the dataset has none to continue from.

    The result is None if all the input's funding is to be written. `began_ns` is the block time at
    which the books begin.
    """
    if read := manifest.streams.get(Stream.MISC_EVENTS.label):
        # The dataset had a cursor, which an earlier release dropped when it appended.
        return StoredCursor(read.last.height or 0, read.last.time, END, is_read=False)
    if first := manifest.first:
        height = first.height - 1 if first.height else 0
        return StoredCursor(height, first.time - NS_PER_MS, END, is_read=False)
    return _cursor_by_snapshot("funding", job, snapshots, began_ns)


def _cursor_by_snapshot(
    name: str, job: Job, snapshots: Snapshots, began_ns: int
) -> StoredCursor | None:
    """Returns the cursor after which the "fills" or "funding" begin, according to `--snapshot`.

    A dataset's final snapshot, `closing.json`, records that cursor. With any other snapshot, the
    rows begin where the books do. Returns None unless `--snapshot` names a single file.
    """
    if snapshots.is_folder or not snapshots.found:
        return None
    if cursor := cursor_in(snapshots.head, name):
        return StoredCursor.of(cursor, is_read=job.window.start is None)
    height = snapshots.found[0].height if job.guarantees.heights else 0
    return StoredCursor(height or 0, max(began_ns - NS_PER_MS, 0), END, is_read=False)


def trim_eras(job: Job, eras: list[Era], stored: StoredCursor | None) -> list[Era]:
    """Returns the eras with only the files that may be needed between `--from` and `--to`.

    Files whose events all lie before the cursor `stored` are left out too.
    """
    cursor, trimmed = stored.cursor if stored else None, []
    for era in eras:
        has_heights, files = era.layout.guarantees.heights, era.files
        windows = [job.window]
        if cursor and (cursor.time_ns or (has_heights and cursor.height)):
            by_height = has_heights and bool(cursor.height)
            place = Moment(cursor.height if by_height else cursor.time_ns, by_height)
            windows.append(Window(place, None))
        if cursor and era.until_ms * NS_PER_MS < cursor.time_ns:
            continue
        for window in windows:
            usable = (
                each if each and (has_heights or not each.is_height) else None for each in window
            )
            files = between(files, Window(*usable), job.input_opener.open)
        trimmed.append(era._replace(files=files))
    return trimmed


def between(files: list[HourFile], window: Window, opener: Opener) -> list[HourFile]:
    """Returns the hourly files that can hold blocks between the heights or times of `window`."""
    first, last = window
    if first:
        key = height_key if first.is_height else time_key
        files = files_between(files, key, first.value - 1, None, opener)
    if last:
        key = height_key if last.is_height else time_key
        files = files_between(files, key, None, last.value, opener)
    return files


def _book_files(job: Job, archive: Archive) -> dict[Stream, list[HourFile]]:
    """Returns the status and diff files to build books from.

    Plain diffs without statuses cannot give books, nor can input that lacks a stream which the
    dataset's books were built from. The files are then listed as skipped in `archive`, and the
    result is empty. Raises `UsageError` if the input has nothing but plain diffs.
    """
    streams = [stream for stream in BOOK_STREAMS if stream in archive.files]
    reason = None
    if streams == [Stream.DIFFS] and not job.guarantees.heights:
        reason = "plain diffs carry no time, and there are no statuses beside them to give one"
        if len(archive.kinds) == 1:
            raise UsageError(f"{reason}; `hlingest replay` can still build their final book")
    elif lacking := [each.label for each in job.resume.streams if each not in streams]:
        reason = f"the dataset's books also need the {lacking[0]}, which the input lacks"
    if reason is None:
        return {stream: archive.files[stream] for stream in streams}
    for stream in streams:
        archive.drop(FileKind(archive.layout, stream), reason)
    return {}


def _check_window(job: Job) -> None:
    start, end = job.window
    layouts = [job.layout] if job.files else [era.layout for era in job.eras or job.misc_eras]
    is_by_height = any(each and each.is_height for each in job.window)
    if is_by_height and not any(layout.guarantees.heights for layout in layouts):
        raise UsageError("plain files have no heights; give --from and --to as times")
    if start and end and start.is_height == end.is_height and start.value > end.value:
        raise UsageError("--from is after --to")


def _have_own_hours(files: dict[Stream, list[HourFile]]) -> bool:
    """Returns whether each file of a stream is named for an hour later than the file before it.

    Resuming needs that, since a saved position names its file by the hour.
    """
    hours = ([0, *(file.hour for file in each)] for each in files.values())
    return all(first < second for each in hours for first, second in pairwise(each))


def _segments(files: dict[Stream, list[HourFile]], segment_bytes: int) -> list[int]:
    """Groups the hours into segments of about `segment_bytes`, and returns each one's last hour."""
    every = sorted(file for stream in files.values() for file in stream)
    if not every or not _have_own_hours(files):
        return [file.hour for file in every[-1:]]
    ends, size = [], 0
    for hour, of_hour in groupby(every, lambda file: file.hour):
        size += sum(file.size * (_USUAL_COMPRESSION if file.compressed else 1) for file in of_hour)
        if size >= segment_bytes or hour == every[-1].hour:
            ends.append(hour)
            size = 0
    return ends
