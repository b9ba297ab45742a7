"""Runs one pass of the archiver over the node's files: copy, verify, and only then delete."""

import contextlib
import fcntl
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import structlog

from hlingest.archiver.copies import Match, compare, make_copy, seems_copied
from hlingest.archiver.destination import Destination, failures, open_destination
from hlingest.archiver.identity import KnownArchives
from hlingest.archiver.originals import Original, hourly_snapshots, node_hours, stream_folders
from hlingest.archiver.others import delete_other_file, old_other_files
from hlingest.archiver.unindexed import UnindexedHours
from hlingest.config import Settings
from hlingest.errors import HlingestError, UsageError, cause_of
from hlingest.following.node_files import local_data_dir
from hlingest.offline.checkpoints import saved_progress

log = structlog.get_logger()


class ArchiveOptions(NamedTuple):
    """The flags of `hlingest archive` that are not settings."""

    prune: bool = False
    prune_others: bool = False
    dry_run: bool = False
    new_destination: bool = False


@dataclass
class Summary:
    """The counts of what one run of the archiver copied, deleted and kept, with its errors."""

    copied: int = 0
    original_bytes: int = 0
    compressed_bytes: int = 0
    already_there: int = 0
    unfinished: int = 0
    deleted: int = 0
    others_deleted: int = 0
    freed_bytes: int = 0
    kept_for_checkpoint: int = 0
    kept_for_index: int = 0
    errors: list[str] = field(default_factory=list)


def archive(settings: Settings, options: ArchiveOptions) -> Summary:
    """Copies the node's finished hourly files to the archive, and deletes old ones if asked to."""
    if not settings.archive_to and (options.prune or not options.prune_others):
        raise UsageError("--to is needed: a folder or a URL for the copies")
    if settings.docker:
        raise UsageError("archive cannot work through docker; run it where the files are mounted")
    this_pass = _Pass(settings, options)
    to = open_destination(settings.archive_to) if settings.archive_to else None
    with _locked(this_pass.data_dir):
        if options.prune_others:  # first, since it is quick and needs no archive
            this_pass.prune_others(to)
        try:
            if to:
                this_pass.copy_and_prune(to)
        except UsageError as error:
            if not this_pass.summary.others_deleted:
                raise
            this_pass.summary.errors.append(str(error))  # what has been deleted must be reported
    return this_pass.summary


