"""Which hours the daemon's history index has yet to read, and should be spared for a while."""

import shutil
from pathlib import Path

from hlingest.archiver.originals import Original
from hlingest.events.coverage import Coverage
from hlingest.events.index.database import stored_progress
from hlingest.node.paths import FOLDERS, Stream

_GRACE_S = 6 * 3600  # beyond `keep_hours`, so that an index that is stuck cannot fill the disk
_LOW_SPACE = 0.1


class UnindexedHours:
    def __init__(self, state_dir: Path | None, data_dir: Path, old_before_s: float) -> None:
        """Hours that ended before that time are due to be deleted."""
        self._spared_after_s = old_before_s - _GRACE_S
        self._unread_since_s: dict[Stream, float] = {}
        space = shutil.disk_usage(data_dir)
        if not state_dir or space.free < _LOW_SPACE * space.total:
            return
        if progress := stored_progress(state_dir):
            for stream, held in progress.streams.items():
                unread = [span.after for span in Coverage(stream, held.ranges).unread()]
                ends = [each.until for each in held.ranges[-1:]]
                if first := next(iter(unread + ends), None):
                    self._unread_since_s[stream] = first.time_ms / 1000

    def __contains__(self, original: Original) -> bool:
        _, stream = FOLDERS.get(original.name.partition("/")[0], (None, None))
        if stream is None or stream not in self._unread_since_s:
            return False
        # The node's clock picks the file, and is never before the time of a block in it.
        return original.end_s > max(self._unread_since_s[stream], self._spared_after_s)
