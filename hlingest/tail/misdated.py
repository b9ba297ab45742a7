"""Hourly files that are out of order, as after a node's clock was wrong for a while."""

import math

from hlingest.node.paths import HourFile, hour_start_s

_SILENT_S = 2  # without a write, before a doubtful file is followed or the present one is left
_LATE_WRITE_S = 20  # an old file can grow for a moment after the next has appeared


def is_doubtful(file: HourFile, before: HourFile) -> bool:
    """Whether a file may be misdated, given the one before it."""
    skips_hours = hour_start_s(file.hour) - hour_start_s(before.hour) > 3600
    is_older = before.modified - file.modified > _LATE_WRITE_S
    return not before.compressed and (skips_hours or is_older)


def is_still_written(file: HourFile, now_s: float) -> bool:
    return abs(now_s - file.modified) < _SILENT_S


def up_to_written(files: list[HourFile]) -> list[HourFile]:
    """Without the empty files, and without the later-dated ones that the node has left again."""
    files = [file for file in files if file.size]
    for index in range(1, len(files)):
        before, later = files[index - 1], files[index:]
        if is_doubtful(later[0], before) and all(before.modified > f.modified for f in later):
            return files[:index]
    return files


class Detours:
    """Notices an earlier file that grows while the one being followed does not."""

    def __init__(self) -> None:
        self.on_trial = False  # the present file is doubtful, and has not been seen to grow
        self._read_to: dict[int, int] = {}  # by hour
        self._sizes: dict[int, int] = {}  # when the present file last grew
        self._grew_at = 0.0
        self._size = -1  # of the present file

    def leave(self, hour: int, offset: int, *, on_trial: bool = False) -> None:
        self._read_to[hour] = self._sizes[hour] = offset
        self.on_trial, self._size = on_trial, -1

    def resume_at(self, file: HourFile) -> int:
        offset = self._read_to.get(file.hour, 0)
        return offset if file.compressed or offset <= file.size else 0

    def has_news(self, file: HourFile) -> bool:
        read_to = self._read_to.get(file.hour)
        return file.size > 0 if read_to is None else not file.compressed and file.size != read_to

    def growing(self, files: list[HourFile], hour: int, now: float) -> HourFile | None:
        """Call with each listing. The later files are then put aside until they grow."""
        sizes = {file.hour: file.size for file in files}
        self._read_to = {each: at for each, at in self._read_to.items() if each in sizes}
        if (size := sizes.get(hour, 0)) != self._size:
            if self._size >= 0:
                self.on_trial, self._sizes = False, sizes
            self._size, self._grew_at = size, now
        self._sizes = {each: self._sizes.get(each, size) for each, size in sizes.items()}
        if not self.on_trial and now - self._grew_at < _SILENT_S:
            return None
        written_at = next((file.modified for file in files if file.hour == hour), math.inf)
        for file in files:
            # It may have grown between the present file's last write and the listing after that.
            is_unread = file.size > self._read_to.get(file.hour, file.size)
            has_grown = file.size > self._sizes[file.hour] or (
                is_unread and file.modified > written_at
            )
            if file.hour < hour and not file.compressed and has_grown:
                self._read_to = {h: at for h, at in sizes.items() if h > file.hour} | self._read_to
                return file
        return None
