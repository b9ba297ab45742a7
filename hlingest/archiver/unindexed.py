"""Finds the hours that the daemon's history index has yet to read, so pruning can spare them."""

import shutil
from pathlib import Path

from hlingest.archiver.originals import Original
from hlingest.events.coverage import Coverage
from hlingest.events.index.database import stored_progress
from hlingest.events.index.schema import FILE_NAME, IndexProgress
from hlingest.events.sources import SIDE_STREAMS
from hlingest.node.paths import FOLDERS, Stream

_GRACE_S = 6 * 3600  # beyond `keep_hours`, so that an index that is stuck cannot fill the disk
_LOW_SPACE = 0.1


class UnindexedHours:
    """The set of old hourly files that pruning spares, since the history index has not read them.

    A file is spared for at most six hours more than `keep_hours`. The set is empty when the disk is
    low on space.
    """

    def __init__(self, state_dir: Path | None, data_dir: Path, old_before_s: float) -> None:
        """Reads how far the history index in `state_dir` has got in each stream.

        `old_before_s` is the Unix time before which an hour must have ended to be pruned.
        """
        self._spared_after_s = old_before_s - _GRACE_S
        self._unread_since_s: dict[Stream, float] = {}
        space = shutil.disk_usage(data_dir)
        if not state_dir or space.free < _LOW_SPACE * space.total:
            return
        if not (state_dir / FILE_NAME).exists():
            return
        # An index that is damaged or new will be built from all that the files hold.
        progress = stored_progress(state_dir) or IndexProgress()
        for stream in SIDE_STREAMS:
            ranges = progress.streams[stream].ranges if stream in progress.streams else []
            unread = [span.after for span in Coverage(stream, ranges).unread()]
            ends = [each.until for each in ranges[-1:]]
            first = next(iter(unread + ends), None)
            self._unread_since_s[stream] = first.time_ms / 1000 if first else 0

    def __contains__(self, original: Original) -> bool:
        _, stream = FOLDERS.get(original.name.partition("/")[0], (None, None))
        if stream is None or stream not in self._unread_since_s:
            return False
        # The node's clock picks the file, and is never before the time of a block in it.
        return original.end_s > max(self._unread_since_s[stream], self._spared_after_s)
