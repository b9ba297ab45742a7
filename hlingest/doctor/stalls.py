"""Checks whether the node has stopped writing fills while its order statuses continue."""

import contextlib

from hlingest.backend import choose_backend
from hlingest.config import Settings
from hlingest.doctor.finding import Finding
from hlingest.events.files import EventFiles
from hlingest.events.reader import EventReader
from hlingest.events.series_reader import Reading
from hlingest.following.node_files import NodeFiles
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_S
from hlingest.tail.detect import Output

CHECK = "fills"


async def examine(node_files: NodeFiles, output: Output, settings: Settings) -> Finding:
    """Warns if the node's fills end more than `stale_after_s` before its order statuses do.

    The end of the fills is found with the daemon's own reader, so a time without trades is not
    taken for a stall.
    """
    if Stream.FILLS not in output.streams:
        return Finding(CHECK, "skip", "the node writes none")
    try:
        behind_s = await _behind_s(EventFiles(node_files, settings.max_line_bytes), settings)
    except OSError as error:
        return Finding(CHECK, "fail", f"the files became unreadable: {error}", "try again")
    if behind_s is None:
        return Finding(CHECK, "skip", "the newest files show no time")
    if behind_s <= settings.stale_after_s:
        return Finding(CHECK, "ok", "they keep up with the statuses")
    detail = f"they stopped {behind_s:,.1f} s before the statuses end, so trades are missing"
    return Finding(CHECK, "warn", detail, f"restart the node with {Stream.FILLS.node_flag}")


async def _behind_s(files: EventFiles, settings: Settings) -> float | None:
    """Returns the seconds of block time by which fills trail the statuses, or None if unknown."""
    present = await files.newest(await files.series(Stream.STATUSES))
    series = await files.series(Stream.FILLS)
    if not (present and series):
        return None
    last = await files.newest(series) or series[-1].start
    backend = choose_backend("python", settings.limits)  # it reads only a few lines
    async with contextlib.aclosing(
        EventReader(files, backend, Reading(Stream.FILLS), last)
    ) as reader:
        while not (reader.is_at_end or reader.other_chain_ns):
            if reader.cursor.time_ns >= present.time_ns:
                return 0
            await reader.wait()
            await reader.next()
        return (present.time_ns - await reader.known_to_ns()) / NS_PER_S
