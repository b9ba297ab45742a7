"""Runs the parts that are named on the command line, or all."""

import os
import platform
import sys

from benchmarks import bus, cursors, early, history, host, isolation, live, offline, peer
from benchmarks.measure import clean_environment

PARTS = [
    offline.throughput,
    offline.snapshot,
    offline.scaling,
    offline.backfill,
    live.latency,
    early.early,
    isolation.isolation,
    isolation.l4_memory,
    live.fan_out,
    live.streams,
    cursors.cursors,
    history.history,
    bus.bus,
    live.stalls,
    live.sustained,
    live.memory,
    host.docker,
    host.archive,
    peer.peer,
]

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"no part {unknown.pop()}; there are {', '.join(parts)}")
    clean_environment()
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    for name in sys.argv[1:] or parts:
        print(name, flush=True)
        parts[name]()
