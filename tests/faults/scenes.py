"""A few blocks of a simulated exchange, with the truth at each height, and files to spoil."""

import json
import tempfile
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from hlingest.sim import PROFILES, SimNode, encode_block
from tests.support.simulated import DIFFS, STATUSES

PROFILE = replace(
    PROFILES["small"],
    books=4,
    resting_orders=48,
    stops=8,
    statuses_per_block=10,
    stop_share=0.08,
    taker_share=0.1,
    late_removes=True,
)
BLOCKS = 14
FIRST = 985_148_095  # so that the heights pass a hundred


class Line(NamedTuple):
    height: int
    data: bytes


NEXT_HOUR = Line(0, b"")


class Scene:
    def __init__(self, seed):
        node = SimNode(seed, PROFILE, height=FIRST)
        self.books, self.stops, self.snapshots, self.blocks = {}, {}, {}, {}
        self._note(node)
        for count in range(BLOCKS + 120):
            block = node.next_block()
            self.blocks[block.height] = block
            self._note(node, with_snapshot=count < BLOCKS)
        later = SimNode(seed + 1, PROFILE, height=FIRST - 50, start_ns=node.time_ns + 10**12)
        self.other_chain = [later.next_block() for _ in range(5)]

    def _note(self, node, with_snapshot=True):
        self.books[node.height], self.stops[node.height] = node.listing(), node.stop_coins()
        if with_snapshot:
            with tempfile.TemporaryDirectory() as folder:
                node.write_snapshot(path := Path(folder, "snapshot.json"))
                self.snapshots[node.height] = path.read_bytes()

    def events(self, height, stream):
        return [json.loads(each) for each in getattr(self.blocks[height], stream)]


scene_of = cache(Scene)


def lines_of(blocks, layout, stream, local_ns=None):
    return [
        Line(block.height, data)
        for block in blocks
        for data in encode_block(block, layout, local_ns)[stream].splitlines(keepends=True)
    ]


@dataclass
class Files:
    """What a run is given. A fault changes it, near the height `at`."""

    scene: Scene
    layout: str
    start: int
    last: int
    at: int = 0
    beyond_checks: bool = False  # a fault was of a kind that docs/books.md lists as such
    claimed: int | None = None  # a wrong height that the snapshot was given
    snapshot: bytes = b""
    streams: dict[str, list[Line]] = field(default_factory=dict)

    def __post_init__(self):
        self.snapshot = self.scene.snapshots[self.start]
        for stream in (STATUSES, DIFFS):
            self.streams[stream] = self.written(stream, FIRST + 1, self.last)

    def written(self, stream, first, last, local_ns=None):
        blocks = [self.scene.blocks[height] for height in range(max(first, FIRST + 1), last + 1)]
        return lines_of(blocks, self.layout, stream, local_ns)

    def can_tell_claimed_height(self):
        """Whether an unspoilt block of the files contradicts it at once."""
        if self.claimed > self.start:
            needed = range(self.start + 1, self.claimed + 1 + (self.layout == "streaming"))
        else:
            needed = [self.claimed + 1]
            held = {oid for book in self.scene.books[self.start].values() for _, _, oid, _ in book}
            diffs = self.scene.events(needed[0], "diffs") if needed[0] > FIRST else []
            if not any(each["oid"] in held and "new" in each["raw_book_diff"] for each in diffs):
                return False
        return all(
            b"".join(line.data for line in self.written(stream, needed[0], needed[-1]))
            in b"".join(line.data for line in lines)
            and lines[-1:] >= [Line(needed[-1], b"")]
            for stream, lines in self.streams.items()
        )

    def place(self, rng, stream):
        """The index of a line of the height `at`, or else of the line that follows that height."""
        lines = self.streams[stream]
        found = [index for index, line in enumerate(lines) if line.height == self.at]
        return rng.choice(found) if found else sum(line.height < self.at for line in lines)
