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
    """For work that cannot be cut into slices. All of it together gets a share of the time."""

    def __init__(self) -> None:
        self._queue = asyncio.Lock()
        self._free_at = 0.0

    async def turn(self) -> None:
        async with self._queue:
            await asyncio.sleep(self._free_at - time.monotonic())

    @contextmanager
    def spending(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._free_at = max(self._free_at, began) + (time.monotonic() - began) / _BUDGET_SHARE


async def next_turn() -> None:
    await asyncio.sleep(0)


async def in_slices(
    items: Iterable[T], give_way: Callable[[], Awaitable[None]], slice_s: float = _SLICE_S
) -> AsyncIterator[list[T]]:
    """Cuts the work of making the items by time. Once it proves heavy, it gives way to others."""
    some: list[T] = []
    count, until = 0, time.perf_counter() + slice_s
    for item in items:
        some.append(item)
        if time.perf_counter() > until:
            yield some
            count += 1
            await (give_way() if count >= _LIGHT_SLICES else next_turn())
            some, until = [], time.perf_counter() + slice_s
    if some:
        yield some


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """For work that the caller does on each item."""
    until = time.perf_counter() + _SLICE_S
    for item in items:
        yield item
        if time.perf_counter() > until:
            await next_turn()
            until = time.perf_counter() + _SLICE_S
