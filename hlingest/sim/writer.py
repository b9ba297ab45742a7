"""Writes simulated blocks as the node's hourly files, in any of the node's layouts."""

from collections.abc import Iterable
from io import BufferedWriter
from pathlib import Path
from typing import Self

from hlingest.errors import UsageError
from hlingest.sim.formatting import NS_PER_MS, iso_time, utc
from hlingest.sim.journal import SimBlock

STREAMS = ("node_order_statuses", "node_raw_book_diffs", "node_fills")
ALL_STREAMS = (*STREAMS, "misc_events")  # the last has events only with `Profile.account_events`
_SUFFIXES = {"plain": "", "by_block": "_by_block", "streaming": "_streaming"}
LAYOUTS = tuple(_SUFFIXES)

_NODE_DELAY_NS = 40 * NS_PER_MS


def encode_block(
    block: SimBlock, layout: str, local_ns: int | None = None, streams: Iterable[str] = STREAMS
) -> dict[str, bytes]:
    """Returns the bytes that the node would append to each stream's file for a block.

    A stream to which the node would write nothing gets empty bytes. `local_ns` is the time of
    writing on the node's clock, by default 40 ms after the block time.
    """
    _require("layout", layout, LAYOUTS)
    head = (
        f'{{"local_time":"{iso_time(_local_time(block, local_ns))}",'
        f'"block_time":"{iso_time(block.time_ns)}","block_number":{block.height},"events":['
    ).encode()
    lists = (block.statuses, block.diffs, block.fills, block.misc_events)
    events = dict(zip(ALL_STREAMS, lists, strict=True))
    return {stream: _lines(events[stream], layout, head) for stream in streams}


class NodeWriter:
    """A writer that appends blocks to hourly files under a data folder, as the node does.

    A stream's file appears with its first line.
    """

    def __init__(self, data_dir: str | Path, layout: str, streams: Iterable[str] = STREAMS) -> None:
        self._data_dir = Path(data_dir)
        self._layout = layout
        self._streams = tuple(streams)
        self._open: dict[str, tuple[Path, BufferedWriter]] = {}
        _require("layout", layout, LAYOUTS)
        for stream in self._streams:
            _require("stream", stream, ALL_STREAMS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def path(self, stream: str, local_ns: int) -> Path:
        """Returns the path of a stream's hourly file for a time on the node's clock."""
        moment = utc(local_ns)
        folder = stream + _SUFFIXES[self._layout]
        return self._data_dir / f"{folder}/hourly/{moment:%Y%m%d}/{moment.hour}"

    def write(self, block: SimBlock, local_ns: int | None = None) -> None:
        """Appends a block to each stream's file and flushes, so readers can see all of it."""
        local_ns = _local_time(block, local_ns)
        encoded = encode_block(block, self._layout, local_ns, self._streams)
        for stream in self._streams:
            if encoded[stream]:
                file = self._file(stream, self.path(stream, local_ns))
                file.write(encoded[stream])
                file.flush()

    def close(self) -> None:
        """Closes the open files. A later write opens them again, as a restarted node does."""
        for _, file in self._open.values():
            file.close()
        self._open.clear()

    def _file(self, stream: str, path: Path) -> BufferedWriter:
        if stream in self._open:
            open_path, file = self._open[stream]
            if open_path == path:
                return file
            self._open.pop(stream)[1].close()
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("ab")
        self._open[stream] = (path, file)
        return file


def _lines(events: list[bytes], layout: str, head: bytes) -> bytes:
    """Joins one stream's events of a block into the lines of the given layout.

    `head` is the JSON that precedes the events on a line, in the layouts that have heights.
    """
    if layout == "by_block":
        return b"".join((head, b",".join(events), b"]}\n"))
    if not events:
        return b""
    start, end = (head, b"]}\n") if layout == "streaming" else (b"", b"\n")
    return b"".join((start, (end + start).join(events), end))


def _local_time(block: SimBlock, local_ns: int | None) -> int:
    return block.time_ns + _NODE_DELAY_NS if local_ns is None else local_ns


def _require(what: str, name: str, known: tuple[str, ...]) -> None:
    if name not in known:
        raise UsageError(f"unknown {what} {name!r}: choose from {', '.join(known)}")
