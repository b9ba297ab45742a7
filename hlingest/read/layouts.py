"""The one place that gives a layout its reader."""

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
from hlingest.read.heights import HeightReader
from hlingest.read.merge import HeightMerge
from hlingest.read.plain import PlainReader
from hlingest.read.plain_merge import PlainMerge, PlainState
from hlingest.read.stream import StreamReader
from hlingest.read.streaming import StreamingReader
from hlingest.read.tally import Tally


class Start(Protocol):
    """The books that reading goes on from. Without heights, only their orders tell what is new."""

    height: int | None
    plain: PlainState
    table: OrderTable

    @property
    def stop_oids(self) -> Container[int]: ...


def open_blocks(
    backend: Backend, layout: Layout, streams: Collection[Stream], start: Start, tally: Tally
) -> BlockSource:
    statuses = backend.statuses if Stream.STATUSES in streams else None
    diffs = backend.diffs if Stream.DIFFS in streams else None
    if layout is Layout.PLAIN:
        return PlainMerge(
            PlainReader(statuses, tally, start.plain.progress) if statuses else None,
            PlainReader(diffs, tally, start.plain.progress) if diffs else None,
            start.plain,
            start.table,
            start.stop_oids,
        )
    return HeightMerge(
        _height_reader(statuses, layout, start.height, tally) if statuses else None,
        _height_reader(diffs, layout, start.height, tally) if diffs else None,
        backend.limits.max_streaming_skip,
    )


def open_stream(
    codec: Codec[Event, B], layout: Layout, after: int | None, tally: Tally
) -> StreamReader[B]:
    """A stream that is read by itself."""
    if layout is Layout.PLAIN:
        return PlainReader(codec, tally)
    return _height_reader(codec, layout, after, tally)


def _height_reader(
    codec: Codec[Event, B], layout: Layout, after: int | None, tally: Tally
) -> HeightReader[B]:
    kind = ByBlockReader if layout is Layout.BY_BLOCK else StreamingReader
    return kind(codec, tally, after)
