"""Lists the files to archive: the node's hourly files and the daemon's hourly snapshots."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hlingest.node.paths import (
    FOLDERS,
    SNAPSHOT_SUFFIX,
    HourFile,
    hour_name,
    hour_of,
    hour_start_s,
    snapshot_name,
)
from hlingest.tail.local import list_hours
from hlingest.tail.misdated import up_to_written

_QUIET_S = 300


class Original(NamedTuple):
    """A local file to be archived, with the name of its copy and whether the file is finished."""

    file: HourFile
    name: str  # of its copy, within the archive
    is_finished: bool
    is_newest: bool  # of its stream; the node or the daemon may come back to it

    @property
    def end_s(self) -> int:
        return hour_start_s(self.file.hour) + 3600


def stream_folders(data_dir: Path) -> list[Path]:
    return sorted(each for each in data_dir.iterdir() if each.name in FOLDERS)


def node_hours(folder: Path, now_s: float) -> Iterator[Original]:
    """Yields each hourly file in one stream's folder, with whether the node has finished it.

    A file is finished once the node writes a later hour, or five minutes after both its hour's end
    and its last write. `now_s` is the wall clock in Unix seconds.
    """
    files = list_hours(folder / "hourly")
    present = max((file.hour for file in up_to_written(files)), default=0)
    for file in files:
        since_write_s = now_s - file.modified
        since_hour_end_s = now_s - hour_start_s(file.hour) - 3600
        is_long_over = min(since_write_s, since_hour_end_s) > _QUIET_S
        name = f"{folder.name}/hourly/{hour_name(file.hour)}.zst"
        yield Original(file, name, file.hour < present or is_long_over, file.hour >= present)


def hourly_snapshots(folder: Path) -> Iterator[Original]:
    """Yields each of the daemon's hourly snapshots in a folder, as a file to archive."""
    folder.stat()  # raises for a mistyped folder, where glob would just find nothing
    for path in sorted(folder.glob(f"*/*{SNAPSHOT_SUFFIX}")):
        if hour := hour_of(str(path).removesuffix(SNAPSHOT_SUFFIX)):
            stat = path.stat()
            file = HourFile(hour, str(path), stat.st_size, stat.st_ino, stat.st_mtime)
            yield Original(file, f"snapshots/{snapshot_name(hour)}", True, False)
