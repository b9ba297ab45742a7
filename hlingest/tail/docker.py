"""The node's files inside a container, through `docker exec`.

Every script here is fixed text, and reads its path from standard input. So no shell ever
interprets a path, and none shows in a command line, where the node would take offence at its own
name (see `node.guard`).
"""

import asyncio
import contextlib
import fcntl
import os
import subprocess
from collections.abc import Iterator
from typing import IO

from hlingest.errors import UsageError, printable
from hlingest.node.guard import forbidden_word
from hlingest.node.paths import HourFile, hour_of, one_per_hour
from hlingest.tail.compression import CHUNK_BYTES
from hlingest.tail.disk import Bell, Tail

_TIMEOUT_S = 20
_READ_PATH = "IFS= read -r path || exit; "
_IN_FOLDER = _READ_PATH + '[ -e "$path" ] || exit 0; cd -- "$path" || exit; '
_FOLDERS = _IN_FOLDER + "ls"
# A file that vanishes during the listing is no failure.
_HOURS = (
    _IN_FOLDER + "find -L . -mindepth 2 -maxdepth 2 -type f -exec stat -Lc '%s %i %Y %n' {} +;:"
)
_PROBE = _READ_PATH + 'exec < "$path"; tail -c "+$1" | head -c "$2"'
_CAT = _READ_PATH + 'exec cat < "$path"'
_REMOVE = _READ_PATH + 'cd -- "${path%/*}/" && rm -f -- "${path##*/}"'
# Docker does not pass signals on. Standard input closes even when we are killed, so that ends tail.
_TAIL = _READ_PATH + (
    'exec 3<&0 4< "$path"; tail -c "+$1" -f <&4 & tail=$!; '
    '(cat <&3; kill "$tail") > /dev/null 2>&1 & wait "$tail"'
)


class DockerDisk:
    """Implements `Disk`."""

    relist_s = 0.5
    folder_changes = 0

    def __init__(self, container: str, data_dir: str) -> None:
        if "\n" in data_dir:
            raise UsageError("with --docker, --data-dir cannot hold a line break")
        self.data_dir = data_dir
        self._name = container
        self._target = "" if forbidden_word([container]) else container
        self._root = data_dir.rstrip("/")

    async def start(self) -> None:
        """Fails for what waiting will not mend. A stopped container is waited for."""
        try:
            await self.folders()
        except FileNotFoundError:
            raise UsageError("--docker needs the docker command, which is not on PATH") from None
        except OSError as error:
            said = str(error).lower()
            if "no such container" in said:
                cause = f"no such container: {printable(self._name)}; `docker ps` lists them"
                raise UsageError(cause) from None
            if "permission denied" in said:
                cause = "no permission to use docker; add this user to the docker group"
                raise UsageError(f"{cause} ({error})") from None
            if "can't cd" in said:
                raise UsageError(f"no permission to read {self._root} in the container") from None

    async def stop(self) -> None:
        pass

    def bell(self) -> Bell:
        return Bell()  # each tail rings it

    async def folders(self) -> list[str]:
        return os.fsdecode(await self._script(_FOLDERS, self._root + "/")).splitlines()

    async def hours(self, folder: str) -> list[HourFile]:
        hourly = f"{self._root}/{folder}/hourly"
        files = []
        for line in os.fsdecode(await self._script(_HOURS, hourly)).splitlines():
            if hour := hour_of(line):
                size, inode, modified, name = line.split(" ", 3)
                files.append(
                    HourFile(hour, hourly + name[1:], int(size), int(inode), int(modified))
                )
        return one_per_hour(files)

    async def probe(self, path: str, offset: int, size: int) -> bytes:
        return await self._script(_PROBE, path, offset + 1, size)

    async def tail(self, path: str, offset: int, bell: Bell) -> Tail:
        return _DockerTail(self._spawn(_TAIL, path, offset + 1), bell)

    async def remove(self, path: str) -> None:
        await self._script(_REMOVE, path)

    @contextlib.contextmanager
    def open(self, path: str) -> Iterator[IO[bytes]]:
        process = self._spawn(_CAT, path)
        assert process.stdout and process.stderr
        try:
            yield process.stdout
            if process.wait(_TIMEOUT_S):
                raise OSError(_complaint(process.stderr.read()))
        finally:
            _end(process, grace_s=0)

    def _command(self, script: str, *numbers: int) -> list[str]:
        return ["docker", "exec", "-i", self._target, "sh", "-c", script, "sh", *map(str, numbers)]

    def _spawn(self, script: str, path: str, *numbers: int) -> "subprocess.Popen[bytes]":
        pipe = subprocess.PIPE
        process = subprocess.Popen(
            self._command(script, *numbers), stdin=pipe, stdout=pipe, stderr=pipe
        )
        assert process.stdin
        with contextlib.suppress(BrokenPipeError):  # its exit will tell why
            os.write(process.stdin.fileno(), os.fsencode(path) + b"\n")
        return process

    async def _script(self, script: str, path: str, *numbers: int) -> bytes:
        try:
            self._target = self._target or await self._find_id()
            return await _run(self._command(script, *numbers), os.fsencode(path) + b"\n")
        except OSError:
            if self._target != self._name:
                self._target = ""  # a container that is made anew has a new id
            raise

    async def _find_id(self) -> str:
        listing = await _run(["docker", "ps", "--all", "--format", "{{.ID}} {{.Names}}"], b"")
        for line in os.fsdecode(listing).splitlines():
            container_id, _, names = line.partition(" ")
            if self._name in names.split(","):
                return container_id
        raise OSError(f"No such container: {self._name}")


class _DockerTail:
    def __init__(self, process: "subprocess.Popen[bytes]", bell: Bell) -> None:
        assert process.stdout and process.stderr
        self._process = process
        self._bell = bell
        self._out, self._err = process.stdout.fileno(), process.stderr.fileno()
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._out, False)
        os.set_blocking(self._err, False)
        with contextlib.suppress(OSError, AttributeError):
            fcntl.fcntl(self._out, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)

    async def read(self) -> bytes:
        data = _read_waiting(self._out)
        # After a truncation tail says so and starts over, which would falsify our offsets.
        said = _read_waiting(self._err) or b""
        if data == b"" or b"truncated" in said:
            raise OSError(_complaint(said) if said else "docker exec ended")
        if data is None:
            self._loop.add_reader(self._out, self._wake)
        return data or b""

    async def close(self) -> None:
        self._loop.remove_reader(self._out)
        await asyncio.to_thread(_end, self._process, grace_s=0.5)

    def _wake(self) -> None:
        # Once only: a stream that is ahead stays readable, and is left unread.
        self._loop.remove_reader(self._out)
        self._bell.ring()


def _read_waiting(fd: int) -> bytes | None:
    try:
        return os.read(fd, CHUNK_BYTES)
    except BlockingIOError:
        return None


def _end(process: "subprocess.Popen[bytes]", *, grace_s: float) -> None:
    assert process.stdin and process.stdout and process.stderr
    process.stdin.close()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(grace_s)
    process.kill()
    process.wait()
    process.stdout.close()
    process.stderr.close()


async def _run(command: list[str], stdin: bytes) -> bytes:
    try:
        done = await asyncio.to_thread(
            subprocess.run, command, input=stdin, capture_output=True, timeout=_TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"docker gave no answer in {_TIMEOUT_S} s") from None
    if done.returncode:
        raise OSError(_complaint(done.stderr or done.stdout))
    return done.stdout


def _complaint(said: bytes) -> str:
    return f"docker: {printable(said.strip(), 300)}"
