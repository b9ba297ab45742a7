"""A stretch is the blocks from one snapshot to the next. It needs no other stretch's books."""

import hashlib
from bisect import bisect_left
from pathlib import Path
from typing import NamedTuple

from hlingest.backfill.job import Job, SnapshotFile
from hlingest.node.paths import HourFile, Stream


class Handover(NamedTuple):
    """What a stretch has to know of its neighbours. It is guessed, and corrected afterwards."""

    restarts: bool = False  # its first books do not follow from the rows before them
    emptied: tuple[str, ...] = ()  # the books that lose all their orders by that
    previous_ns: int = 0  # the time of the block before; 0 for a guess
    doubted: tuple[str, ...] = ()  # the books that the next snapshot shows to be wrong


class BlockRange(NamedTuple):
    start: SnapshotFile | None  # None for the job's own start
    end: SnapshotFile | None
    first_files: dict[Stream, int]
    entry: Handover

    def folder(self, job: Job) -> Path:
        path = job.work / f"books-{hashlib.sha256(self._stored_key().encode()).hexdigest()[:16]}"
        path.mkdir(exist_ok=True)
        return path

    def _stored_key(self) -> str:
        """Returns the text that names the work folder. Unfinished runs are found by it: keep it."""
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
        """It stops before their end once it reaches its own."""
        hour = min(job.files[stream][index].hour for stream, index in self.first_files.items())
        return range(min(bisect_left(job.segments, hour), len(job.segments) - 1), len(job.segments))

    def files(self, job: Job, stream: Stream, segment: int) -> list[HourFile]:
        files = job.files[stream][self.first_files[stream] :]
        if len(job.segments) == 1:
            return files
        after = job.segments[segment - 1] if segment else -1
        return [file for file in files if after < file.hour <= job.segments[segment]]
