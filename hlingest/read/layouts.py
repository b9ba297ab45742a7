"""Chooses and builds the readers for a file layout."""

from collections.abc import Collection, Container
from typing import Protocol

from hlingest.backend import Backend
from hlingest.backend.codec import Codec
from hlingest.book.table import OrderTable
from hlingest.node.batches import B
from hlingest.node.paths import Layout, Stream
from hlingest.node.schema import Event
from hlingest.read.blocks import BlockSource
from hlingest.read.by_block import ByBlockReader
from hlingest.read.heights import OVERLAP_BLOCKS, HeightReader, Start
from hlingest.read.merge import HeightMerge
from hlingest.read.plain import PlainReader
from hlingest.read.plain_merge import PlainMerge, PlainState
from hlingest.read.stream import StreamReader
from hlingest.read.streaming import StreamingReader
from hlingest.read.tally import Tally


class StartingBooks(Protocol):
    """The state of the books from which reading continues.

    In the plain layout, which has no heights, only the books' orders tell which lines are new.
    """

    plain: PlainState
    table: OrderTable

    @property
    def stop_oids(self) -> Container[int]: ...
    @property
    def start(self) -> Start: ...


def open_blocks(
    backend: Backend,
    layout: Layout,
    streams: Collection[Stream],
    books: StartingBooks,
    tally: Tally,
) -> BlockSource:
    """Builds the source of blocks that continues the given books from files of this layout."""
    statuses = backend.statuses if Stream.STATUSES in streams else None
    diffs = backend.diffs if Stream.DIFFS in streams else None
    if layout is Layout.PLAIN:
        return PlainMerge(
            PlainReader(statuses, tally, books.plain.progress) if statuses else None,
            PlainReader(diffs, tally, books.plain.progress) if diffs else None,
            books.plain,
            books.table,
            books.stop_oids,
        )
    start = books.start
    is_snapshot = bool(start.height) and not start.is_block_time
    overlap = OVERLAP_BLOCKS if is_snapshot else 0
    return HeightMerge(
        _height_reader(statuses, layout, start, tally, overlap) if statuses else None,
        _height_reader(diffs, layout, start, tally, overlap) if diffs else None,
        backend.limits.max_streaming_skip,
        start.height if is_snapshot else None,
    )


def open_stream(
    codec: Codec[Event, B], layout: Layout, start: Start, tally: Tally
) -> StreamReader[B]:
    """Builds a reader for a single stream, such as the fills, that is joined with no other."""
    if layout is Layout.PLAIN:
        return PlainReader(codec, tally)
    return _height_reader(codec, layout, start, tally, 0)


def _height_reader(
    codec: Codec[Event, B], layout: Layout, start: Start, tally: Tally, overlap: int
) -> HeightReader[B]:
    kind = ByBlockReader if layout is Layout.BY_BLOCK else StreamingReader
    return kind(codec, tally, start, overlap)
