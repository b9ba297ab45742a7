"""File system helpers: expanding `~`, writing files atomically, and finding open files."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from hlingest.errors import UsageError


def expand_home(path: Path) -> Path:
    """Expands a leading `~` or `~user` in a path, raising `UsageError` for an unknown user."""
    try:
        return path.expanduser()
    except RuntimeError:
        raise UsageError(f"{path}: there is no such user's home") from None


@contextlib.contextmanager
def write_atomically(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file for writing, so that it appears at `path` whole or not at all.

    If `path` is a pipe or a device, it is written directly, without that guarantee.
    """
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with path.open("wb") as file:
            yield file
        return
    unfinished = unfinished_path(path)
    try:
        with unfinished.open("wb") as file:
            yield file
        publish(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def unfinished_path(path: Path) -> Path:
    """Returns a unique hidden name beside `path`, to write to until the file is complete."""
    # The name is random, since workers on other hosts can have the same pid.
    return path.with_name(f".{path.name}.{secrets.token_hex(6)}.tmp")


def publish(unfinished: Path, path: Path, keep_old_as: Path | None = None) -> None:
    """Renames a finished file to `path`. A power cut leaves the old file or the whole new one.

    With `keep_old_as`, a file already at `path` is first moved to that name, so `path` is missing
    for a moment.
    """
    sync(unfinished)
    if keep_old_as and path.exists():
        path.replace(keep_old_as)
    unfinished.replace(path)
    sync(path.parent)


def sync(path: Path) -> None:
    """Flushes a file or a folder to disk with fsync."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def open_files(*, for_writing: bool = False) -> set[tuple[int, int]]:
    """Returns the device and inode of each file that a process visible to this user has open.

    With `for_writing`, files that are open only for reading are left out.
    """
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            for link in (process / "fd").iterdir():
                with contextlib.suppress(OSError):
                    if not for_writing or link.lstat().st_mode & stat.S_IWUSR:
                        status = link.stat()
                        found.add((status.st_dev, status.st_ino))
    return found
