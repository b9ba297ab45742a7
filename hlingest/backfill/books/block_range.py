"""Defines a block range: the blocks from one snapshot to the next, built as a unit of work."""

import hashlib
from bisect import bisect_left
from pathlib import Path
from typing import NamedTuple

from hlingest.backfill.job import Job, SnapshotFile
from hlingest.node.paths import HourFile, Stream


class Handover(NamedTuple):
    """The facts that a block range needs from its neighbours, such as the previous block's time.

    Ranges are built in parallel, so these are guessed at first. A range is built again if the guess
    was wrong.
    """

    restarts: bool = False  # its first books do not follow from the rows before them
    emptied: tuple[str, ...] = ()  # the coins whose books lose all their orders in that restart
    previous_ns: int = 0  # the time of the block before; 0 for a guess
    doubted: tuple[str, ...] = ()  # the coins whose books the next snapshot shows to be wrong


class BlockRange(NamedTuple):
    """The blocks from one snapshot to the next, which can be built without other ranges' books."""

    start: SnapshotFile | None  # None for the job's own start
    end: SnapshotFile | None
    first_files: dict[Stream, int]  # where to start reading, as an index into `job.files`
    entry: Handover

    def folder(self, job: Job) -> Path:
        """Returns the folder for this range's saved books and results, creating it if need be."""
        path = job.work / f"books-{hashlib.sha256(self._stored_key().encode()).hexdigest()[:16]}"
        path.mkdir(exist_ok=True)
        return path

    def _stored_key(self) -> str:
        """Returns the text whose hash names this range's work folder.

        Unfinished runs of earlier releases are found by that hash, so the text must not change,
        although it has the former names of `BlockRange`, `Handover` and `SnapshotFile`.
        """
        start, end = (
            each and f"Snapshot(path={each.path!a}, height={each.height})"
            for each in (self.start, self.end)
        )
        restarts, emptied, previous_ns, doubted = self.entry
        return (
            f"Stretch(start={start}, end={end}, first_files={self.first_files!a}, "
            f"entry=Entry({restarts=}, {emptied=!a}, {previous_ns=}, {doubted=!a}))"
        )

    def segments(self, job: Job) -> range:
        """Returns the indexes of the segments from this range's first to the job's last.

        The caller stops early, at the segment in which the range ends.
        """
        hour = min(job.files[stream][index].hour for stream, index in self.first_files.items())
        return range(min(bisect_left(job.segments, hour), len(job.segments) - 1), len(job.segments))

    def files(self, job: Job, stream: Stream, segment: int) -> list[HourFile]:
        """Returns the files of one stream that this range reads in a segment."""
        files = job.files[stream][self.first_files[stream] :]
        if len(job.segments) == 1:
            return files
        after = job.segments[segment - 1] if segment else -1
        return [file for file in files if after < file.hour <= job.segments[segment]]
