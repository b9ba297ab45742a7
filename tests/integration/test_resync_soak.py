"""A daemon that is killed again and again, beside a node with every fault."""

import random

import grpc
import pytest

from hlingest.v1 import orderbook_pb2 as pb
from tests.daemon.test_resync import start  # noqa: F401
from tests.support.mirror import TruthCheck, assert_right
from tests.support.simulated import DIFFS, STATUSES, Node


@pytest.mark.parametrize(("layout", "seed"), [("by_block", 1), ("streaming", 2)])
def test_soak(tmp_path, start, layout, seed):  # noqa: F811
    """Whatever happens, a book that says `exact` is the simulator's."""
    rng, node = random.Random(seed), Node(tmp_path, layout, seed)

    def rewind():
        blocks = node.write(node.make(6))
        torn = node.make()
        for stream, data in node.encode(torn[0]).items():
            node.append(stream, data[: rng.randrange(len(data) + 1)])
        node.write(blocks + torn)

    def silence():
        blocks = node.write(node.make(8), [STATUSES])
        node.next_hour()
        node.write(blocks, [DIFFS])

    def lose_a_line():
        *before, block = node.make()
        node.write(before)
        for stream, data in node.encode(block).items():
            lines = data.splitlines(keepends=True)
            if stream == DIFFS:
                lines[rng.randrange(len(lines))] = b"garbage\n"
            node.append(stream, b"".join(lines))

    faults = [
        rewind,
        silence,
        lose_a_line,
        node.next_hour,
        lambda: node.make(110),
        lambda: node.append(STATUSES, b"garbage\n"),
        lambda: node.path(rng.choice([STATUSES, DIFFS])).write_bytes(b""),
        lambda: server.faults.append(rng.choice(["refuse", "half"])),
    ]
    settings = {"checkpoint_interval_s": 0.1, "resync_max_interval_s": 0.3, "rollover_grace_s": 0.1}
    checks = []
    node.advance(3)
    with node.info_server() as server:
        for _ in range(4):
            daemon = start(node, server, "--state-dir", tmp_path / "state", **settings)
            checks.append(TruthCheck(daemon, node))
            for _ in range(5):
                rng.choice(faults)()
                height = node.advance(5)
                if rng.random() < 0.6:
                    daemon.wait_for_status(
                        lambda s, h=height: s.height >= h and s.quality == pb.QUALITY_EXACT
                    )
            daemon.kill()
        daemon = start(node, server, "--state-dir", tmp_path / "state", **settings)
        daemon.wait_for_status(
            lambda status: status.caught_up and status.quality == pb.QUALITY_EXACT
        )
        assert_right(daemon, node, node.advance(5))
    assert not [
        check.error for check in checks if not isinstance(check.error, grpc.RpcError | None)
    ]
    assert sum(check.checked for check in checks) > 100
