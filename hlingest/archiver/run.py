"""One pass over the node's files: copy, verify, and only then delete."""

import contextlib
import fcntl
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import structlog

from hlingest.archiver.copies import Match, compare, make_copy, seems_copied
from hlingest.archiver.destination import Destination, failures, open_destination
from hlingest.archiver.originals import Original, hourly_snapshots, node_hours, stream_folders
from hlingest.archiver.unindexed import UnindexedHours
from hlingest.config import Settings
from hlingest.errors import HlingestError, UsageError, cause_of
from hlingest.following.node_files import local_data_dir
from hlingest.offline.checkpoints import saved_progress

log = structlog.get_logger()


@dataclass
class Summary:
    copied: int = 0
    original_bytes: int = 0
    compressed_bytes: int = 0
    already_there: int = 0
    unfinished: int = 0
    deleted: int = 0
    freed_bytes: int = 0
    kept_for_checkpoint: int = 0
    kept_for_index: int = 0
    errors: list[str] = field(default_factory=list)


def archive(settings: Settings, *, prune: bool) -> Summary:
    if not settings.archive_to:
        raise UsageError("--to is needed: a folder or a URL for the copies")
    if settings.docker:
        raise UsageError("archive cannot work through docker; run it where the files are mounted")
    data_dir, summary, now_s = local_data_dir(settings), Summary(), time.time()
    to = open_destination(settings.archive_to)
    with _locked(data_dir):
        originals = _originals(data_dir, settings.snapshot_dir, now_s, summary)
        if any(to.is_same_file(each.name, each.file.path) for each in originals):
            raise UsageError(
                f"--to {settings.archive_to} is where the originals are, or links to them"
            )
        needed_hour = _first_needed_hour(settings.state_dir, summary) if prune else 0
        old_before_s = now_s - 3600 * settings.keep_hours
        unindexed = UnindexedHours(settings.state_dir, data_dir, old_before_s)
        for original in originals:
            is_due = prune and original.end_s <= old_before_s and not original.is_newest
            if is_due and original.file.hour >= needed_hour:
                summary.kept_for_checkpoint += 1
                is_due = False
            elif is_due and original in unindexed:
                summary.kept_for_index += 1
                is_due = False
            try:
                _attend(original, to, summary, delete=is_due)
            except HlingestError as error:
                summary.errors.append(str(error))
    if summary.kept_for_checkpoint:
        log.warning(
            "old hours are kept because the daemon's checkpoint is before them; is it running?",
            files=summary.kept_for_checkpoint,
        )
    return summary


def _attend(original: Original, to: Destination, summary: Summary, *, delete: bool) -> None:
    if not original.is_finished:
        summary.unfinished += 1
        return
    with failures(f"copy {original.file.path} to the archive"):
        _ensure_copy(original, to, summary, in_full=delete)
    if delete:
        with failures(f"delete {original.file.path}"):
            summary.freed_bytes += _delete(original)
        summary.deleted += 1


def _ensure_copy(original: Original, to: Destination, summary: Summary, *, in_full: bool) -> None:
    match = Match.BEGINNING
    if to.exists(original.name):
        is_trusted = not in_full and seems_copied(original, to)
        match = Match.EQUAL if is_trusted else compare(original, to, original.name)
    if match is Match.OTHER:
        raise HlingestError(f"the archive's {original.name} has other content; both are kept")
    if match is Match.EQUAL:
        summary.already_there += 1
    else:
        summary.compressed_bytes += make_copy(original, to)
        summary.original_bytes += original.file.size
        summary.copied += 1
        log.info("copied and verified", file=original.file.path)


def _delete(original: Original) -> int:
    """Returns the bytes that this frees."""
    file, path = original.file, Path(original.file.path)
    stat = path.stat()
    if (stat.st_size, stat.st_ino, stat.st_mtime) != (file.size, file.inode, file.modified):
        raise HlingestError("it changed while it was verified, and is kept")
    is_only_name = not path.is_symlink() and stat.st_nlink == 1
    path.unlink()
    log.info("deleted", file=file.path)
    return file.size if is_only_name else 0


def _originals(
    data_dir: Path, snapshot_dir: Path | None, now_s: float, summary: Summary
) -> list[Original]:
    """Oldest first, so that a full disk gets room soonest."""
    try:
        if not (folders := stream_folders(data_dir)):
            raise UsageError(f"{data_dir} holds no node files (<stream>/hourly/<date>/<hour>)")
    except OSError as error:
        raise UsageError(f"cannot read {data_dir}: {cause_of(error)}") from error
    found: list[Original] = []
    listings = [node_hours(folder, now_s) for folder in folders]
    for listing in listings + ([hourly_snapshots(snapshot_dir)] if snapshot_dir else []):
        try:
            found += listing
        except OSError as error:
            summary.errors.append(f"cannot read {error.filename}: {cause_of(error)}")
    return sorted(found, key=lambda each: each.file.hour)


def _first_needed_hour(state_dir: Path | None, summary: Summary) -> float:
    """For the daemon to go on from its checkpoint."""
    if state_dir is None:
        log.warning("without --state-dir, hours that a daemon's checkpoint needs may be deleted")
        return math.inf
    try:
        hours = [at.hour for each in saved_progress(state_dir) for at in each.positions.values()]
        if not hours:
            raise HlingestError(f"{state_dir} has no checkpoint yet")
    except HlingestError as error:
        summary.errors.append(f"nothing is deleted: {error}")
        return 0
    return min(hours)


@contextlib.contextmanager
def _locked(data_dir: Path) -> Iterator[None]:
    """The folder itself is the lock, since nothing of ours belongs in it."""
    try:
        descriptor = os.open(data_dir, os.O_RDONLY)
    except OSError as error:
        raise UsageError(f"cannot read --data-dir {data_dir}: {cause_of(error)}") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise HlingestError(f"another `hlingest archive` is working on {data_dir}") from None
        yield
    finally:
        os.close(descriptor)
