"""A simulated node with its own matching engine, for the demo, tests and benchmarks.

Read `node.py` first: `SimNode` makes blocks, and `writer.py` writes them as the node's files. The
daemon is tested against this package, so the two share no book code.
"""

from hlingest.sim.journal import SimBlock
from hlingest.sim.node import SimNode
from hlingest.sim.profile import PROFILES, Profile
from hlingest.sim.writer import ALL_STREAMS, LAYOUTS, STREAMS, NodeWriter, encode_block

__all__ = [
    "ALL_STREAMS",
    "LAYOUTS",
    "PROFILES",
    "STREAMS",
    "NodeWriter",
    "Profile",
    "SimBlock",
    "SimNode",
    "encode_block",
]
