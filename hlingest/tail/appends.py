"""Wakes the event loop when a file grows. inotify does that ten times as fast as watchfiles."""

import asyncio
import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator

import structlog

HAS_INOTIFY = sys.platform == "linux"
INOTIFY_CURE = "raise fs.inotify.max_user_instances and fs.inotify.max_user_watches with sysctl"
_POLL_S = 0.002


@contextlib.contextmanager
def on_append(descriptor: int, wake: Callable[[], None]) -> Iterator[None]:
    """Calls `wake` whenever an open file grows, for as long as the context lasts.

    It polls if inotify fails. On systems without inotify it does nothing.
    """
    with contextlib.ExitStack() as stack:
        if HAS_INOTIFY:
            try:
                _watch(stack, descriptor, wake)
            except OSError as error:
                warn_of_polling(error.strerror or "")
                stack.callback(asyncio.create_task(_poll(descriptor, wake)).cancel)
        yield


@functools.lru_cache(maxsize=16)  # once for each cause
def warn_of_polling(cause: str) -> None:
    message = f"inotify fails, so files are polled, which is slower and costs CPU; {INOTIFY_CURE}"
    structlog.get_logger().warning(message, cause=cause)


async def _poll(descriptor: int, wake: Callable[[], None]) -> None:
    size = -1
    while True:
        previous, size = size, os.fstat(descriptor).st_size
        if size != previous:
            wake()
        await asyncio.sleep(_POLL_S)


def _watch(stack: contextlib.ExitStack, descriptor: int, wake: Callable[[], None]) -> None:
    from inotify_simple import INotify, flags

    inotify = stack.enter_context(INotify(nonblocking=True))
    inotify.add_watch(f"/proc/self/fd/{descriptor}", flags.MODIFY)
    events = inotify.fileno()

    def drain() -> None:
        with contextlib.suppress(BlockingIOError):
            os.read(events, 1 << 16)
        wake()

    loop = asyncio.get_running_loop()
    loop.add_reader(events, drain)
    stack.callback(loop.remove_reader, events)
