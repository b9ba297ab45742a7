"""Recognises the snapshots among the files of `--snapshot`, and chooses the one to start from."""

import re
from collections.abc import Iterator

from hlingest.backfill.job import Job, SnapshotFile
from hlingest.errors import InputError
from hlingest.inputs.input_opener import InputOpener
from hlingest.inputs.listing import Listing, Skipped
from hlingest.node.cursor import Cursor
from hlingest.offline.snapshots import height_in, snapshot_chunks
from hlingest.tail.archive import files_between, first_key
from hlingest.tail.locate import height_key, time_key

_HEAD_BYTES = 4096
_MARKETS = re.compile(rb'[^\[]{0,20}\[\s*\[\s*"')
_HEIGHT_IN_NAME = re.compile(r"(?:^|[^0-9])([0-9]{4,18})(?:\.[a-z][a-z0-9]*)*$")
_CURSOR_FIELD = rb'"%b_to":\[([0-9]{1,19}),([0-9]{1,19}),(-?[0-9]{1,10})\]'


def head_of(path: str, input_opener: InputOpener) -> bytes:
    """Returns the first few kilobytes of a snapshot file, decompressed."""
    return next(snapshot_chunks(path, input_opener.open, _HEAD_BYTES), b"")


def cursor_in(head: bytes, name: str) -> Cursor | None:
    """Returns the cursor up to which a dataset has "fills" or "funding", whichever `name` says.

    `head` is the first bytes of the dataset's final snapshot, `closing.json`. Returns None for a
    snapshot that records no such cursor.
    """
    match = re.search(_CURSOR_FIELD % name.encode(), head)
    return Cursor(int(match[1]), int(match[2]), int(match[3])) if match else None


def snapshots_among(
    listing: Listing, input_opener: InputOpener
) -> Iterator[SnapshotFile | Skipped]:
    """Yields each listed file as a snapshot with its height, or as skipped with the reason.

    If a snapshot holds no height, the height is taken from its file name, as is needed for the
    output of the node's `compute-l4-snapshots` command.
    """
    yield from listing.skipped
    for file in listing.files:
        name = file.path.rpartition("/")[2]
        try:
            if name.startswith(".") or name.endswith((".tmp", ".part")):
                raise InputError("hidden or unfinished, by its name")
            if (height := height_in(head := head_of(file.path, input_opener))) is None:
                if not _MARKETS.match(head):
                    raise InputError("not a snapshot")
                if not (match := _HEIGHT_IN_NAME.search(name)):
                    raise InputError("a snapshot with a height neither in it nor in its name")
                height = int(match[1])
            yield SnapshotFile(file.path, height)
        except InputError as error:
            yield Skipped(file.path, str(error))


def best_start(job: Job, snapshots: list[SnapshotFile]) -> SnapshotFile | None:
    """Returns the snapshot to build the books from, or None if they must start empty.

    A snapshot is usable unless blocks are missing between it and the start of the input files. The
    choice is the last usable snapshot before `--from`. Without that flag, it is the last usable one
    before the files start, or else the earliest usable one, or else the newest of all.
    """
    opener, start = job.input_opener.open, job.window.start
    first = max(first_key(files[0], height_key, opener) or 0 for files in job.files.values())
    wanted = first
    if start and start.is_height:
        wanted = max(first, start.value)
    elif start:
        files = files_between(next(iter(job.files.values())), time_key, start.value, None, opener)
        wanted = max(first, first_key(files[0], height_key, opener) or 0)
    reach = 1 if job.guarantees.one_line_per_block else job.settings.max_streaming_skip
    usable = [each for each in snapshots if (each.height or 0) + reach >= first]
    if before := [each for each in usable if (each.height or 0) < wanted]:
        return before[-1]
    if start:  # the rows that were asked for are written, and say that they are partial
        return None
    return usable[0] if usable else snapshots[-1]
