from itertools import pairwise

import pytest

from hlingest.sim import LAYOUTS
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.mirror import TruthCheck, assert_right
from tests.support.process import wait_for
from tests.support.simulated import Node


@pytest.fixture
def start(tmp_path, start_daemon):
    (tmp_path / "exchange").mkdir()

    def start(node, server, *flags, **settings):
        usual = {"resync_dir": tmp_path / "exchange", "resync_min_interval_s": 0.2}
        return start_daemon(
            "--data-dir", node.data_dir, "--info-url", server.url, *flags, **usual | settings
        )

    return start


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("through", ["files", "docker"])
def test_a_snapshot_at_the_start_and_another_after_damage(
    request, tmp_path, start, layout, through
):
    flags = (
        ["--docker", "node"] if through == "docker" and request.getfixturevalue("container") else []
    )
    node = Node(tmp_path, layout)
    node.advance(10)
    with node.info_server() as server:
        daemon = start(node, server, *flags)
        daemon.wait_for_status(lambda status: status.layout)
        assert_right(daemon, node, node.advance(5))
        check = TruthCheck(daemon, node)
        wait_for(lambda: check.resets == 8)
        node.make(150)
        node.advance(20)
        daemon.wait_for_log("resync done")
        height = node.advance(5)
        assert_right(daemon, node, height)
        wait_for(lambda: check.listing() == node.books[height])
    assert len({message.epoch for message in check.messages}) > 1
    assert not list((tmp_path / "exchange").iterdir())


def test_it_serves_damaged_books_and_backs_off_until_the_node_answers_well(tmp_path, start):
    node = Node(tmp_path)
    node.advance(5)
    with node.info_server() as server:
        server.faults.extend(["refuse", "half", "refuse", "slow"])
        server.slow_seconds = 100
        daemon = start(node, server, "--snapshot", node.opening)
        node.make(3)
        node.advance(5)
        wait_for(lambda: len(server.snapshot_requests) == 4)
        height = node.advance(30)
        daemon.wait_for_height(height)
        assert daemon.book("BTC").quality == pb.QUALITY_DAMAGED
        server.hurry()
        assert_right(daemon, node, height)
    pauses = [later - earlier for earlier, later in pairwise(server.snapshot_requests)]
    assert len(pauses) == 3 and all(pause >= 0.2 * 2**n for n, pause in enumerate(pauses))
    failures = [error.cause for error in daemon.status().errors if error.kind == "resync_failure"]
    assert "422" in failures[0] and "cut short" in failures[1]


def test_what_no_snapshot_can_heal_is_not_asked_for_again(tmp_path, start):
    node = Node(tmp_path)
    node.advance(5)
    with node.info_server() as server:
        daemon = start(node, server, max_price=50_000, breaker_min_errors=10**6, stale_after_s=2)
        daemon.wait_for_status(lambda status: status.layout)
        daemon.wait_for_height(node.advance(5))
        status = daemon.wait_for_status(lambda status: status.stale)
    assert (status.books_by_quality["damaged"], len(server.snapshot_requests)) == (1, 1)


@pytest.mark.parametrize("is_wrong", [False, True])
@pytest.mark.both_engines
def test_an_audit_repairs_what_nothing_else_shows(tmp_path, start, is_wrong):
    node = Node(tmp_path)
    if is_wrong:
        _, px, oid, sz = node.sim.listing()["BTC"][-1]
        right, wrong = (f'"limitPx":"{px}","sz":"{each}","oid":{oid}' for each in (sz, "77.0"))
        node.opening.write_text(node.opening.read_text().replace(right, wrong))
    node.advance(3)
    with node.info_server() as server:
        daemon = start(node, server, "--snapshot", node.opening, audit_interval_s=0.3)
        wait_for(lambda: node.advance() and daemon.status().counters["audits"] >= 2)
        assert_right(daemon, node, node.advance())
    status = daemon.status()
    assert status.counters["resyncs"] == len(status.errors) == is_wrong
    assert all(f"BTC order {oid}: A 77.0" in error.cause for error in status.errors)
