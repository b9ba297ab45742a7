"""Follows one stream through its hourly files."""

import contextlib
import math
import time
from collections.abc import Callable

import structlog

from hlingest.backoff import Backoff
from hlingest.node.paths import ALL_HOURS, Break, Chunk, FilePosition, HourFile, hour_start_s
from hlingest.tail.compression import CHUNK_BYTES, CorruptFileError
from hlingest.tail.disk import Disk, Tail, Wakeup, read_whole
from hlingest.tail.locate import first_height
from hlingest.tail.misdated import Detours, is_doubtful, is_still_written

log = structlog.get_logger()

_LAST_READ_BYTES = 64
_RETRY_S = 0.5
_RELEASE_S = 3
_HELD_BACK_S = 1
_HOLE_PATIENCE = 5  # multiplies the grace when the old file's end is seen to be missing
_LATE_WATCH_S = 20
_LATE_LOOK_S = 0.5  # the longest pause between two looks at the last file, in that time
_LOOK_AGAIN_S = 0.05


class Follower:
    """A reader of one stream's bytes as the node appends them, from one hourly file to the next.

    `read` never waits for data: after None, wait on the `Wakeup` and ask again.
    """

    def __init__(
        self,
        disk: Disk,
        folder: str,
        start: FilePosition,
        wakeup: Wakeup,
        rollover_grace_s: float,
        hours: range = ALL_HOURS,
    ) -> None:
        # The caller may set these three, which let the follower move to the next hour sooner:
        self.last_height: int | None = None
        self.is_by_block = False  # then no height is ever left out, and each line is a whole block
        self.seems_whole: Callable[[], bool] = lambda: self.is_by_block  # of the last block read
        self.left: FilePosition | None = None  # the end of the last file, if that may yet grow
        self._disk = disk
        self._folder = folder
        self._hours = hours  # files of other hours are ignored
        self._wakeup = wakeup
        self._grace_s = rollover_grace_s
        self._hour, self._offset = start
        self._file: HourFile | None = None
        self._tail: Tail | None = None
        self._last_read = b""  # the last bytes read
        self._list_at = self._retry_at = 0.0
        self._backoff = Backoff.steady(_RETRY_S)
        self._end: int | None = None  # the file's size at the last listing, if it was the newest
        self._changes_seen = -1
        self._next_seen_at: float | None = None
        self._left_at = 0.0
        self._late_check_at = math.inf
        self._detours = Detours()
        self._last_error = ""
        self._short_at = (-1, 0.0)  # the offset that the file was seen to exceed, and since when
        self._is_reading = False
        self._read_at = time.monotonic()
        self._was_read_whole = False  # a deleted file was read to its end before it was closed

    @property
    def position(self) -> FilePosition:
        return FilePosition(self._hour, self._offset)

    @property
    def at_end(self) -> bool:
        """Whether the newest file has been read as far as it reached at the last listing."""
        return self._end is not None and self._offset >= self._end

    def watch_for_late_lines(self, left: FilePosition) -> None:
        """Makes `read` report lost bytes (a `Break`) if an earlier hour's file grows after all.

        `left` is that file's hour and the offset to which it was read. Only one file is watched, so
        this replaces any earlier call.
        """
        self.left = left
        self._left_at = self._late_check_at = time.monotonic()

    async def read(self) -> Chunk | Break | None:
        """Returns the next bytes, a `Break` where some were lost, or None if there are none yet."""
        now = time.monotonic()
        if now < self._retry_at:
            return None
        self._is_reading = True
        try:
            item = await self._read_file(now) or await self._check_folder(now)
        except OSError as error:
            await self.close()
            self._end, self._retry_at = None, now + self._backoff.next_pause_s()
            if str(error) != self._last_error:
                self._last_error = str(error)
                log.warning(
                    "cannot read; trying again", folder=self._folder, cause=self._last_error
                )
            return None
        finally:
            self._is_reading = False
        if item:
            self._last_error, self._read_at, self._was_read_whole = "", now, False
        return item

    async def release_if_deleted(self) -> None:
        """Closes the open file if it has been deleted and is idle, to free its disk space."""

        def is_idle() -> bool:
            return not self._is_reading and time.monotonic() - self._read_at > _RELEASE_S

        if not ((tail := self._tail) and (file := self._file) and is_idle()):
            return
        listed = {each.inode for each in await self._disk.hours(self._folder)}
        if file.inode not in listed and tail is self._tail and is_idle():
            # The node writes on to a deleted file, unseen, until its hour is over.
            is_over = time.time() > hour_start_s(file.hour) + 3600 + _LATE_WATCH_S
            self._was_read_whole = is_over and self.at_end
            log.info("the file was deleted, and is closed", file=file.path)
            await self.close()

    async def close(self) -> None:
        tail, self._tail = self._tail, None
        if tail:
            await tail.close()

    async def _read_file(self, now: float) -> Chunk | Break | None:
        if not self._tail or not self._file:
            return None
        try:
            data = await self._tail.read()
        except CorruptFileError as error:
            return Break(self._file, self._offset, str(error))
        return self._advance(self._file, data, now) if data else None

    async def _fetch_rest(self, file: HourFile, now: float) -> Chunk | None:
        """Closes a tail that withholds the file's last bytes, and reads them directly."""
        await self.close()
        self._short_at = (-1, now)
        data = await self._disk.probe(file.path, self._offset, CHUNK_BYTES)
        return self._advance(file, data, now) if data else None

    def _advance(self, file: HourFile, data: bytes, now: float) -> Chunk:
        """Moves the position over bytes that were just read, and returns them as a chunk."""
        chunk = Chunk(file, self._offset, data)
        self._offset += len(data)
        self._last_read = (self._last_read + data[-_LAST_READ_BYTES:])[-_LAST_READ_BYTES:]
        self._next_seen_at = None
        # While bytes keep coming there is no need to look for the next file.
        if self._end is not None:
            self._list_at = min(now + self._disk.relist_s, self._late_check_at)
        return chunk

    async def _check_folder(self, now: float) -> Chunk | Break | None:
        """Lists the folder if that is due, and returns the next bytes, a notice of loss or None.

        Depending on the listing, it reads on, reopens the file or moves to another hour's file.
        """
        if now < self._list_at and self._changes_seen == self._disk.folder_changes:
            return None
        self._changes_seen = self._disk.folder_changes
        files = [each for each in await self._disk.hours(self._folder) if each.hour in self._hours]
        self._list_at, self._end = 0, None
        if late := self._late_growth(files, now):
            return late
        if growing := self._detours.growing(files, self._hour, now):
            return await self._read_file(now) or await self._go_to(growing, now)
        current = next((file for file in files if file.hour == self._hour), None)
        later = [
            file
            for file in files
            if file.hour > self._hour and self._detours.has_unread_bytes(file)
        ]

        if current and not self._has_open(current):
            return await self._read_file(now) or await self._open(current, now)
        size = current.size if current and not current.compressed else 0
        if current and self._is_held_back(size, now):
            return await self._read_file(now) or await self._fetch_rest(current, now)
        if not later:
            self._list_at, self._end = min(now + self._disk.relist_s, self._late_check_at), size
            return await self._read_file(now)
        if size > self._offset:  # those bytes are on their way
            self._list_at = now + self._disk.relist_s / 4
            return await self._read_file(now)
        is_last = len(later) == 1 or is_doubtful(later[1], later[0])
        if current and size and is_last and not await self._is_over(current, later[0], now):
            self._list_at = now + min(self._grace_s / 10, _LOOK_AGAIN_S)
            if is_doubtful(later[0], current):  # for all that is known, this is the end
                self._end = size
            return None
        return await self._read_file(now) or await self._roll_over(current, later[0], now)

    def _is_held_back(self, size: int, now: float) -> bool:
        """Returns whether the file has for over a second had bytes that its `Tail` has not given.

        The `tail` command of uutils keeps an unfinished line to itself. `size` is the file's listed
        size, and `now` is monotonic time. The first call that sees such bytes starts the timer.
        """
        if size <= self._offset or self._short_at[0] != self._offset:
            self._short_at = (self._offset if size > self._offset else -1, now)
        return now - self._short_at[1] > _HELD_BACK_S

    def _has_open(self, file: HourFile) -> bool:
        """Returns whether a listed file is the one that is open, and has not been truncated."""
        if not self._tail or not self._file:
            return False
        shrunk = not file.compressed and file.size < self._offset
        return (file.path, file.inode) == (self._file.path, self._file.inode) and not shrunk

    async def _open(self, file: HourFile, now: float) -> Chunk | Break | None:
        """Opens a file at the current offset and reads, or returns a `Break` if it was replaced."""
        await self.close()
        self._file = file
        if file.compressed:
            self._tail = _CompressedTail(self._disk, file.path, self._offset)
        elif await self._still_has_last_read(file):
            self._tail = await self._disk.tail(file.path, self._offset, self._wakeup)
        else:
            lost = Break(file, self._offset, "the file was truncated or replaced")
            self._offset, self._last_read = 0, b""
            return lost
        self._wakeup.notify()
        return await self._read_file(now)

    async def _still_has_last_read(self, file: HourFile) -> bool:
        """Returns whether a file still has the bytes last read, just before the current offset."""
        last_read = self._last_read
        if file.size < self._offset:
            return False
        return not last_read or last_read == await self._disk.probe(
            file.path, self._offset - len(last_read), len(last_read)
        )

    async def _is_over(self, current: HourFile, following: HourFile, now: float) -> bool:
        """Returns whether the current hour's file is finished, so that the next can be followed.

        An old file can still grow for a moment after the next one has appeared.
        """
        self._next_seen_at = self._next_seen_at or now
        if is_doubtful(following, current) and is_still_written(current, time.time()):
            return False
        has_hole = self._last_read[-1:] not in (b"", b"\n")
        if self.last_height is not None and not has_hole:
            height = await first_height(self._disk, following)
            if height is not None and height <= self.last_height + 1 and self.seems_whole():
                return True
            has_hole = height is not None and self.is_by_block
        grace_s = self._grace_s * (_HOLE_PATIENCE if has_hole else 1)
        long_over = time.time() - max(current.modified, following.modified) > grace_s + 1
        long_left = following.modified - current.modified > _LATE_WATCH_S and not has_hole
        return long_over or long_left or now - self._next_seen_at >= grace_s

    async def _roll_over(
        self, current: HourFile | None, following: HourFile, now: float
    ) -> Chunk | Break | None:
        """Moves on to the next hour's file and reads from it.

        Returns a `Break` instead if the file being left was deleted before it was read to its end.
        """
        # With no file open and none listed, whatever followed our offset is gone unread.
        is_there = current or self._tail or self._was_read_whole
        gone = None if is_there or not self._offset else self._hour
        on_trial = current is not None and is_doubtful(following, current)
        if current and not (current.compressed or on_trial) and not self.is_by_block:
            self.watch_for_late_lines(self.position)
        if gone:
            await self._leave_for(following)
            return Break(following, 0, f"the file of hour {gone} is gone, and was not read whole")
        return await self._go_to(following, now, on_trial=on_trial)

    async def _go_to(
        self, file: HourFile, now: float, *, on_trial: bool = False
    ) -> Chunk | Break | None:
        await self._leave_for(file, on_trial=on_trial)
        return await self._open(file, now)

    async def _leave_for(self, file: HourFile, *, on_trial: bool = False) -> None:
        """Closes the current file, and sets the position to where another file should be read.

        `on_trial` means that the other file may be misdated, so the follower is quick to go back.
        """
        await self.close()
        self._detours.leave(self._hour, self._offset, on_trial=on_trial)
        is_back = file.hour < self._hour
        self._hour, self._offset = file.hour, self._detours.resume_at(file)
        self._last_read, self._next_seen_at = b"", None
        if is_back:
            self.left, self._late_check_at = None, math.inf
            log.warning("an earlier hour is growing, and is followed instead", file=file.path)
        else:
            log.info("following the next file", file=file.path)

    def _late_growth(self, files: list[HourFile], now: float) -> Break | None:
        """Returns a notice of lost bytes if the previous hour's file has grown since it was left.

        The growth is reported only once. Each call also schedules the next check, from the
        monotonic time `now`.
        """
        if not self.left:
            return None
        hour, size = self.left
        since_s = now - self._left_at
        pause_s = min(max(since_s, _LOOK_AGAIN_S), _LATE_LOOK_S)
        self._late_check_at = now + (pause_s if since_s < _LATE_WATCH_S else _LATE_WATCH_S)
        for file in files:
            if file.hour == hour and not file.compressed and file.size > size:
                self.left, self._late_check_at = None, math.inf
                return Break(file, size, "the file grew after the next hour had begun")
        return None


class _CompressedTail:
    """A `Tail` for an hourly file that was compressed in place, read once from an offset."""

    def __init__(self, disk: Disk, path: str, offset: int) -> None:
        self._chunks = read_whole(disk, path)
        self._to_skip = offset

    async def read(self) -> bytes:
        async for chunk in self._chunks:
            self._to_skip, chunk = max(0, self._to_skip - len(chunk)), chunk[self._to_skip :]
            if chunk:
                return chunk
        return b""

    async def close(self) -> None:
        with contextlib.suppress(OSError):
            await self._chunks.aclose()
