"""Simulated chains, each made once in a process and played to any number of tests."""

import tempfile
import threading
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from hlingest.sim import SimNode


class _Chain:
    """The blocks of one seed and profile, and the books and stops after each."""

    def __init__(self, seed, profile, **options):
        self._sim = SimNode(seed, profile, **options)
        self._lock = threading.Lock()
        self._entries = {}
        self._steps = [self._step(None)]
        self.height, self.time_ns = self._sim.height, self._sim.time_ns
        with tempfile.TemporaryDirectory() as folder:
            self._sim.write_snapshot(path := Path(folder, "opening.json"))
            self._sim.write_meta(meta := Path(folder, "meta"))
            self.opening = path.read_bytes()
            self.meta = {each.name: each.read_bytes() for each in meta.iterdir()}

    def after(self, count):
        """The last block, the books and the stops, after so many blocks."""
        with self._lock:
            while len(self._steps) <= count:
                self._steps.append(self._step(self._sim.next_block()))
            return self._steps[count]

    def _step(self, block):
        share = self._entries.setdefault  # most orders rest for many blocks
        books = {coin: tuple(map(share, each, each)) for coin, each in self._sim.listing().items()}
        return block, books, tuple(self._sim.stop_oids())


_chain = lru_cache(maxsize=12)(_Chain)


class PlayedSim:
    """Stands for a `SimNode`, and plays its blocks from a chain that other tests have made.

    What the chain does not hold comes from a real `SimNode`, which is brought to the same height.
    All that it returns is the caller's to change.
    """

    def __init__(self, seed, profile, **options):
        self._make_real = lambda: SimNode(seed, profile, **options)
        self._chain = _chain(seed, profile, **options)
        self._count = 0
        self._real = None
        self._has_left_chain = False
        self._lock = threading.RLock()
        self.height, self.time_ns = self._chain.height, self._chain.time_ns

    def next_block(self, time_ns=None):
        with self._lock:
            self._has_left_chain |= time_ns is not None
            if self._has_left_chain:
                block = self._caught_up().next_block(time_ns)
            else:
                block = self._chain.after(self._count + 1)[0]
                streams = ("statuses", "diffs", "fills")
                block = replace(block, **{name: list(getattr(block, name)) for name in streams})
            self._count += 1
            self.height, self.time_ns = block.height, block.time_ns
            return block

    def listing(self):
        with self._lock:
            if self._has_left_chain:
                return self._real.listing()
            return {coin: list(each) for coin, each in self._chain.after(self._count)[1].items()}

    def stop_oids(self):
        with self._lock:
            if self._has_left_chain:
                return self._real.stop_oids()
            return set(self._chain.after(self._count)[2])

    def stop_coins(self):
        with self._lock:
            return self._caught_up().stop_coins()

    def info(self, request):
        with self._lock:
            return self._caught_up().info(request)

    def write_snapshot(self, path, *, with_height=True):
        with self._lock:
            if with_height and not self._count:
                Path(path).write_bytes(self._chain.opening)
            else:
                self._caught_up().write_snapshot(path, with_height=with_height)

    def write_meta(self, directory):
        Path(directory).mkdir(parents=True, exist_ok=True)
        for name, data in self._chain.meta.items():
            Path(directory, name).write_bytes(data)

    def _caught_up(self):
        self._real = self._real or self._make_real()
        while self._real.height < self.height:
            self._real.next_block()
        return self._real
