"""Keeps one client's long loops from holding up the blocks, or the other clients."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_SLICE_S = 0.0003
_LIGHT_SLICES = 3
_BUDGET_SHARE = 0.05


class Budget:
    """A rate limit for slow jobs that cannot pause, such as encoding a very deep book.

    All such heavy jobs together get a fixed share of the daemon's time.
    """

    def __init__(self) -> None:
        self._queue = asyncio.Lock()
        self._free_at = 0.0

    async def turn(self) -> None:
        """Waits until the rate limit on slow jobs allows the next one to start."""
        async with self._queue:
            await asyncio.sleep(self._free_at - time.monotonic())

    @contextmanager
    def spending(self) -> Iterator[None]:
        """Times the slow job in a `with` block, and delays the next slow job in proportion.

        The delay keeps such jobs within `_BUDGET_SHARE` of the daemon's time.
        """
        began = time.monotonic()
        yield
        self._free_at = max(self._free_at, began) + (time.monotonic() - began) / _BUDGET_SHARE


async def next_turn() -> None:
    """Lets the event loop run the other tasks once."""
    await asyncio.sleep(0)


async def in_slices(
    items: Iterable[T], give_way: Callable[[], Awaitable[None]], slice_s: float = _SLICE_S
) -> AsyncIterator[list[T]]:
    """Yields a slow iterable's items in lists, each made in about `slice_s` seconds.

    Other tasks get one turn between the lists. After the first few lists it awaits `give_way`
    instead, the caller's function for pausing, which can wait longer.
    """
    batch: list[T] = []
    count, until = 0, time.perf_counter() + slice_s
    for item in items:
        batch.append(item)
        if time.perf_counter() > until:
            yield batch
            count += 1
            await (give_way() if count >= _LIGHT_SLICES else next_turn())
            batch, until = [], time.perf_counter() + slice_s
    if batch:
        yield batch


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """Yields the items, and lets other tasks run whenever the caller has used up a time slice."""
    until = time.perf_counter() + _SLICE_S
    for item in items:
        yield item
        if time.perf_counter() > until:
            await next_turn()
            until = time.perf_counter() + _SLICE_S
