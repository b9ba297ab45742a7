"""Deletes the node's old logs, raw transactions and saved states, for `--prune-others`."""

import contextlib
import os
import stat
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import structlog

from hlingest.errors import HlingestError
from hlingest.files import open_files
from hlingest.node.paths import PRUNABLE_FOLDERS, STATES_FOLDER

log = structlog.get_logger()

_KEPT_STATES = 2  # a restart may need one, and the newest may be unfinished
_QUIET_S = 300
_FOLDER_ONLY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


class OtherFile(NamedTuple):
    """A file in one of the node's folders that are pruned without a copy, such as its logs."""

    parts: tuple[str, ...]  # of its path inside the data folder
    status: os.stat_result

    @property
    def identity(self) -> tuple[int, int]:
        """Returns the file's device and inode."""
        return self.status.st_dev, self.status.st_ino


def old_other_files(
    data_dir: Path, old_before_s: float, now_s: float, spared: Collection[Path], errors: list[str]
) -> list[OtherFile]:
    """Returns the node's old logs, raw transactions and saved states to delete, oldest first.

    A file is old if it was last written before `old_before_s`, and five minutes before `now_s`
    (both in Unix seconds). Left out are files that a process has open, the newest of each kind, and
    those in a `spared` folder. A message for each unreadable path is appended to `errors`.
    """
    spared_paths = {path.resolve() for path in spared}
    series: defaultdict[tuple[str, ...], list[OtherFile]] = defaultdict(list)
    for name in PRUNABLE_FOLDERS:
        for file in _regular_files(data_dir.resolve(), (name,), spared_paths, errors):
            # A folder can hold several series, such as node_logs/status and node_logs/consensus.
            undated = takewhile(lambda part: not part[0].isdigit(), file.parts[:-1])
            series[tuple(undated)].append(file)
    open_now, before_s = open_files(), min(old_before_s, now_s - _QUIET_S)
    old = [
        file
        for files in series.values()
        for file in set(files) - _newest(files)
        if file.status.st_mtime < before_s and file.identity not in open_now
    ]
    return sorted(old, key=lambda file: (file.status.st_mtime, file.parts))


def delete_other_file(data_dir: Path, file: OtherFile) -> None:
    """Deletes a file, then each emptied folder above it whose name is a number, such as a date.

    Raises `HlingestError` instead if the file has changed since it was listed. Each folder is
    opened through its parent, so a link that has replaced a folder is never followed.
    """
    with contextlib.ExitStack() as stack:
        folders = [os.open(data_dir, os.O_RDONLY | os.O_DIRECTORY)]
        stack.callback(os.close, folders[0])
        for name in file.parts[:-1]:
            folders.append(os.open(name, _FOLDER_ONLY, dir_fd=folders[-1]))
            stack.callback(os.close, folders[-1])
        now = os.stat(file.parts[-1], dir_fd=folders[-1], follow_symlinks=False)
        if (now.st_ino, now.st_mtime_ns) != (file.status.st_ino, file.status.st_mtime_ns):
            raise HlingestError("it has changed, and is kept")
        os.unlink(file.parts[-1], dir_fd=folders[-1])
        above = reversed(list(zip(file.parts[:-1], folders, strict=False)))
        with contextlib.suppress(OSError):  # it is not empty
            for name, parent in takewhile(lambda each: each[0][0].isdigit(), above):
                os.rmdir(name, dir_fd=parent)


def _regular_files(
    root: Path, parts: tuple[str, ...], spared: set[Path], errors: list[str]
) -> Iterator[OtherFile]:
    """Yields the regular files under a path, following no links and entering no `spared` folder.

    `parts` are the components of that path below `root`. A message for each unreadable path is
    appended to `errors`.
    """
    path = root.joinpath(*parts)
    try:
        status = path.lstat()
        names = sorted(os.listdir(path)) if stat.S_ISDIR(status.st_mode) else []  # noqa: PTH208
    except FileNotFoundError:
        return
    except OSError as error:
        errors.append(f"cannot read {path}: {error.strerror}")
        return
    if stat.S_ISLNK(status.st_mode) and len(parts) == 1:
        log.warning("a link is not followed, so nothing in it is deleted", folder=str(path))
    elif stat.S_ISREG(status.st_mode) and len(parts) > 1:
        yield OtherFile(parts, status)
    if path not in spared:
        for name in names:
            yield from _regular_files(root, (*parts, name), spared, errors)


def _newest(files: list[OtherFile]) -> set[OtherFile]:
    """Returns which of the files of one kind, such as one log's, are kept however old they are.

    Normally only the last written file is kept. Of the node's saved states, the two last written
    are kept, as are the two with the greatest heights and any file that is not named for a height.
    """
    by_time = sorted(files, key=lambda file: file.status.st_mtime)
    if files[0].parts[0] != STATES_FOLDER:
        return {by_time[-1]}  # the node may have it open, unseen from this user or container
    heights = {file: file.parts[-1].removesuffix(".rmp") for file in by_time}
    states = [file for file in by_time if heights[file].isdecimal()]
    by_height = sorted(states, key=lambda file: int(heights[file]))
    # A copy can upset the times, and another chain the heights. Files of other names stay too.
    return {*states[-_KEPT_STATES:], *by_height[-_KEPT_STATES:], *set(files).difference(states)}
