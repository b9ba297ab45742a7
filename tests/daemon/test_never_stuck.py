"""Wild heights, other chains, misdated files and false alarms, each against a real process."""

import json
import os
import re
import socket
import time
from dataclasses import replace

import pytest

from hlingest.sim import PROFILES
from hlingest.v1 import orderbook_pb2 as pb
from tests.support import lines
from tests.support.mirror import assert_right, listen
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, FILLS, HOUR_NS, STATUSES, Node

WITH_HEIGHTS = ["by_block", "streaming"]


@pytest.fixture
def start(tmp_path, start_daemon):
    def start(node, server=None, *flags, **settings):
        usual = {"resync_dir": tmp_path, "resync_min_interval_s": 0.2, "heartbeat_s": 0.2}
        source = ["--data-dir", node.data_dir, "--info-url", server.url] if server else node.flags
        return start_daemon(*source, *flags, **usual | settings)

    return start


def wild_line(node):
    line = lines.block(10**15).decode()
    stamp = json.loads(node.path(STATUSES).read_text().splitlines()[-1])["block_time"]
    return line.replace(lines.TIME, stamp).encode()


def until_exact(daemon, node):
    """The node goes on until the daemon is right again."""

    def is_healed():
        height = node.advance()
        status = daemon.status()
        return (
            status.quality == pb.QUALITY_EXACT and height - 10 <= status.height <= node.sim.height
        )

    wait_for(is_healed)
    assert_right(daemon, node, node.advance(3))


def trades_in(blocks):
    legs = [json.loads(each)[1] for block in blocks for each in block.fills]
    return [leg["tid"] for leg in legs if leg["tid"] and leg["crossed"]]


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_wild_height_in_the_fills_stops_no_trade(tmp_path, start, layout):
    node = Node(tmp_path, layout)
    node.advance(20)
    daemon = start(node)
    daemon.wait_for_status(lambda status: status.caught_up and status.counters["fills"])
    node.append(FILLS, wild_line(node))
    daemon.wait_for_log("does not fit")
    listener = listen(daemon, "SubscribeTrades")
    expected = trades_in(node.write(node.make(30)))
    wait_for(lambda: [trade.tid for trade in listener.items("trades")] == expected)


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
@pytest.mark.parametrize("opens_an_hour", [False, True])
def test_a_wild_height_defeats_no_resync_and_no_restart(tmp_path, start, layout, opens_an_hour):
    node, flags = Node(tmp_path, layout), ["--state-dir", tmp_path / "state"]
    node.advance(5)
    with node.info_server() as server:
        daemon = start(node, server, *flags)
        until_exact(daemon, node)
        wild = wild_line(node)
        node.next_hour(opens_an_hour)
        node.append(DIFFS, wild)
        node.advance(3)
        daemon.wait_for_log("resync done" if layout == "streaming" else "does not fit")
        until_exact(daemon, node)
        assert daemon.stop() == 0
    assert_right(start(node, None, *flags), node, node.advance(3))


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
@pytest.mark.parametrize("when", ["live", "against a checkpoint"])
def test_another_chain_starts_afresh(tmp_path, start, layout, when):
    old, flags = Node(tmp_path, layout, height=5000), ["--state-dir", tmp_path / "state"]
    node = Node(tmp_path / "next", layout, seed=2, start_ns=old.sim.time_ns + HOUR_NS)
    node.data_dir, node.writer = old.data_dir, old.writer
    height = old.advance(10)
    with node.info_server() as server:
        daemon = start(old, server, "--snapshot", old.opening, *flags)
        daemon.wait_for_height(height)
        if when != "live":
            assert daemon.stop() == 0
        node.advance(5)
        if when != "live":
            daemon = start(node, server, *flags)
        daemon.wait_for_log("another chain begins")
        until_exact(daemon, node)
        listener = listen(daemon, "SubscribeTrades")
        expected = trades_in(node.write(node.make(30)))
        wait_for(lambda: [t.tid for t in listener.items("trades")][-len(expected) :] == expected)
        assert daemon.stop() == 0
    daemon = start(node, None, *flags)
    assert_right(daemon, node, node.advance(3))
    assert not daemon.status().errors


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
@pytest.mark.parametrize("holds", ["an old line", "real blocks"])
def test_an_hour_dated_in_the_future_is_left_for_the_one_that_grows(tmp_path, start, layout, holds):
    node, flags = Node(tmp_path, layout), ["--state-dir", tmp_path / "state"]
    blocks = node.write(node.make(5))
    daemon = start(node, None, *flags)
    assert_right(daemon, node, node.advance())
    node.next_hour(24 * 400)
    if holds == "real blocks":
        node.advance(3)
    else:
        for stream in (STATUSES, DIFFS):
            node.append(stream, node.encode(blocks[-1])[stream].splitlines(keepends=True)[0])
    for stream in (STATUSES, DIFFS):
        daemon.wait_for_log(f"{stream}_{layout}/hourly/20270609")
    node.next_hour(-24 * 400)
    assert_right(daemon, node, node.advance(3))
    assert daemon.stop() == 0
    node.next_hour()
    height = node.advance(3)
    assert_right(start(node, None, *flags), node, height)
    node.sim.write_snapshot(node.opening)
    assert_right(start(node), node, node.advance(3))


