"""Runs a simulated node in real time."""

import time
from collections.abc import Iterator

from hlingest.sim.journal import SimBlock
from hlingest.sim.node import SimNode

_BLOCK_S = 1 / 14.5


def live_blocks(node: SimNode) -> Iterator[SimBlock]:
    """Yields a simulated node's blocks at mainnet's pace, with block times from the wall clock."""
    due = time.monotonic()
    while True:
        due = max(due + _BLOCK_S, time.monotonic() - 1)
        time.sleep(max(0, due - time.monotonic()))
        yield node.next_block(time_ns=max(time.time_ns(), node.time_ns + 1_000_000))
