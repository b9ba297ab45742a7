"""Writes a large compressed file without holding up the blocks."""

import asyncio
import time
from collections.abc import Iterator
from pathlib import Path

from hlingest.tail.compression import zstd

_WRITE_BYTES = 1 << 20
_SLICE_S = 0.0003  # of encoding, before the feed gets a turn
_ZSTD: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 1,
    zstd.CompressionParameter.checksum_flag: 1,
}


async def write_in_slices(pieces: Iterator[bytes], path: Path) -> None:
    with zstd.open(path, "wb", options=_ZSTD) as file:
        waiting = bytearray()
        slice_ends = 0.0
        for piece in pieces:
            waiting += piece
            if len(waiting) >= _WRITE_BYTES:
                await asyncio.to_thread(file.write, waiting)
                waiting = bytearray()
            elif time.monotonic() > slice_ends:
                await asyncio.sleep(0)
                slice_ends = time.monotonic() + _SLICE_S
        file.write(waiting)