def test_stale_beside_a_node_that_goes_on_leads_to_a_resync(tmp_path, start):
    node = Node(tmp_path)
    node.advance(3)
    with node.info_server() as server:
        daemon = start(node, server, stale_after_s=0.5)
        until_exact(daemon, node)
        daemon.wait_for_status(lambda status: status.stale)
        stuck_at = node.sim.height
        wait_for(lambda: node.write(node.make(), [STATUSES]) and daemon.status().height > stuck_at)
        assert daemon.logs("stale while the node goes on") and not daemon.status().ready


def test_a_fresh_start_does_not_wait_for_diffs_that_ended_hours_ago(tmp_path, start):
    node = Node(tmp_path)
    node.advance(3)
    node.next_hour(3)
    height = node.write(node.make(3), [STATUSES])[-1].height
    assert start(node).wait_for_height(height).quality == pb.QUALITY_APPROXIMATE


def test_refused_connections_do_not_lengthen_the_pause(tmp_path, start_daemon):
    node = Node(tmp_path)
    node.advance()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        flags = ["--data-dir", node.data_dir, "--info-url", url]
        daemon = start_daemon(*flags, resync_min_interval_s=0.1)
        wait_for(lambda: len(daemon.logs("next try")) >= 4)
    assert {re.search(r"in (\S+) s$", each["cause"])[1] for each in daemon.logs("next try")} == {
        "0.1"
    }


def spoil(node, change):
    *before, block = node.make()
    node.write([*before, change(block)])


@pytest.mark.parametrize("book_is_right", [True, False])
def test_a_check_that_fails_on_right_books_is_switched_off(tmp_path, start, book_is_right):
    node = Node(tmp_path)
    node.advance(3)

    def end_a_resting_order(block):
        *_, oid, _ = node.sim.listing()["BTC"][-1]
        ending = lines.compact(lines.status("canceled", lines.order(oid)))
        return replace(block, statuses=[*block.statuses, ending])

    def leave_a_ghost(block):
        events = [lines.status(name, lines.order(7, px="1.0")) for name in ("open", "canceled")]
        statuses = [*block.statuses, *map(lines.compact, events)]
        ghost = lines.compact(lines.new(7, px="1.0"))
        return replace(block, statuses=statuses, diffs=[*block.diffs, ghost])

    with node.info_server() as server:
        daemon = start(node, server, resync_max_interval_s=0.2)
        until_exact(daemon, node)
        for count in (1, 2, 3):
            spoil(node, end_a_resting_order if book_is_right else leave_a_ghost)
            if not book_is_right:
                node.advance(5)
            daemon.wait_for_status(lambda status, n=count: status.counters["resyncs"] == n)
        spoil(node, end_a_resting_order)
        status = daemon.wait_for_height(node.sim.height)
    assert status.counters["false_alarms"] == 3 * book_is_right
    assert status.counters["contradiction"] == 4 - book_is_right
    assert bool(daemon.logs("is switched off")) == book_is_right


