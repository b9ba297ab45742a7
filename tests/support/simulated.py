"""A simulated node that writes under a test's control, and remembers its books at each height."""

import gzip
import threading
import time
from contextlib import contextmanager

import lz4.frame

from hlingest.sim import PROFILES, STREAMS, NodeWriter, encode_block
from hlingest.sim.info_server import InfoServer
from hlingest.tail.compression import zstd
from tests.support.chains import PlayedSim

STATUSES, DIFFS, FILLS = STREAMS
HOUR_NS = 3600 * 10**9


COMPRESSORS = {".lz4": lz4.frame.compress, ".zst": zstd.compress, ".gz": gzip.compress}


def compress(path, suffix):
    path.with_suffix(suffix).write_bytes(COMPRESSORS[suffix](path.read_bytes()))
    path.unlink()
    return path.with_suffix(suffix)


class Node:
    def __init__(
        self,
        folder,
        layout="by_block",
        seed=1,
        profile=PROFILES["small"],
        streams=STREAMS,
        **options,
    ):
        self.sim = PlayedSim(seed, profile, **options)
        self.layout = layout
        self.lock = threading.Lock()  # an info server puts its own here
        self.streams = streams
        self.data_dir = folder / "data"
        self.opening = folder / "opening.json"
        self.writer = NodeWriter(self.data_dir, layout, streams)
        self.local_ns = self.sim.time_ns
        self.books = {self.sim.height: self.sim.listing()}
        self.stops = {self.sim.height: self.sim.stop_oids()}
        folder.mkdir(exist_ok=True)
        self.sim.write_snapshot(self.opening)

    @property
    def flags(self):
        return ("--data-dir", self.data_dir, "--snapshot", self.opening)

    @contextmanager
    def info_server(self):
        with InfoServer(self.sim) as server:
            self.lock = server.lock
            yield server

    @contextmanager
    def writing_live(self):
        """Writes blocks of the present time, several a second, on a thread."""
        stop = threading.Event()

        def write():
            while not stop.wait(0.1):
                with self.lock:
                    block = self.sim.next_block(max(time.time_ns(), self.sim.time_ns + 10**6))
                self.write([block])

        (thread := threading.Thread(target=write)).start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def make(self, count=1):
        """Blocks that are not written yet. The last has statuses and diffs."""
        blocks = []
        while len(blocks) < count or not (blocks[-1].statuses and blocks[-1].diffs):
            with self.lock:
                blocks.append(self.sim.next_block())
            self.books[self.sim.height] = self.sim.listing()
            self.stops[self.sim.height] = self.sim.stop_oids()
        return blocks

    def write(self, blocks, streams=None):
        # Or a daemon that looks just after the first status would take it for the only stream.
        for stream in {DIFFS, FILLS}.intersection(streams or self.streams):
            self.path(stream).parent.mkdir(parents=True, exist_ok=True)
        for block in blocks:
            for stream, data in self.encode(block).items():
                if stream in (streams or self.streams) and data:
                    self.append(stream, data)
        return blocks

    def advance(self, count=1):
        """Writes blocks, and returns the last height that a reader can know to be whole."""
        blocks = self.write(self.make(count))
        if self.layout == "streaming":
            closing = self.write(self.make())
            return max(each.height for each in blocks + closing[:-1] if each.statuses or each.diffs)
        return blocks[-1].height

    def encode(self, block):
        return encode_block(block, self.layout, self.local_ns)

    def path(self, stream):
        return self.writer.path(stream, self.local_ns)

    def append(self, stream, data):
        path = self.path(stream)
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(data)

    def next_hour(self, hours=1):
        self.local_ns += hours * HOUR_NS

    def stream_bytes(self, blocks):
        encoded = list(map(self.encode, blocks))
        return [b"".join(each[stream] for each in encoded) for stream in (STATUSES, DIFFS)]
