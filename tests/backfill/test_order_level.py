"""The order-level exports, read without the backtesters that they are for."""

import json

import numpy

from tests.support.datasets import backfill
from tests.support.simulated import Node


def test_a_damaged_book_is_withheld_until_it_heals(tmp_path):
    node, snapshots = Node(tmp_path, start_ns=(1778025600 - 9) * 10**9), tmp_path / "snapshots"
    snapshots.mkdir()
    node.opening.rename(snapshots / "first.json")
    whole = node.advance(40)
    node.make(3)
    healed = node.advance(40)
    node.sim.write_snapshot(snapshots / "second.json")
    node.advance(80)
    flags = ["--snapshot", snapshots, "--format", "hftbacktest", "--coin", "BTC"]
    files = backfill(node.data_dir, tmp_path / "out", *flags)["files"]
    assert len(files) == 2, json.dumps(files)
    events = numpy.concatenate(
        [numpy.load(tmp_path / "out" / each["path"])["data"] for each in files]
    )
    resting = {}
    for height in sorted(set(events["ival"].tolist())):
        for flags, _, _, px, qty, oid, _, _ in events[events["ival"] == height].tolist():
            kind = flags & 0xFF
            assert kind in (2, 3) or (oid in resting) == (kind != 10)
            if kind == 3:
                resting.clear()
            elif kind == 11:
                del resting[oid]
            elif kind in (10, 12):
                resting[oid] = ("B" if flags >> 29 & 1 else "A", px, qty)
        book = {
            oid: (side, float(px), float(sz)) for side, px, oid, sz in node.books[height]["BTC"]
        }
        assert resting == ({} if whole < height <= healed else book)
