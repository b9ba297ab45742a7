"""Implements `Disk` and `Tail` for a node whose files are on this machine."""

import asyncio
import contextlib
import os
import shutil
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from typing import IO
from weakref import WeakSet

import aiofiles
import aiofiles.os
import watchfiles

from hlingest.node.paths import FOLDERS, HourFile, hour_of, one_per_hour
from hlingest.tail.appends import HAS_INOTIFY, on_append, warn_of_polling
from hlingest.tail.compression import CHUNK_BYTES
from hlingest.tail.disk import Space, Tail, Wakeup

_LAST_READ_BYTES = 64
_RECENT_BYTES = 8 << 20  # this near the end, a read comes from the page cache and cannot block
_REWATCH_S = 1
_STEP_MS = 50 if HAS_INOTIFY else 1  # watchfiles polls at this pace


class LocalDisk:
    """The `Disk` for a node whose data folder is on this machine."""

    relist_s = 2.0  # watchfiles tells of a new file sooner

    def __init__(self, data_dir: str) -> None:
        self.data_dir = data_dir
        self.folder_changes = 0
        self._root = Path(data_dir)
        self._wakeups: WeakSet[Wakeup] = WeakSet()
        self._stopping = asyncio.Event()
        self._watcher: asyncio.Task[None] | None = None

    async def start(self) -> None:
        self._watcher = asyncio.create_task(self._watch())

    async def stop(self) -> None:
        self._stopping.set()
        if self._watcher:
            await self._watcher

    def wakeup(self) -> Wakeup:
        wakeup = Wakeup()
        self._wakeups.add(wakeup)
        return wakeup

    async def folders(self) -> list[str]:
        try:
            return await aiofiles.os.listdir(self._root)
        except FileNotFoundError:
            return []

    async def hours(self, folder: str) -> list[HourFile]:
        return await asyncio.to_thread(list_hours, self._root / folder / "hourly")

    async def probe(self, path: str, offset: int, size: int) -> bytes:
        async with aiofiles.open(path, "rb") as file:
            await file.seek(offset)
            return await file.read(size)

    async def tail(self, path: str, offset: int, wakeup: Wakeup) -> Tail:
        return _LocalTail(path, offset, wakeup)

    async def remove(self, path: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            await aiofiles.os.remove(path)

    async def space(self) -> Space:
        usage = await asyncio.to_thread(shutil.disk_usage, self._root)
        return Space(usage.free, usage.total)

    async def check_writable(self, folder: str) -> None:
        if not Path(folder).is_dir():
            raise OSError(f"{folder} is no folder")
        if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise OSError(f"no permission to use {folder}")

    def open(self, path: str) -> IO[bytes]:
        return Path(path).open("rb")

    async def _watch(self) -> None:
        """Watches the streams' folders until stopped, and starts over whenever watching fails."""
        # The data folder holds much else that changes all the time, so only ours are watched.
        while not self._stopping.is_set():
            try:
                await self._watch_folders()
            except FileNotFoundError:
                pass
            except (OSError, RuntimeError) as error:  # the followers also poll
                warn_of_polling(str(error))
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), _REWATCH_S)

    def _stream_folders(self) -> list[Path]:
        return [self._root / name for name in FOLDERS if (self._root / name).is_dir()]

    async def _watch_folders(self) -> None:
        folders = self._stream_folders()
        if not folders:
            return
        async for changes in watchfiles.awatch(
            *folders,
            watch_filter=_is_no_append if HAS_INOTIFY else None,
            step=_STEP_MS,
            debounce=2 * _STEP_MS,
            stop_event=self._stopping,
        ):
            if any(change is not watchfiles.Change.modified for change, _ in changes):
                self.folder_changes += 1
            for wakeup in self._wakeups:
                wakeup.notify()


def _is_no_append(change: watchfiles.Change, path: str) -> bool:
    """Returns whether a change to a file is anything but a write, such as its creation.

    Each tail hears of its own file's growth, and a second notice would wake every reader.
    """
    return change is not watchfiles.Change.modified


class _LocalTail:
    """A `Tail` that reads a local file as it grows, and raises `OSError` if it is truncated."""

    def __init__(self, path: str, offset: int, wakeup: Wakeup) -> None:
        self._fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self._cleanup = contextlib.ExitStack()
        self._cleanup.callback(os.close, self._fd)
        self._cleanup.enter_context(on_append(self._fd, wakeup.notify))
        self._offset = offset
        self._last_read = b""

    async def read(self) -> bytes:
        fd, offset, last_read = self._fd, self._offset, self._last_read
        waiting = os.fstat(fd).st_size - offset
        if not waiting:
            return b""
        # A file can be truncated and grow beyond our offset between two looks.
        if waiting < 0 or os.pread(fd, len(last_read), offset - len(last_read)) != last_read:
            raise OSError("the file was truncated")
        if waiting > _RECENT_BYTES:
            data = await asyncio.to_thread(os.pread, fd, CHUNK_BYTES, offset)
        else:
            data = os.pread(fd, min(waiting, 2 * CHUNK_BYTES), offset)
        self._offset += len(data)
        self._last_read = (last_read + data[-_LAST_READ_BYTES:])[-_LAST_READ_BYTES:]
        return data

    async def close(self) -> None:
        self._cleanup.close()


def list_hours(hourly: Path) -> list[HourFile]:
    """Lists the files in a stream's `hourly` folder, one for each hour and oldest first."""
    files = []
    for day in _entries(str(hourly)):
        for entry in _entries(day.path):
            with contextlib.suppress(FileNotFoundError):
                stat = entry.stat()
                if not S_ISREG(stat.st_mode) and not S_ISDIR(stat.st_mode):
                    continue  # a pipe would never end
                identity = (stat.st_size, stat.st_ino, stat.st_mtime)
                files.append(HourFile(hour_of(entry.path), entry.path, *identity))
    return one_per_hour(files)


def _entries(folder: str) -> list[os.DirEntry[str]]:
    try:
        return list(os.scandir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []
