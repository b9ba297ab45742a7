"""Names the node's streams, layouts and files: `<stream><suffix>/hourly/<YYYYMMDD>/<H>`."""

import calendar
import re
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple


class Stream(StrEnum):
    """A kind of output that the node writes, with the base name of its folder as the value."""

    STATUSES = "node_order_statuses"
    DIFFS = "node_raw_book_diffs"
    FILLS = "node_fills"
    TWAPS = "node_twap_statuses"
    MISC_EVENTS = "misc_events"

    @property
    def label(self) -> str:
        """The stream's short name in messages and counters, such as `fills`."""
        return self.name.lower()

    @property
    def node_flag(self) -> str:
        """The command-line flag that makes the node write this stream."""
        flagged = Stream.FILLS if self is Stream.TWAPS else self
        return "--write-" + flagged.removeprefix("node_").replace("_", "-")


BOOK_STREAMS = (Stream.STATUSES, Stream.DIFFS)
MAIN_STREAMS = (*BOOK_STREAMS, Stream.FILLS)  # those that every command reads


class LayoutGuarantees(NamedTuple):
    """The guarantees that a file layout gives about block heights and the ends of blocks.

    Code outside `read` should test these flags rather than which layout is in use.
    """

    heights: bool  # each line names its block
    one_line_per_block: bool  # each block is one line, even an empty block


class Layout(StrEnum):
    """A way in which the node arranges events in lines: by block, streaming or plain."""

    # Best first: where two are written equally recently, the earlier one is taken.
    BY_BLOCK = "by_block"
    STREAMING = "streaming"
    PLAIN = "plain"

    @property
    def guarantees(self) -> LayoutGuarantees:
        return LayoutGuarantees(
            heights=self is not Layout.PLAIN, one_line_per_block=self is Layout.BY_BLOCK
        )

    def folder(self, stream: Stream) -> str:
        return stream.value if self is Layout.PLAIN else f"{stream}_{self}"


FOLDERS = {layout.folder(stream): (layout, stream) for layout in Layout for stream in Stream}
ALL_HOURS = range(10**10)
COMPRESSED_SUFFIXES = (".lz4", ".zst", ".gz")
SNAPSHOT_SUFFIX = ".json.zst"

_HOURLY = re.compile(
    r"(?:^|/)([12][0-9]{3}(?:0[1-9]|1[0-2])[0-9]{2})/([0-9]{1,2})(?:\.lz4|\.zst|\.gz)?$"
)


class HourFile(NamedTuple):
    """One hourly file of a stream, with its size and identity when it was listed."""

    hour: int  # YYYYMMDDHH, so that 9 sorts before 10; 0 for a file with another name
    path: str
    size: int = 0
    inode: int = 0
    modified: float = 0

    @property
    def compressed(self) -> bool:
        return self.path.endswith(COMPRESSED_SUFFIXES)


class FilePosition(NamedTuple):
    """A position in a stream's files: an hour, and an offset in its decompressed bytes."""

    hour: int
    offset: int


class Chunk(NamedTuple):
    """Bytes read from a file at an offset. They can begin and end in the middle of a line."""

    file: HourFile
    offset: int
    data: bytes


class Break(NamedTuple):
    """A notice that bytes may be missing from a stream at this position, with the cause."""

    file: HourFile
    offset: int
    cause: str


def hour_of(path: str) -> int:
    """Returns the hour in an hourly file's path as YYYYMMDDHH, or 0 for any other path."""
    match = _HOURLY.search(path)
    return int(match[1]) * 100 + int(match[2]) if match else 0


def hour_start_s(hour: int) -> int:
    """Returns the start of an hour given as YYYYMMDDHH, in seconds since the epoch."""
    year, month, day = hour // 10**6, hour // 10**4 % 100, hour // 100 % 100
    return calendar.timegm((year, month, day, hour % 100, 0, 0))


def hour_name(hour: int) -> str:
    """Returns the relative path that the node gives an hour's file: `<YYYYMMDD>/<H>`."""
    return f"{hour // 100}/{hour % 100}"


def snapshot_name(hour: int) -> str:
    """Returns the relative path of hlingest's own snapshot of the books for the given hour."""
    return hour_name(hour) + SNAPSHOT_SUFFIX


def one_per_hour(files: Iterable[HourFile]) -> list[HourFile]:
    """Returns one file for each hour, oldest first.

    An uncompressed file is preferred, since its compressed copy may be unfinished.
    """
    bare_last = sorted(files, key=lambda file: (file.hour, not file.compressed))
    return list({file.hour: file for file in bare_last if file.hour}.values())


ARCHIVE_ID_FILE = "hlingest-archive.json"

# The node's folders that neither it nor hlingest needs once their files are old.
STATES_FOLDER = "periodic_abci_states"
PRUNABLE_FOLDERS = (
    *("replica_cmds", STATES_FOLDER, "node_logs", "evm_block_and_receipts"),
    *("latency_buckets", "latency_summaries", "tcp_traffic"),
)
