"""Simulated archives for backfill."""

from dataclasses import replace

from hlingest.sim import PROFILES
from tests.support.simulated import DIFFS, FILLS, STATUSES, Node, compress

LIGHT = replace(PROFILES["small"], resting_orders=300, stops=40, statuses_per_block=20)


def light_node(folder, layout="by_block"):
    return Node(folder, layout, profile=LIGHT, start_ns=(1778025600 - 4) * 10**9)


def keep_snapshot(node, folder):
    folder.mkdir(exist_ok=True)
    node.sim.write_snapshot(folder / f"{node.sim.height}.json")
    return node.sim.height


def troubled_archive(folder, layout="by_block", hours=6):
    """With a rewind, a block in two hours, a bad event, garbage and a gap."""
    node = Node(folder, layout, profile=LIGHT, start_ns=(1778025600 - 5) * 10**9)
    for hour in range(hours):
        blocks = node.write(node.make(25))
        if hour == 1:
            later = node.make()
            for stream, data in node.encode(later[0]).items():
                node.append(stream, data[: len(data) // 2])
            node.next_hour()
            node.write(blocks[-5:] + later)
        if hour == 2:
            blocks = node.write(node.make(2), [STATUSES, FILLS])
            compress(node.path(STATUSES), ".zst")
            node.next_hour()
            node.write(blocks, [DIFFS])
        if hour == 3:
            node.path(DIFFS).write_bytes(
                node.path(DIFFS).read_bytes().replace(b'"ETH","side":"B"', b'"ETH","side":"?"', 1)
            )
        if hour == 4:
            node.append(STATUSES, b"garbage\n")
            node.make(110)
        node.next_hour()
    return node


def archive_with_snapshots(folder, layout, snapshots):
    """Writes six hours with two gaps, and a snapshot before each hour and inside the second gap.

    Returns the node, the heights of the hourly snapshots, and that of the other one.
    """
    node, heights = light_node(folder, layout), []
    for hour in range(6):
        heights.append(keep_snapshot(node, snapshots))
        node.write(node.make(12))
        if hour == 1:
            node.make(110)
        if hour == 3:
            node.make(60)
            inside = keep_snapshot(node, snapshots)
            node.make(110)
        node.write(node.make(12))
        node.next_hour()
    (snapshots / "notes.txt").write_text("mine")
    return node, heights, inside
