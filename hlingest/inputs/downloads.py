"""Detects an hourly file that is still being downloaded while later hours have already arrived.

A dataset that went on beyond that hour could never get the rest of the hour, since datasets are
only appended to.
"""

import contextlib
import os
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from hlingest.files import open_files
from hlingest.inputs.kinds import FileKind, kind_by_name
from hlingest.inputs.listing import Listing
from hlingest.node.paths import Break, HourFile, hour_of
from hlingest.tail.archive import first_key, open_local, read_files
from hlingest.tail.locate import HEAD_BYTES, height_key

_RECENT_S = 600
_OUT_OF_TURN_S = 20  # a node can write to an old file for this long after the next has begun
_TAIL_BYTES = 16 << 20
# The names that rsync, the AWS command, rclone and browsers give a file until it is whole.
_TEMPORARY = re.compile(r"(.*/[0-9]{8}/)\.?([0-9]{1,2})\.[^/]+")
_PARTIAL = (".part", ".partial", ".crdownload")


def hold_back_unfinished(listing: Listing) -> HourFile | None:
    """Removes the first hour that is still being downloaded, and all later ones, from a listing.

    Returns that hour's file, if any. All streams stop there, so that they end together.
    """
    unfinished = min(_unfinished_files(listing), default=None)
    if unfinished:
        listing.files = [each for each in listing.files if _hour_meant(each) < unfinished.hour]
    return unfinished


def _unfinished_files(listing: Listing) -> Iterator[HourFile]:
    """Yields the local hourly files that seem to be still downloading.

    The signs are a download's temporary name, a size that has changed since the listing, or missing
    data at the end of a file that was recently modified or is open for writing.
    """
    streams: defaultdict[FileKind, list[HourFile]] = defaultdict(list)
    for file in listing.files:
        if "://" not in file.path and _hour_meant(file) and (kind := kind_by_name(file.path)):
            streams[kind].append(file)
    being_written = open_files(for_writing=True) if streams else set()
    for kind, files in streams.items():
        named = sorted(file for file in files if file.hour)
        hours = {file.hour for file in named}
        for file in files:
            if not file.hour:
                with contextlib.suppress(OSError):  # it has just been given its final name
                    status = Path(file.path).stat()
                    is_open = (status.st_dev, status.st_ino) in being_written
                    # Such a file can have its source's time, or wait for days to be resumed.
                    is_partial = file.path.endswith(_PARTIAL) and _hour_meant(file) not in hours
                    if _is_recent(status) or is_open or is_partial:
                        yield file._replace(hour=_hour_meant(file))
        for file, following in pairwise(named):
            with contextlib.suppress(OSError):  # reading the file will report the error
                if file.hour < following.hour and _is_arriving(
                    kind, file, following, being_written
                ):
                    yield file


def _is_arriving(
    kind: FileKind, file: HourFile, following: HourFile, being_written: set[tuple[int, int]]
) -> bool:
    """Returns whether a file seems to be still downloading, although a later hour's file exists."""
    status = Path(file.path).stat()
    is_open = (status.st_dev, status.st_ino) in being_written
    if status.st_size != file.size or (is_open and _is_recent(status)):
        return True
    if not (is_open or _is_recent(status)):
        return False
    is_out_of_turn = status.st_mtime > Path(following.path).stat().st_mtime + _OUT_OF_TURN_S
    return _is_torn(file) or (
        (is_open or is_out_of_turn) and _may_lack_lines(kind, file, following)
    )


def _is_torn(file: HourFile) -> bool:
    """Returns whether a file ends in the middle of a line, or its compressed data is cut short."""
    if file.compressed:
        return not file.size or any(isinstance(each, Break) for each in read_files([file]))
    return bool(file.size) and _tail_of(file, 1) != b"\n"


def _tail_of(file: HourFile, size: int) -> bytes:
    with Path(file.path).open("rb") as opened:
        opened.seek(max(file.size - size, 0))
        return opened.read(size)


def _may_lack_lines(kind: FileKind, file: HourFile, following: HourFile) -> bool:
    """Returns whether blocks may be missing between the end of a file and the following file.

    A compressed file that is not empty counts as whole, since `_is_torn` finds one that is cut.
    """
    if file.compressed or not file.size:
        return not file.size
    if not (kind.layout and kind.layout.guarantees.one_line_per_block):
        return True  # it cannot be told, and waiting costs only some minutes
    last_line = _tail_of(file, _TAIL_BYTES)[:-1].rpartition(b"\n")[2]
    last_height = height_key(last_line[:HEAD_BYTES])
    next_height = first_key(following, height_key, open_local)
    return bool(last_height and next_height and next_height > last_height + 1)


def _hour_meant(file: HourFile) -> int:
    """Returns the hour in a file's name as YYYYMMDDHH, or 0 if the name has none.

    A download's temporary name counts as the name that the file will get.
    """
    match = None if file.hour else _TEMPORARY.fullmatch(file.path)
    return hour_of(match[1] + match[2]) if match else file.hour


def _is_recent(status: os.stat_result) -> bool:
    return time.time() - status.st_mtime < _RECENT_S
