"""A simulated node for containers and guests. It takes the real node's flags, and ignores them.

Its chain follows the clock from its first start, so after a restart it goes back a little and
catches up, as a real node does. SIGUSR1 moves its clock on by an hour.
"""

import os
import signal
import sys
import time
from itertools import count
from pathlib import Path

from hlingest.sim import PROFILES, NodeWriter, SimNode
from hlingest.sim.info_server import InfoServer

DATA = Path("/home/hluser/hl/data")
BLOCK_NS = int(os.environ.get("BLOCK_MS", 69)) * 10**6
REWIND_BLOCKS = 5


def chain(start_ns):
    node = SimNode(1, PROFILES["small"], start_ns=start_ns)
    return node, (node.next_block(time_ns=start_ns + n * BLOCK_NS) for n in count(1))


def kept(name, default):
    if not (DATA / name).exists():
        (DATA / name).write_text(str(default))
    return int((DATA / name).read_text())


def main():
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    signal.signal(signal.SIGUSR1, lambda *_: (DATA / "hours").write_text(str(kept("hours", 0) + 1)))
    node, blocks = chain(kept("start", time.time_ns()))
    while node.height < kept("height", 0) - REWIND_BLOCKS:
        next(blocks)
    host = os.environ.get("INFO_HOST", "127.0.0.1")
    with InfoServer(node, 3001, host) as server, NodeWriter(DATA, "by_block") as writer:
        while True:
            time.sleep(max(0, node.time_ns + BLOCK_NS - time.time_ns()) / 1e9)
            with server.lock:
                block = next(blocks)
            writer.write(block, time.time_ns() + kept("hours", 0) * 3600 * 10**9)
            (DATA / "height.new").write_text(str(block.height))
            (DATA / "height.new").replace(DATA / "height")


if __name__ == "__main__":
    main()
