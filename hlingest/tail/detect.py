"""Tells which layout and streams the node is writing."""

from typing import NamedTuple

from hlingest.node.paths import HourFile, Layout, Stream, hour_start_s
from hlingest.node.times import NS_PER_S
from hlingest.tail.disk import Disk
from hlingest.tail.line_chunks import last_line_heads
from hlingest.tail.locate import time_key
from hlingest.tail.misdated import up_to_written

_SAME_MOMENT_S = 5
_LAST_LINES = 3  # more than one, since a line may have a corrupt time
_LONGEST_LINE_BYTES = 16 << 20
_ABANDONED_FILES = 3
_ABANDONED_S = 24 * 3600
_ABANDONED_DIFFS_S = 2 * 3600  # books wait for diffs, which have been seen silent for an hour


class Output(NamedTuple):
    """What a node writes: the layout of its files, and its streams."""

    layout: Layout
    streams: frozenset[Stream]


async def detect(
    disk: Disk, only: Layout | None = None, *, had_diffs: bool = False
) -> tuple[Output, list[Layout]] | None:
    """Returns the layout and streams that the node is writing, and the other layouts on disk.

    Returns None until there is a file of order statuses. `only` restricts the choice to one layout.
    Diffs that have been silent for two hours count as no longer written, or for a day with
    `had_diffs`, which says that the saved books were built from diffs.
    """
    folders = set(await disk.folders())

    async def newest(layout: Layout, stream: Stream) -> HourFile | None:
        files = await disk.hours(layout.folder(stream))
        files = up_to_written(files) if stream is Stream.STATUSES else files
        return next((file for file in reversed(files) if file.size), None)

    layouts = [each for each in Layout if each.folder(Stream.STATUSES) in folders]
    found = {
        layout: file
        for layout in layouts
        if only in (None, layout) and (file := await newest(layout, Stream.STATUSES))
    }
    if not found:
        return None
    layout = await _written_last(disk, found)
    statuses = found[layout]
    streams = {Stream.STATUSES}
    for stream in (Stream.DIFFS, Stream.FILLS):
        if layout.folder(stream) in folders:
            # The node no longer writes a stream that has long been silent, or whose files have
            # all been pruned while hours of statuses are left.
            is_new_start = stream is Stream.DIFFS and not had_diffs
            patience_s = _ABANDONED_DIFFS_S if is_new_start else _ABANDONED_S
            if file := await newest(layout, stream):
                is_written = hour_start_s(statuses.hour) - hour_start_s(file.hour) < patience_s
            else:
                is_written = (
                    len(await disk.hours(layout.folder(Stream.STATUSES))) < _ABANDONED_FILES
                )
            if is_written:
                streams.add(stream)
    return Output(layout, frozenset(streams)), [each for each in found if each is not layout]


async def _written_last(disk: Disk, newest: dict[Layout, HourFile]) -> Layout:
    """Returns the layout that the node wrote last, given each layout's newest file.

    In a tie, the first in `newest` wins.
    """
    # A wrong clock misdates a file's name and its time of change alike, but not its blocks.
    ends_s = {each: await _end_s(disk, file) for each, file in newest.items() if len(newest) > 1}
    last_s = max(filter(None, ends_s.values()), default=0)
    left = {each for each, end_s in ends_s.items() if end_s and last_s - end_s > _SAME_MOMENT_S}
    rivals = {each: file for each, file in newest.items() if each not in left}
    latest = max(rivals.values(), key=lambda file: (file.hour, file.modified))
    return next(
        layout
        for layout, file in rivals.items()
        if file.hour == latest.hour and latest.modified - file.modified <= _SAME_MOMENT_S
    )


async def _end_s(disk: Disk, file: HourFile) -> float | None:
    """Returns the block time at a file's end, in Unix seconds.

    Returns None if the file is compressed, or if its last lines show no time.
    """
    if file.compressed:
        return None
    heads = await last_line_heads(disk, file, _LAST_LINES, _LONGEST_LINE_BYTES)
    times_ns = sorted(filter(None, map(time_key, heads)))
    return times_ns[(len(times_ns) - 1) // 2] / NS_PER_S if times_ns else None
