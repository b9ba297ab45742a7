"""Streaming fills skip the blocks that have none. The statuses tell if the node did too."""

import contextlib
from collections.abc import AsyncGenerator

from hlingest.engine.events import Gap
from hlingest.engine.fills import Fills
from hlingest.node.paths import Layout, Stream
from hlingest.node.schema import Limits
from hlingest.tail.compression import CorruptFileError
from hlingest.tail.disk import Disk
from hlingest.tail.locate import HEIGHT, height_key, locate
from hlingest.tail.misdated import up_to_written
from hlingest.tail.pieces import raw_pieces

_MAX_READ_BYTES = 64 << 20


async def explain_silence(disk: Disk, fills: Fills, limits: Limits) -> None:
    """Adds a gap, unless the statuses show that the node went through those heights."""
    silent, max_skip = fills.silent_heights, limits.max_streaming_skip
    if len(silent) < max_skip:
        return
    reached = silent.start - 1
    with contextlib.suppress(OSError, CorruptFileError):
        async with contextlib.aclosing(_heights_from(disk, reached)) as heights:
            async for height in heights:
                if height - reached > max_skip or reached + max_skip >= silent.stop:
                    break
                reached = max(reached, height)
    if reached + max_skip < silent.stop:
        cause = f"neither the fills nor the statuses show heights {reached + 1} and on"
        fills.gaps.append(Gap(Stream.FILLS, reached + 1, silent.stop - 1, cause))


async def _heights_from(disk: Disk, height: int) -> AsyncGenerator[int, None]:
    files = up_to_written(await disk.hours(Layout.STREAMING.folder(Stream.STATUSES)))
    start, budget = await locate(disk, files, height_key, height), _MAX_READ_BYTES
    for file in files:
        if file.hour >= start.hour:
            offset = start.offset if file.hour == start.hour else 0
            async with contextlib.aclosing(raw_pieces(disk, file, offset)) as pieces:
                async for piece in pieces:
                    for found in dict.fromkeys(HEIGHT.findall(piece)):
                        yield int(found)
                    if (budget := budget - len(piece)) < 0:
                        return