class _Pass:
    """One run of the archiver, with its start time and its running summary."""

    def __init__(self, settings: Settings, options: ArchiveOptions) -> None:
        self.summary, self.data_dir = Summary(), local_data_dir(settings)
        self._settings, self._options, self._now_s = settings, options, time.time()
        self._old_before_s = self._now_s - 3600 * settings.keep_hours

    def prune_others(self, to: Destination | None) -> None:
        """Deletes the node's old logs, raw transactions and saved states, without copying them.

        No file is deleted from the archive `to`, from `state_dir` or from `snapshot_dir`.
        """
        settings, summary = self._settings, self.summary
        ours = [settings.state_dir, settings.snapshot_dir, Path(to.location) if to else None]
        spared = [folder for folder in ours if folder]
        for file in old_other_files(
            self.data_dir, self._old_before_s, self._now_s, spared, summary.errors
        ):
            path = str(self.data_dir.joinpath(*file.parts))
            with self._noting_errors(), failures(f"delete {path}"):
                if not self._options.dry_run:
                    delete_other_file(self.data_dir, file)
                log.info("would delete" if self._options.dry_run else "deleted", file=path)
                summary.others_deleted += 1
                summary.freed_bytes += file.status.st_size if file.status.st_nlink == 1 else 0

    def copy_and_prune(self, to: Destination) -> None:
        """Copies each finished file to the archive and, with `--prune`, deletes the old originals.

        An old file stays if it is the newest of its stream, if the daemon needs it to resume from a
        checkpoint, or (for a limited time) if the history index has not read it.
        """
        settings, summary, prune = self._settings, self.summary, self._options.prune
        originals = _originals(self.data_dir, settings.snapshot_dir, self._now_s, summary)
        if any(to.is_same_file(each.name, each.file.path) for each in originals):
            raise UsageError(
                f"--to {settings.archive_to} is where the originals are, or links to them"
            )
        known = self._recognise(to)
        self._clear_stopped_uploads(to, originals)
        needed_hour = _first_needed_hour(settings.state_dir, summary) if prune else 0
        unindexed = UnindexedHours(settings.state_dir, self.data_dir, self._old_before_s)
        for original in originals:
            is_due = prune and original.end_s <= self._old_before_s and not original.is_newest
            if is_due and original.file.hour >= needed_hour:
                summary.kept_for_checkpoint += 1
                is_due = False
            elif is_due and original in unindexed:
                summary.kept_for_index += 1
                is_due = False
            if original.is_finished:
                with self._noting_errors():
                    self._archive_file(original, to, known, delete=is_due)
            else:
                summary.unfinished += 1
        if summary.kept_for_checkpoint:
            log.warning(
                "old hours are kept because the daemon's checkpoint is before them; is it running?",
                files=summary.kept_for_checkpoint,
            )

    def _recognise(self, to: Destination) -> KnownArchives:
        """Checks that `to` is the archive of earlier runs, and returns this host's archive ids.

        `--new-destination` skips the check. Unless this is a dry run, the archive is given an id if
        it has none, and this host saves that id.
        """
        options, known = self._options, KnownArchives(self.data_dir, self._settings.state_dir)
        with failures("use the archive"):
            if not options.new_destination:
                known.check(to, will_delete=options.prune)
            if not options.dry_run:
                known.adopt(to, will_delete=options.prune)
        return known

    def _clear_stopped_uploads(self, to: Destination, originals: list[Original]) -> None:
        try:
            with failures("clear the uploads of stopped runs"):
                if not self._options.dry_run:
                    to.clear_stopped_uploads({each.name for each in originals})
        except HlingestError as error:  # it takes a permission that copying does not need
            log.warning(str(error))

    def _archive_file(
        self, original: Original, to: Destination, known: KnownArchives, *, delete: bool
    ) -> None:
        """Makes sure that one file has a copy in the archive, then deletes the file if told to."""
        path, is_dry = original.file.path, self._options.dry_run
        with failures(f"copy {path} to the archive"):
            self._ensure_copy(original, to, known, in_full=delete)
        if delete:
            with failures(f"delete {path}"):
                if not is_dry:
                    known.check(to, will_delete=True)  # its disk can be unmounted at any time
                self.summary.freed_bytes += _delete(original, is_dry=is_dry)
            self.summary.deleted += 1

    def _ensure_copy(
        self, original: Original, to: Destination, known: KnownArchives, *, in_full: bool
    ) -> None:
        """Copies a file to the archive, unless an equal copy is there already or this is a dry run.

        With `in_full`, an existing copy is compared byte by byte; otherwise it is accepted unread
        if its zstd header looks right. A copy that proves to be cut short is replaced, and one with
        other content raises `HlingestError`.
        """
        match, summary = Match.BEGINNING, self.summary
        if to.exists(original.name):
            is_trusted = not in_full and seems_copied(original, to)
            match = Match.EQUAL if is_trusted else compare(original, to, original.name)
        if match is Match.OTHER:
            raise HlingestError(f"the archive's {original.name} has other content; both are kept")
        if match is Match.EQUAL:
            summary.already_there += 1
            return
        if self._options.dry_run:
            log.info("would copy", file=original.file.path)
        else:
            known.check(to, will_delete=False)
            summary.compressed_bytes += make_copy(original, to)
            log.info("copied and verified", file=original.file.path)
        summary.original_bytes += original.file.size
        summary.copied += 1

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        """Catches an `HlingestError` in the `with` block, and adds its message to the summary.

        Thus one file's failure does not stop the work on the other files.
        """
        try:
            yield
        except HlingestError as error:
            self.summary.errors.append(str(error))


def _delete(original: Original, *, is_dry: bool) -> int:
    """Deletes an original, and returns the bytes that this frees. With `is_dry`, it only counts.

    Raises `HlingestError` instead if the file has changed since it was listed.
    """
    file, path = original.file, Path(original.file.path)
    stat = path.stat()
    if (stat.st_size, stat.st_ino, stat.st_mtime) != (file.size, file.inode, file.modified):
        raise HlingestError("it changed while it was verified, and is kept")
    is_only_name = not path.is_symlink() and stat.st_nlink == 1
    if not is_dry:
        path.unlink()
    log.info("would delete" if is_dry else "deleted", file=file.path)
    return file.size if is_only_name else 0


def _originals(
    data_dir: Path, snapshot_dir: Path | None, now_s: float, summary: Summary
) -> list[Original]:
    """Lists the files to copy, oldest first, so that a full disk gets room soonest.

    A stream or snapshot folder that cannot be read adds an error to `summary`.
    """
    try:
        if not (folders := stream_folders(data_dir)):
            raise UsageError(f"{data_dir} holds no node files (<stream>/hourly/<date>/<hour>)")
    except OSError as error:
        raise UsageError(f"cannot read {data_dir}: {cause_of(error)}") from error
    found: list[Original] = []
    listings = [node_hours(folder, now_s) for folder in folders]
    if snapshot_dir:
        listings.append(hourly_snapshots(snapshot_dir))
    for listing in listings:
        try:
            found += listing
        except OSError as error:
            summary.errors.append(f"cannot read {error.filename}: {cause_of(error)}")
    return sorted(found, key=lambda each: each.file.hour)


def _first_needed_hour(state_dir: Path | None, summary: Summary) -> float:
    """Returns the first hour whose files the daemon needs to resume from its checkpoints.

    With no state folder it returns infinity, which protects no hour. If there is no checkpoint to
    read, it adds an error to `summary` and returns 0, which protects all hours.
    """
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
    """Locks the data folder against a second archiver, and raises if one holds the lock already.

    The lock is taken on the folder itself, so no lock file is needed.
    """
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