def test_an_audit_never_swaps_in_books_that_fail_the_checks(tmp_path, start, monkeypatch):
    node = Node(tmp_path)
    node.advance(2)
    node.sim.write_snapshot(tmp_path / "old.json")
    height = node.advance()
    misdated = re.sub(rb"^\[\d+", b"[%d" % height, (tmp_path / "old.json").read_bytes())
    monkeypatch.setattr(node.sim, "write_snapshot", lambda path, **_: path.write_bytes(misdated))
    with node.info_server() as server:
        daemon = start(node, server, "--snapshot", node.opening, audit_interval_s=0.2)
        assert "snapshot_block" in daemon.wait_for_log("own books are damaged")["cause"]
        assert_right(daemon, node, height)
    assert not daemon.status().counters["resyncs"]


def test_a_corrupt_entry_in_the_given_snapshot_is_healed(tmp_path, start):
    node = Node(tmp_path)
    node.opening.write_text(node.opening.read_text().replace('"sz":"', '"sz":"x', 1))
    height = node.advance(3)
    with node.info_server() as server:
        assert_right(start(node, server, "--snapshot", node.opening), node, height)


@pytest.mark.parametrize("begins_with", ["a checkpoint", "a snapshot"])
def test_a_restart_beside_a_dead_node_is_not_ready(tmp_path, start, begins_with):
    node, flags = Node(tmp_path), ["--state-dir", tmp_path / "state"]
    height = node.advance(3)
    if begins_with == "a checkpoint":
        first = start(node, None, *flags)
        first.wait_for_height(height)
        assert first.stop() == 0
    else:
        for stream in (STATUSES, DIFFS):
            os.utime(node.path(stream), (time.time() - 600,) * 2)
    daemon = start(node, None, *flags, stale_after_s=100)
    daemon.wait_for_status(lambda status: status.caught_up)
    assert daemon.get("/readyz") == (503, "stale\n")
    node.advance()
    daemon.wait_for_status(lambda status: status.ready)


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_snapshot_height_far_too_high_is_not_saved_and_stops_no_event(tmp_path, start, layout):
    node = Node(tmp_path, layout)
    node.advance(20)
    wild = tmp_path / "wild.json"
    wild.write_text(json.dumps([10**9, json.loads(node.opening.read_text())[1]]))
    flags = ["--snapshot", wild, "--state-dir", tmp_path / "state"]
    daemon = start(node, None, *flags)
    daemon.wait_for_status(lambda status: status.quality == pb.QUALITY_DAMAGED)
    assert daemon.stop() == 0 and not list((tmp_path / "state").glob("checkpoint*"))
    with node.info_server() as server:
        daemon = start(node, server, *flags)
        trades, takers = (listen(daemon, f"Subscribe{each}") for each in ("Trades", "TakerOrders"))
        until_exact(daemon, node)
        wait_for(lambda: node.advance() and trades.items("trades") and takers.items("orders"))


def test_an_audit_whose_snapshot_has_too_low_a_height_leaves_the_books_alone(tmp_path, start):
    node = Node(tmp_path, "streaming", profile=replace(PROFILES["small"], empty_block_share=0))
    node.advance(5)
    write_snapshot = node.sim.write_snapshot

    def misnumbered(path, **options):
        write_snapshot(path, **options)
        height, markets = json.loads(path.read_text())
        path.write_text(json.dumps([height - 1, markets]))

    node.sim.write_snapshot = misnumbered
    with node.info_server() as server:
        daemon = start(node, server, "--snapshot", node.opening, audit_interval_s=0.3)
        wait_for(lambda: server.snapshot_requests)
        wait_for(lambda: node.advance() and daemon.logs("own books are damaged"))
        assert_right(daemon, node, node.advance())
    assert not daemon.status().counters["resyncs"]


def test_a_block_time_in_the_future_hides_no_lag(tmp_path, start):
    node = Node(tmp_path)
    daemon = start(node, max_lag_s=1, stale_after_s=100)
    node.write([node.sim.next_block(time_ns=time.time_ns() + 1000 * HOUR_NS)])
    daemon.wait_for_height(node.sim.height)
    wait_for(lambda: "lagging" in daemon.get("/readyz")[1])
