"""Tells which layout and streams the node is writing."""

from typing import NamedTuple

from hlingest.node.paths import HourFile, Layout, Stream, hour_start_s
from hlingest.tail.disk import Disk
from hlingest.tail.misdated import up_to_written

_SAME_MOMENT_S = 5
_ABANDONED_FILES = 3
_ABANDONED_S = 24 * 3600
_ABANDONED_DIFFS_S = 2 * 3600  # books wait for diffs, which have been seen silent for an hour


class Output(NamedTuple):
    layout: Layout
    streams: frozenset[Stream]


async def detect(
    disk: Disk, only: Layout | None = None, *, had_diffs: bool = False
) -> tuple[Output, list[Layout]] | None:
    """What is being written, and the other layouts on disk. None until there are statuses."""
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
    latest = max(found.values(), key=lambda file: (file.hour, file.modified))
    layout, statuses = next(
        (layout, file)
        for layout, file in found.items()
        if file.hour == latest.hour and latest.modified - file.modified <= _SAME_MOMENT_S
    )
    streams = {Stream.STATUSES}
    for stream in (Stream.DIFFS, Stream.FILLS):
        if layout.folder(stream) in folders:
            # Silent for long, or with all its files pruned while hours of statuses are left,
            # a stream has lost its flag.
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
