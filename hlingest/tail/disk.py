"""The node's file system, be it this machine's or a container's."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import AbstractContextManager
from typing import IO, NamedTuple, Protocol

from hlingest.node.paths import HourFile
from hlingest.tail.compression import CHUNK_BYTES, read_chunks


class Wakeup:
    """Wakes whoever waits for the files to change."""

    def __init__(self) -> None:
        self.notifications = 0
        self._waiters: set[asyncio.Future[None]] = set()

    def notify(self) -> None:
        self.notifications += 1
        for waiter in self._waiters:
            _release(waiter)

    async def wait(self, notifications_seen: int, timeout_s: float) -> None:
        """Returns at once if it has rung since the caller last looked."""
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
    free_bytes: int
    size_bytes: int


class Tail(Protocol):
    async def read(self) -> bytes:
        """The next bytes, or none for now. Raises `OSError` when it has to be opened anew."""

    async def close(self) -> None: ...


class Disk(Protocol):
    """Failures are `OSError`s: the caller tries again later."""

    data_dir: str
    relist_s: float  # how often an idle follower may list its folder
    folder_changes: int  # goes up when a listing is worth making sooner

    async def start(self) -> None: ...
    async def stop(self) -> None: ...

    def wakeup(self) -> Wakeup:
        """A new bell, which rings when the files change."""

    async def folders(self) -> list[str]:
        """The names in the data folder; none if it does not exist."""

    async def hours(self, folder: str) -> list[HourFile]:
        """The hourly files of a stream's folder, oldest first."""

    async def probe(self, path: str, offset: int, size: int) -> bytes: ...
    async def tail(self, path: str, offset: int, wakeup: Wakeup) -> Tail: ...
    async def remove(self, path: str) -> None: ...
    async def space(self) -> Space: ...
    async def check_writable(self, folder: str) -> None: ...

    def open(self, path: str) -> AbstractContextManager[IO[bytes]]:
        """A blocking file, for use in a thread."""


async def read_whole(
    disk: Disk, path: str, chunk_bytes: int = CHUNK_BYTES
) -> AsyncGenerator[bytes, None]:
    """A finished file's bytes, read and decompressed off the event loop."""
    with disk.open(path) as raw:
        chunks = read_chunks(raw, chunk_bytes)
        while chunk := await asyncio.to_thread(next, chunks, b""):
            yield chunk
