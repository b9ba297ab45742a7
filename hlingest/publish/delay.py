"""Measures how far a publisher is behind its daemon, in seconds."""

import math
import time
from bisect import bisect_left
from collections import deque

from hlingest.node.times import NS_PER_S

_QUIET_S = 0.5  # without a response for this long, none is waiting to be read
_MAX_BLOCKS = 10_000


class Delay:
    """A record of when the daemon had each recent block, from which the publisher's lag follows."""

    def __init__(self) -> None:
        # Each height, and when the daemon had it.
        self._blocks: deque[tuple[int, float]] = deque(maxlen=_MAX_BLOCKS)
        self._read_at = self._reading_s = 0.0
        self._least_age_s = math.inf  # stands for the difference between the two hosts' clocks

    def note_read(self, height: int, receive_ns: int) -> None:
        """Records when the daemon had a block that has just been read, and how late it was read.

        `receive_ns` is when the daemon had the block, by the wall clock of the daemon's host.
        """
        age_s = time.time() - receive_ns / NS_PER_S
        self._least_age_s = min(self._least_age_s, age_s)
        self._read_at, self._reading_s = time.monotonic(), age_s - self._least_age_s
        self._blocks.append((height, self._read_at - self._reading_s))

    def forget_blocks(self) -> None:
        self._blocks.clear()

    def seconds(self, lowest_queued: int | None) -> float:
        """Returns the seconds since the daemon had the oldest block that is not yet read or stored.

        `lowest_queued` is the lowest height in any writer's queue, or None if nothing is queued.
        """
        now, queued_s = time.monotonic(), 0.0
        if lowest_queued:
            place = bisect_left(self._blocks, (lowest_queued,))
            if place < len(self._blocks):
                queued_s = now - self._blocks[place][1]
        unread_s = self._reading_s if now - self._read_at < _QUIET_S else 0
        return max(queued_s, unread_s)
