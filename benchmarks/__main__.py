"""Runs the parts that are named on the command line, or all. `quick` takes five minutes."""

import os
import platform
import sys

from benchmarks import (
    bus,
    cursors,
    early,
    funding,
    history,
    host,
    isolation,
    live,
    offline,
    peer,
    serving,
    upgrades,
)
from benchmarks.measure import clean_environment

QUICK = [
    upgrades.upgrades,
    offline.replay_gain,
    offline.backfill_gain,
    serving.serving,
    early.early_on_all_coins,
]
PARTS = [
    *QUICK,
    offline.throughput,
    offline.snapshot,
    offline.scaling,
    offline.backfill,
    offline.long_backfill_gain,
    live.latency,
    early.early,
    isolation.isolation,
    isolation.l4_memory,
    live.fan_out,
    cursors.cursors,
    history.history,
    funding.funding,
    bus.bus,
    bus.bus_for_ten_minutes,
    live.stalls,
    live.sustained,
    live.memory,
    host.docker,
    host.archive,
    peer.peer,
]

if __name__ == "__main__":
    parts = {part.__name__: part for part in PARTS}
    names = [part.__name__ for part in QUICK] if sys.argv[1:] == ["quick"] else sys.argv[1:]
    if unknown := set(names) - parts.keys():
        sys.exit(f"no part {unknown.pop()}; there are quick, {', '.join(parts)}")
    clean_environment()
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    for name in names or parts:
        print(name, flush=True)
        parts[name]()
