"""Keeps the page's long loops from holding up blocks."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

_Item = TypeVar("_Item")
_ITEMS_A_TURN = 128


async def paced(items: Iterable[_Item]) -> AsyncIterator[_Item]:
    for number, item in enumerate(items):
        if number % _ITEMS_A_TURN == 0:
            await asyncio.sleep(0)
        yield item
