"""The interface to the node's file system, be it this machine's or a container's."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import AbstractContextManager
from typing import IO, NamedTuple, Protocol

from hlingest.node.paths import HourFile
from hlingest.tail.compression import CHUNK_BYTES, read_chunks


class Wakeup:
    """A signal that wakes the tasks which wait for the node's files to change."""

    def __init__(self) -> None:
        self.notifications = 0
        self._waiters: set[asyncio.Future[None]] = set()

    def notify(self) -> None:
        self.notifications += 1
        for waiter in self._waiters:
            _release(waiter)

    async def wait(self, notifications_seen: int, timeout_s: float) -> None:
        """Waits for the next notification, or until the timeout.

        Returns at once if `notifications` has changed since the caller read `notifications_seen`.
        """
        if self.notifications != notifications_seen:
            await asyncio.sleep(0)
            return
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        timer = loop.call_later(timeout_s, _release, waiter)
        self._waiters.add(waiter)
        try:
            await waiter
        finally:
            timer.cancel()
            self._waiters.discard(waiter)


def _release(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


class Space(NamedTuple):
    """The free and the total size of a file system."""

    free_bytes: int
    size_bytes: int


class Tail(Protocol):
    """An open file that is read as it grows."""

    async def read(self) -> bytes:
        """Returns the file's next bytes, which are empty if there are none yet.

        Raises `OSError` when the file has to be opened anew.
        """

    async def close(self) -> None: ...


class Disk(Protocol):
    """The file system that holds the node's data folder, on this machine or in a container.

    Its methods fail with `OSError`, after which the caller tries again later.
    """

    data_dir: str
    relist_s: float  # how often an idle follower may list its folder
    folder_changes: int  # goes up when a listing is worth making sooner

    async def start(self) -> None: ...
    async def stop(self) -> None: ...

    def wakeup(self) -> Wakeup:
        """Returns a new `Wakeup`, which is notified when the files change."""

    async def folders(self) -> list[str]:
        """Returns the names in the data folder, or an empty list if that folder does not exist."""

    async def hours(self, folder: str) -> list[HourFile]:
        """Returns the hourly files in a stream's folder, oldest first."""

    async def probe(self, path: str, offset: int, size: int) -> bytes:
        """Returns up to `size` bytes of a file from an offset, without decompressing them."""

    async def tail(self, path: str, offset: int, wakeup: Wakeup) -> Tail:
        """Opens a file to be read from an offset as it grows, which notifies `wakeup`."""

    async def remove(self, path: str) -> None: ...
    async def space(self) -> Space: ...
    async def check_writable(self, folder: str) -> None: ...

    def open(self, path: str) -> AbstractContextManager[IO[bytes]]:
        """Opens a file for blocking reads, which belong in a thread."""


async def read_whole(
    disk: Disk, path: str, chunk_bytes: int = CHUNK_BYTES
) -> AsyncGenerator[bytes, None]:
    """Yields a finished file's bytes in chunks, read and decompressed off the event loop."""
    with disk.open(path) as raw:
        chunks = read_chunks(raw, chunk_bytes)
        while chunk := await asyncio.to_thread(next, chunks, b""):
            yield chunk
