"""Writes a large compressed file in short steps, so that live blocks are not delayed."""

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


async def write_in_slices(chunks: Iterator[bytes], path: Path) -> None:
    """Writes chunks of bytes to a zstd file, yielding to the event loop as they are produced."""
    with zstd.open(path, "wb", options=_ZSTD) as file:
        waiting = bytearray()
        slice_ends = 0.0
        for chunk in chunks:
            waiting += chunk
            if len(waiting) >= _WRITE_BYTES:
                await asyncio.to_thread(file.write, waiting)
                waiting = bytearray()
            elif time.monotonic() > slice_ends:
                await asyncio.sleep(0)
                slice_ends = time.monotonic() + _SLICE_S
        file.write(waiting)
