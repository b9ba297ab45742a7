"""Keeps recent updates, a block at a time, for clients that reconnect."""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

_UPDATE_BYTES, _BLOCK_BYTES = 200, 500  # memory overhead of each, besides the payloads

# By coin: its update in one block, in as many payloads as that takes.
Updates = Mapping[str, Sequence[bytes]]


class _KeptBlock(NamedTuple):
    """One block's encoded updates for one topic, and the bytes of memory that they take."""

    updates: Updates
    steps: Mapping[str, int]  # by coin: how many updates it has had in the epoch, with this one
    size: int


class ResumeHistory:
    """Recent encoded book updates, from which a client that reconnects gets what it missed.

    A coin's step is the number of updates that it has had in the epoch. The oldest blocks are
    dropped to stay within `max_bytes`.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._bytes = 0
        self._blocks: dict[Hashable, deque[_KeptBlock]] = {}  # by topic, the oldest first
        self._arrivals: deque[Hashable] = deque()  # each kept block's topic, the oldest first

    def add(self, topic: Hashable, updates: Updates, steps: Mapping[str, int]) -> None:
        """Stores one block's encoded updates for a topic, dropping old ones beyond `max_bytes`.

        `steps` gives each coin's number of updates in the epoch. The caller continues changing that
        mapping, so the numbers are copied.
        """
        if not updates:
            return
        size = sum(map(len, chain.from_iterable(updates.values())))
        size += _BLOCK_BYTES + _UPDATE_BYTES * len(updates)
        own_steps = dict(zip(updates, map(steps.__getitem__, updates), strict=True))
        self._blocks.setdefault(topic, deque()).append(_KeptBlock(updates, own_steps, size))
        self._arrivals.append(topic)
        self._bytes += size
        while self._bytes > self._max_bytes:
            oldest = self._arrivals.popleft()
            self._bytes -= self._blocks[oldest].popleft().size
            if not self._blocks[oldest]:
                del self._blocks[oldest]

    def since(self, topic: Hashable, coin: str, after: int, now: int) -> list[bytes] | None:
        """Returns the encoded updates of a coin's book that a reconnecting client has missed.

        Updates are numbered within the epoch: `after` is the client's last, and `now` is the
        newest. Returns None if one in between is no longer kept, or if `after` is out of range.
        """
        newest_first: list[Sequence[bytes]] = []
        blocks = self._blocks.get(topic, ()) if 0 <= after < now else ()
        for block in reversed(blocks):
            if coin in block.steps:
                if block.steps[coin] != now - len(newest_first):
                    return None
                newest_first.append(block.updates[coin])
                if len(newest_first) == now - after:
                    break
        if len(newest_first) != now - after:
            return None
        return list(chain.from_iterable(reversed(newest_first)))

    def clear(self) -> None:
        self._bytes = 0
        self._blocks.clear()
        self._arrivals.clear()
