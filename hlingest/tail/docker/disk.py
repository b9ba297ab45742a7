"""Implements `Disk` and `Tail` for files inside a Docker container."""

import asyncio
import contextlib
import fcntl
import os
import subprocess
from collections.abc import Iterator
from typing import IO

from hlingest.errors import UsageError, printable
from hlingest.node.paths import HourFile, hour_of, one_per_hour
from hlingest.tail.compression import CHUNK_BYTES
from hlingest.tail.disk import Space, Tail, Wakeup
from hlingest.tail.docker import scripts
from hlingest.tail.docker.client import TIMEOUT_S, Container, complaint


class DockerDisk:
    """The `Disk` for a node whose data folder is inside a Docker container."""

    relist_s = 0.5
    folder_changes = 0

    def __init__(self, container: str, data_dir: str) -> None:
        if "\n" in data_dir:
            raise UsageError("with --docker, --data-dir cannot hold a line break")
        self.data_dir = data_dir
        self._container = Container(container)
        self._root = data_dir.rstrip("/")

    async def start(self) -> None:
        """Checks access to the container, and raises a `UsageError` if waiting would not help.

        A stopped container is no error: the callers wait for it.
        """
        try:
            await self.folders()
        except FileNotFoundError:
            raise UsageError("--docker needs the docker command, which is not on PATH") from None
        except OSError as error:
            error_output = str(error).lower()
            if "no such container" in error_output:
                cause = (
                    f"no such container: {printable(self._container.name)}; `docker ps` lists them"
                )
                raise UsageError(cause) from None
            if "permission denied" in error_output:
                cause = "no permission to use docker; add this user to the docker group"
                raise UsageError(f"{cause} ({error})") from None
            if "can't cd" in error_output:
                raise UsageError(f"no permission to read {self._root} in the container") from None

    async def stop(self) -> None:
        await self._container.close()

    def wakeup(self) -> Wakeup:
        return Wakeup()  # each tail notifies it

    async def folders(self) -> list[str]:
        return os.fsdecode(await self._container.ask("folders", self._root + "/")).splitlines()

    async def hours(self, folder: str) -> list[HourFile]:
        hourly = f"{self._root}/{folder}/hourly"
        files = []
        for line in os.fsdecode(await self._container.ask("hours", hourly)).splitlines():
            if hour := hour_of(line):
                size, inode, modified, name = line.split(" ", 3)
                files.append(
                    HourFile(hour, hourly + name[1:], int(size), int(inode), int(modified))
                )
        return one_per_hour(files)

    async def probe(self, path: str, offset: int, size: int) -> bytes:
        first, skipped = divmod(offset, scripts.PROBE_BLOCK_BYTES)
        blocks = (skipped + size) // scripts.PROBE_BLOCK_BYTES + 1
        return (await self._container.ask("probe", path, first, blocks))[skipped : skipped + size]

    async def space(self) -> Space:
        free, size, block_bytes = map(int, (await self._container.ask("space", self._root)).split())
        return Space(free * block_bytes, size * block_bytes)

    async def check_writable(self, folder: str) -> None:
        await self._container.ask("writable", folder)

    async def tail(self, path: str, offset: int, wakeup: Wakeup) -> Tail:
        return _DockerTail(self._container.spawn(scripts.TAIL, path, offset), wakeup)

    async def remove(self, path: str) -> None:
        await self._container.ask("remove", path)

    @contextlib.contextmanager
    def open(self, path: str) -> Iterator[IO[bytes]]:
        process = self._container.spawn(scripts.CAT, path)
        assert process.stdout and process.stderr
        try:
            yield process.stdout
            if process.wait(TIMEOUT_S):
                raise OSError(complaint(process.stderr.read()))
        finally:
            _end(process, grace_s=0)


class _DockerTail:
    """A `Tail` that reads the output of a `tail` process inside the container."""

    def __init__(self, process: "subprocess.Popen[bytes]", wakeup: Wakeup) -> None:
        assert process.stdout and process.stderr
        self._process = process
        self._wakeup = wakeup
        self._out, self._err = process.stdout.fileno(), process.stderr.fileno()
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._out, False)
        os.set_blocking(self._err, False)
        with contextlib.suppress(OSError, AttributeError):
            fcntl.fcntl(self._out, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)

    async def read(self) -> bytes:
        data = _read_waiting(self._out)
        # After a truncation tail says so and starts over, which would falsify our offsets.
        error_output = _read_waiting(self._err) or b""
        if data == b"" or b"truncated" in error_output:
            raise OSError(complaint(error_output) if error_output else "docker exec ended")
        if data is None:
            self._loop.add_reader(self._out, self._wake)
        return data or b""

    async def close(self) -> None:
        self._loop.remove_reader(self._out)
        await asyncio.to_thread(_end, self._process, grace_s=0.5)

    def _wake(self) -> None:
        # Once only: a stream that is ahead stays readable, and is left unread.
        self._loop.remove_reader(self._out)
        self._wakeup.notify()


def _read_waiting(fd: int) -> bytes | None:
    """Returns the bytes that wait in a pipe: None if there are none yet, and empty at its end."""
    try:
        return os.read(fd, CHUNK_BYTES)
    except BlockingIOError:
        return None


def _end(process: "subprocess.Popen[bytes]", *, grace_s: float) -> None:
    """Closes a process's input, gives it `grace_s` to exit, and then kills it."""
    assert process.stdin and process.stdout and process.stderr
    process.stdin.close()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(grace_s)
    process.kill()
    process.wait()
    process.stdout.close()
    process.stderr.close()
