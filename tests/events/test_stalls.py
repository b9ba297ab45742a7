"""Fills that stop while the books go on are noticed in every layout, and by everyone."""

import json
import time
from contextlib import closing

import pytest

from hlingest.sim import LAYOUTS
from hlingest.v1 import orderbook_pb2 as pb
from tests.events.test_index import PARTIAL, fills_since, time_ms
from tests.serve.test_history import slowly
from tests.serve.test_passing_on import ask
from tests.serve.test_public_api import Socket
from tests.support.events import busiest_users
from tests.support.mirror import listen
from tests.support.process import hlingest, wait_for
from tests.support.simulated import DIFFS, FILLS, STATUSES, Node


def an_hour_later(node, streams):
    """Writes blocks in which orders are filled, and then some that are an hour newer."""
    blocks = node.write(node.make(30), streams)
    assert any(b'"filled"' in status for block in blocks for status in block.statuses)
    node.write([node.sim.next_block(node.sim.time_ns + 3600 * 10**9), *node.make(3)], streams)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stall_is_told_while_it_lasts_and_is_a_gap_afterwards(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    before = node.write(node.make(30))
    daemon, [user] = (
        start_daemon(*node.flags, stale_after_s=1000, heartbeat_s=0.1),
        busiest_users(before, 1),
    )
    wait_for(
        lambda: (
            (answer := fills_since(daemon, user, before[5])).ok and PARTIAL not in answer.headers
        )
    )
    trades = listen(daemon, "SubscribeTrades")
    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type="trades", coin="BTC")
        an_hour_later(node, [STATUSES, DIFFS])
        wait_for(lambda: "stalled" in socket.receive()["data"])
    assert daemon.wait_for_status(lambda status: status.stalled_streams).stalled_streams == [
        "fills"
    ]
    wait_for(lambda: trades.messages[-1].heartbeat.stale)
    assert fills_since(daemon, user, before[5]).status_code == 503
    earlier = {"startTime": time_ms(before[5]), "endTime": time_ms(before[20])}
    answer = ask(daemon, type="userFillsByTime", user=user, **earlier)
    assert answer.ok and PARTIAL not in answer.headers
    assert 'hlingest_stream_stalled{stream="fills"} 1.0' in daemon.get("/metrics")[1]
    coverage = daemon.stub.GetCoverage(pb.GetCoverageRequest())
    assert {each.stream: each.stale for each in coverage.streams} == {
        "statuses": False,
        "fills": True,
    }

    slowly(node, 20)
    wait_for(lambda: trades.items("gaps") and not daemon.status().stalled_streams)
    assert "a gap" in fills_since(daemon, user, before[5]).text


@pytest.mark.parametrize(
    ("layout", "streams", "verdict"),
    [*((each, [STATUSES, DIFFS], "warn") for each in LAYOUTS), ("streaming", None, "ok")],
)
def test_doctor_judges_the_end_of_the_fills(tmp_path, layout, streams, verdict):
    node = Node(tmp_path, layout)
    node.advance(30)
    an_hour_later(node, streams)
    checks = json.loads(hlingest("doctor", *node.flags, "--json").stdout)["checks"]
    assert [each["verdict"] for each in checks if each["check"] == "fills"] == [verdict]


def test_fills_that_are_read_a_moment_after_a_halt_have_not_stalled(tmp_path, start_daemon):
    node = Node(tmp_path, "by_block")
    node.advance(30)
    daemon = start_daemon(*node.flags, stale_after_s=1000)
    daemon.wait_for_status(lambda status: status.ready and status.counters["fills"])
    late = [node.sim.next_block(node.sim.time_ns + 3600 * 10**9)]
    written_at = time.monotonic()
    node.write(late, [STATUSES, DIFFS])
    daemon.wait_for_height(late[0].height)
    daemon.wait_for_status(lambda status: status.stalled_streams)
    assert time.monotonic() - written_at > 1


def test_a_new_node_s_first_fills_may_come_after_its_first_statuses(tmp_path, start_daemon):
    node = Node(tmp_path, "by_block")
    daemon = start_daemon(*node.flags, stale_after_s=1000)
    daemon.wait_for_log("no order statuses yet")
    trades = listen(daemon, "SubscribeTrades")
    daemon.wait_for_status(lambda status: status.subscribers)
    blocks = node.write(node.make(30), [STATUSES, DIFFS])
    daemon.wait_for_height(blocks[-1].height)
    node.write(blocks, [FILLS])
    wait_for(lambda: trades.items("trades"))
    assert not daemon.logs("behind the books")
