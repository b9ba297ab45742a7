"""Opens the node's data folder, locally or in a container, and joins its files to line readers."""

import sys
from pathlib import Path
from weakref import WeakSet

from hlingest.config import FollowSettings
from hlingest.errors import UsageError
from hlingest.files import expand_home
from hlingest.node.paths import (
    ALL_HOURS,
    BOOK_STREAMS,
    FOLDERS,
    Break,
    Chunk,
    FilePosition,
    Layout,
    Stream,
)
from hlingest.read.stream import AnyReader
from hlingest.tail.detect import Output, detect
from hlingest.tail.disk import Disk, Wakeup
from hlingest.tail.docker import DockerDisk
from hlingest.tail.follower import Follower
from hlingest.tail.local import LocalDisk
from hlingest.tail.misdated import up_to_written
from hlingest.tail.retrying import retrying

_CONTAINER_DATA_DIR = "/home/hluser/hl/data"


class StreamFeeder:
    """A link that passes the bytes from one stream's file follower to that stream's line reader."""

    def __init__(self, follower: Follower, reader: AnyReader) -> None:
        self.follower = follower
        self.reader = reader
        follower.is_by_block = reader.guarantees.one_line_per_block
        self.lacking_hours: set[int] = set()  # the hours whose files are known to be gone
        self._hour = 0
        self._rest: Chunk | None = None  # what is left of a chunk too large for one step

    async def pull(self) -> bool:
        """Feeds the reader the next bytes of the files, and returns whether there were any.

        If they skip over one of `lacking_hours`, the hours whose file is known to be missing, the
        reader is first told of that loss.
        """
        self.follower.last_height = self.reader.last_height
        chunk, self._rest = self._rest or await self.follower.read(), None
        if isinstance(chunk, Chunk) and len(chunk.data) > (size := self.reader.lines.step_bytes):
            self._rest = Chunk(chunk.file, chunk.offset + size, chunk.data[size:])
            chunk = chunk._replace(data=chunk.data[:size])
        if chunk:
            hours = range(self._hour, chunk.file.hour) if self._hour else ()
            if gone := sorted(hour for hour in self.lacking_hours if hour in hours):
                self.reader.lines.feed(Break(chunk.file, 0, f"the file of hour {gone[0]} is gone"))
            self._hour = chunk.file.hour
            self.reader.lines.feed(chunk)
        return chunk is not None


class NodeFiles:
    """The node's data folder as the settings describe it, and the maker of its file followers."""

    def __init__(self, settings: FollowSettings) -> None:
        self.disk = _disk(settings)
        self.layouts = [settings.layout] if settings.layout else list(Layout)
        self.ignores_diffs = settings.statuses_only
        self._settings = settings
        self._followers: WeakSet[Follower] = WeakSet()

    async def detect(self, *, had_diffs: bool = False) -> tuple[Output, list[Layout]] | None:
        """Returns the layout and streams that the node writes, and the other layouts on disk.

        Returns None if there is no file of order statuses yet. It waits for as long as the folder
        cannot be read. Diffs count as no longer written after two silent hours, or after a day with
        `had_diffs`, which says that the saved books were built from diffs.
        """
        found = await retrying(
            lambda: detect(self.disk, self._settings.layout, had_diffs=had_diffs)
        )
        if found and self._settings.statuses_only:
            return Output(found[0].layout, found[0].streams - {Stream.DIFFS}), found[1]
        return found

    async def ends(self) -> dict[str, FilePosition]:
        """Returns the position at which each stream's files end now, keyed by folder."""
        ends = {}
        for folder in FOLDERS.keys() & await self.disk.folders():
            if files := up_to_written(await self.disk.hours(folder)):
                last = files[-1]
                ends[folder] = FilePosition(
                    last.hour, sys.maxsize if last.compressed else last.size
                )
        return ends

    async def extent(self, output: Output) -> object:
        """Returns the sizes of the node's files, as a value that changes with every write."""
        streams = sorted(output.streams)
        listings = [await self.disk.hours(output.layout.folder(each)) for each in streams]
        return [file.size for files in listings for file in files if not file.compressed]

    async def written_at(self, output: Output) -> float:
        """Returns the earlier of the Unix times when statuses and diffs were last written."""
        streams = output.streams.intersection(BOOK_STREAMS)
        listings = [await self.disk.hours(output.layout.folder(each)) for each in streams]
        return min(max((file.modified for file in files), default=0) for files in listings)

    def feeder(
        self,
        layout: Layout,
        reader: AnyReader,
        start: FilePosition,
        wakeup: Wakeup,
        hours: range = ALL_HOURS,
        *,
        is_live: bool = True,
    ) -> StreamFeeder:
        """Opens a follower of a reader's stream at a file position, and joins it to the reader."""
        folder = layout.folder(reader.stream)
        return StreamFeeder(self.follower(folder, start, wakeup, hours, is_live=is_live), reader)

    def follower(
        self, folder: str, start: FilePosition, wakeup: Wakeup, hours: range, *, is_live: bool
    ) -> Follower:
        """Opens a follower of a folder's hourly files, from a position on.

        Only a live follower waits at an hour's end for lines that come late.
        """
        grace_s = self._settings.rollover_grace_s if is_live else 0
        follower = Follower(self.disk, folder, start, wakeup, grace_s, hours)
        self._followers.add(follower)
        return follower

    async def release_deleted(self) -> None:
        """Closes the deleted files that idle followers hold open, to free their disk space."""
        for follower in list(self._followers):
            await follower.release_if_deleted()


def _disk(settings: FollowSettings) -> Disk:
    if settings.docker:
        return DockerDisk(settings.docker, settings.data_dir or _CONTAINER_DATA_DIR)
    return LocalDisk(str(local_data_dir(settings)))


def local_data_dir(settings: FollowSettings) -> Path:
    """Returns the absolute path of the node's data folder, or raises a `UsageError`."""
    path = expand_home(Path(settings.data_dir or "~/hl/data")).absolute()
    try:
        if path.exists() and not path.is_dir():
            raise UsageError(f"--data-dir {path} is not a folder")
    except OSError as error:
        raise UsageError(f"cannot read --data-dir {path}: {error.strerror}") from error
    # A folder below the data folder can only mean the data folder.
    stream_folder = next((each for each in (path, *path.parents) if each.name in FOLDERS), None)
    return stream_folder.parent if stream_folder else path
