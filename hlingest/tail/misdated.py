"""Copes with hourly files that are out of order, as after a node's clock was wrong for a while."""

import math

from hlingest.node.paths import HourFile, hour_start_s

# How long the present file must go unwritten before it is left for a doubtful or an earlier file.
_SILENT_S = 2
_LATE_WRITE_S = 20  # an old file can grow for a moment after the next has appeared


def is_doubtful(file: HourFile, before: HourFile) -> bool:
    """Returns whether a file may be named for the wrong hour, judging by the file listed `before`.

    It may be if hours are missing between the two, or if `before` was modified well after it was.
    Returns False if `before` is compressed.
    """
    skips_hours = hour_start_s(file.hour) - hour_start_s(before.hour) > 3600
    is_older = before.modified - file.modified > _LATE_WRITE_S
    return not before.compressed and (skips_hours or is_older)


def is_still_written(file: HourFile, now_s: float) -> bool:
    return abs(now_s - file.modified) < _SILENT_S


def up_to_written(files: list[HourFile]) -> list[HourFile]:
    """Returns the non-empty files up to the one that the node is writing.

    That leaves out later-dated files which the node wrote under a wrong clock and has left again.
    """
    files = [file for file in files if file.size]
    for index in range(1, len(files)):
        before, later = files[index - 1], files[index:]
        if is_doubtful(later[0], before) and all(before.modified > f.modified for f in later):
            return files[:index]
    return files


class Detours:
    """A tracker of file sizes, which notices when the node goes back to an earlier hour's file.

    The sign is an earlier file that grows while the file being followed does not.
    """

    def __init__(self) -> None:
        self.on_trial = False  # the present file is doubtful, and has not been seen to grow
        self._read_to: dict[int, int] = {}  # by hour
        self._sizes: dict[int, int] = {}  # by hour, as of when the present file last grew
        self._grew_at = 0.0
        self._size = -1  # the present file's size, or -1 before its first listing

    def leave(self, hour: int, offset: int, *, on_trial: bool = False) -> None:
        """Records how far an hour's file was read, as the follower moves to another file.

        `on_trial` means that the other file may be misdated, so `growing` will not wait for it to
        fall silent.
        """
        self._read_to[hour] = self._sizes[hour] = offset
        self.on_trial, self._size = on_trial, -1

    def resume_at(self, file: HourFile) -> int:
        """Returns the offset at which a file was left, or 0 if it is new or has shrunk."""
        offset = self._read_to.get(file.hour, 0)
        return offset if file.compressed or offset <= file.size else 0

    def has_unread_bytes(self, file: HourFile) -> bool:
        """Returns whether a file has bytes that the follower has not read."""
        read_to = self._read_to.get(file.hour)
        return file.size > 0 if read_to is None else not file.compressed and file.size != read_to

    def growing(self, files: list[HourFile], hour: int, now: float) -> HourFile | None:
        """Returns an earlier hour's file that grows while the followed file does not, or None.

        Call it with each listing, since it records the files' sizes. `hour` is the followed file's,
        and `now` is monotonic time. Once it returns a file, the later files are ignored until they
        grow.
        """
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
