"""Checks which of the node's folders are filling its disk."""

import contextlib
import os
import time
from pathlib import Path
from typing import NamedTuple

from hlingest.config import Settings
from hlingest.doctor.finding import Finding
from hlingest.errors import printable
from hlingest.following.node_files import local_data_dir
from hlingest.node.paths import PRUNABLE_FOLDERS

CHECK = "growth"

_SHOWN = 3
_DAY_S = 24 * 3600
_MUCH_BYTES = 10**9


class _Sizes(NamedTuple):
    """The bytes in a folder's files: written in the last hour, untouched for a day, and in all."""

    recent: int  # of the files that were written to in the last hour
    old: int  # of those that were not for a day
    total: int


def examine(settings: Settings) -> Finding:
    """Reports the node's fastest-growing folders, and warns if pruning would free much space."""
    if settings.docker:
        return Finding(CHECK, "skip", "the folders are not listed through docker")
    try:
        entries = list(local_data_dir(settings).iterdir())
    except OSError as error:
        return Finding(CHECK, "skip", f"the data folder cannot be listed: {error.strerror}")
    folders = {path.name: _sizes_in(path) for path in entries if path.is_dir()}
    growing = sorted(folders, key=lambda name: -folders[name].recent)[:_SHOWN]
    listed = [
        f"{printable(name)} {_gb(folders[name].recent)} of {_gb(folders[name].total)}"
        for name in growing
        if folders[name].recent
    ]
    detail = "written to in the last hour: " + (", ".join(listed) or "nothing")
    prunable = sum(sizes.old for name, sizes in folders.items() if name in PRUNABLE_FOLDERS)
    if prunable < _MUCH_BYTES:
        return Finding(CHECK, "ok", detail)
    cure = f"`hlingest archive --prune-others` would free {_gb(prunable)} or more"
    return Finding(CHECK, "warn", detail, cure)


def _sizes_in(folder: Path) -> _Sizes:
    now_s, recent, old, total = time.time(), 0, 0, 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):  # it has just been pruned
                status = Path(parent, name).lstat()
                age_s = now_s - status.st_mtime
                total += status.st_size
                if age_s < 3600:
                    recent += status.st_size
                if age_s > _DAY_S:
                    old += status.st_size
    return _Sizes(recent, old, total)


def _gb(size: int) -> str:
    return f"{size / 1e9:,.1f} GB"
