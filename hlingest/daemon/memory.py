"""Keeps glibc's allocator from sitting on memory. Elsewhere this does nothing."""

import asyncio
import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_TRIM_INTERVAL_S = 10


async def return_freed_memory() -> None:
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "malloc_trim"):
        return
    libc.mallopt(_M_ARENA_MAX, 1)  # or each reading thread keeps megabytes of its own
    # A block's buffers then reuse warm pages instead of faulting in new ones.
    libc.mallopt(_M_MMAP_THRESHOLD, 4 << 20)
    libc.mallopt(_M_TRIM_THRESHOLD, 8 << 20)
    while True:
        await asyncio.sleep(_TRIM_INTERVAL_S)
        libc.malloc_trim(4 << 20)
