"""Tunes the garbage collector and glibc's allocator for a stream of large, short-lived blocks."""

import ctypes
import gc

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_TRIM_S = 10
_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "malloc_trim")


def tune_memory() -> None:
    """Makes garbage collection rarer, and makes glibc's allocator reuse freed memory."""
    # A block makes thousands of objects that die with it; collecting during each is wasted time.
    gc.set_threshold(50_000, 10, 10)
    if _IS_GLIBC:
        _LIBC.mallopt(_M_ARENA_MAX, 1)  # or each reading thread keeps megabytes of its own
        # A block's buffers then reuse warm pages instead of faulting in new ones.
        _LIBC.mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        _LIBC.mallopt(_M_TRIM_THRESHOLD, 8 << 20)


async def keep_returning_freed_memory() -> None:
    """Returns freed heap memory to the system every few seconds. Does nothing without glibc."""
    import asyncio  # every command loads this module, and most need no event loop

    while _IS_GLIBC:
        await asyncio.sleep(_TRIM_S)
        _LIBC.malloc_trim(3 << 20)
