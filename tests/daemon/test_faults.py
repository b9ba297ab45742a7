"""What nodes and their disks do, each against a real process."""

import json
import time

import psutil
import pytest

from hlingest.sim import LAYOUTS, SimBlock
from hlingest.v1 import orderbook_pb2 as pb
from tests.support import lines
from tests.support.mirror import TruthCheck, assert_right, listen
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, STATUSES, Node, compress

WITH_HEIGHTS = ["by_block", "streaming"]


@pytest.fixture
def start(tmp_path, start_daemon):
    """A node and a daemon that has caught up with it, watched for any wrong `exact`."""
    checks = []

    def start(layout="by_block", *flags, **settings):
        node = Node(tmp_path, layout)
        height = node.advance(3)
        daemon = start_daemon(*node.flags, *flags, **settings)
        assert_right(daemon, node, height)
        checks.append(check := TruthCheck(daemon, node))
        wait_for(lambda: check.has("BTC"))  # or the fault could pass unwatched
        return node, daemon

    yield start
    assert not any(check.error for check in checks), checks[0].error


def qualities(daemon):
    markets = daemon.stub.GetMarkets(pb.GetMarketsRequest()).markets
    return {market.coin: market.quality for market in markets}


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
@pytest.mark.parametrize("cut", ["between blocks", "in a block", "in a line"])
def test_a_rewind(start, layout, cut):
    node, daemon = start(layout)
    blocks = node.make(5)
    node.write(blocks[:-1])
    for stream, data in node.encode(blocks[-1]).items():
        half = data[: len(data) // 2]
        cuts = {
            "between blocks": data,
            "in a block": half[: half.rfind(b"\n") + 1],
            "in a line": half,
        }
        node.append(stream, cuts[cut])
    daemon.wait_for_status(lambda status: status.height >= blocks[0].height)
    node.local_ns += 10**9
    node.write(blocks)
    assert_right(daemon, node, node.advance(2))


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_gap_is_reported_and_damages_every_book(start, layout):
    node, daemon = start(layout)
    missing = node.make(120)
    status = daemon.wait_for_height(node.advance(2))
    assert status.books_by_quality["damaged"] == 8
    assert f"heights {missing[0].height} to" in status.errors[0].cause


def test_empty_streaming_blocks_are_no_gap(start):
    node, daemon = start("streaming")
    height = node.advance(200)
    heights = {
        json.loads(line)["block_number"] for line in node.path(STATUSES).read_text().splitlines()
    }
    assert set(range(1001, height)) - heights
    assert_right(daemon, node, height)


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_silent_stream_holds_the_other_on_disk(start, layout):
    node, daemon = start(layout, stale_after_s=1)
    before = daemon.status()
    process = psutil.Process(daemon.process.pid)
    read_before, memory_before = process.io_counters().read_chars, process.memory_info().rss
    silent = node.write(node.make(10), [STATUSES])
    node.next_hour(12)
    later = node.write(node.make(10), [STATUSES])
    node.append(STATUSES, (b" " * 999 + b"\n") * 60_000)

    time.sleep(1)  # it may be stale already, and must have the chance to read too much
    status = daemon.wait_for_status(lambda status: status.stale)
    assert (status.height, status.quality, daemon.get("/readyz")[0]) == (
        before.height,
        pb.QUALITY_EXACT,
        503,
    )
    assert process.io_counters().read_chars - read_before < 10**7
    assert process.memory_info().rss - memory_before < 2 * 10**7
    node.write(silent + later, [DIFFS])
    assert_right(daemon, node, node.advance(3))


def test_a_snapshot_far_behind_the_files_is_not_ready_until_caught_up(tmp_path, start_daemon):
    node = Node(tmp_path)
    last = node.advance(1) + 10_000
    heights = range(last - 9999, last + 1)
    empty = [node.encode(SimBlock(height, node.sim.time_ns, [], [], [])) for height in heights]
    for stream in node.streams:
        node.append(stream, b"".join(each[stream] for each in empty))
    daemon = start_daemon(*node.flags, stale_after_s=100)
    assert daemon.wait_for_status(lambda status: status.ready).height == last


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_snapshot_ahead_of_the_files_is_not_ready_until_they_reach_it(
    tmp_path, start_daemon, layout
):
    node = Node(tmp_path, layout)
    node.advance(5)
    unwritten = node.make(20)
    node.sim.write_snapshot(node.opening)
    daemon = start_daemon(*node.flags, stale_after_s=1)
    status = daemon.wait_for_status(lambda status: status.stale and status.layout)
    assert (status.height, status.caught_up) == (node.sim.height, False)
    assert daemon.get("/readyz") == (503, "not caught up\n") and not daemon.logs('"ready"')
    node.write(unwritten)
    assert_right(daemon, node, node.advance(3))
    assert daemon.status().caught_up


def test_streaming_goes_on_to_the_next_hour_at_once(start):
    node, daemon = start("streaming", rollover_grace_s=1000)
    node.write(node.make(1))
    node.next_hour()
    assert_right(daemon, node, node.advance(3))


def test_a_streaming_line_that_comes_after_the_rollover_is_noticed(start):
    node, daemon = start("streaming")
    [last] = node.write(node.make(1))
    user = json.loads(last.statuses[0])["user"]
    account = listen(daemon, "SubscribeAccounts", users=[user], only="ONLY_STATUSES")
    old_path = node.path(STATUSES)
    node.next_hour()
    daemon.wait_for_height(node.advance(3))
    rejection = lines.status("tickRejected", lines.order(10**12), user=user)
    with old_path.open("a") as file:  # no check shows its absence
        envelope = json.loads(node.encode(last)[STATUSES].splitlines()[0])
        print(json.dumps(envelope | {"events": [rejection]}), file=file)
    status = daemon.wait_for_status(lambda status: status.errors)
    assert "grew after the next hour had begun" in status.errors[0].cause
    assert daemon.wait_for_height(node.advance(3)).quality == pb.QUALITY_DAMAGED
    assert wait_for(lambda: account.items("gaps"))[0].first_height == last.height


@pytest.mark.parametrize("is_late", [True, False])
def test_a_late_line_is_noticed_after_a_restart(tmp_path, start_daemon, is_late):
    node, state = Node(tmp_path, "streaming"), ("--state-dir", tmp_path / "state")
    [last] = node.write(node.make(1))
    daemon, old_path = start_daemon(*node.flags, *state), node.path(STATUSES)
    node.next_hour()
    daemon.wait_for_height(node.advance(3))
    daemon.stop()
    if is_late:
        rejection = lines.status("tickRejected", lines.order(10**12))
        envelope = json.loads(node.encode(last)[STATUSES].splitlines()[0])
        with old_path.open("a") as file:
            print(json.dumps(envelope | {"events": [rejection]}), file=file)
    daemon = start_daemon("--data-dir", node.data_dir, *state)
    quality = daemon.wait_for_height(node.advance(3)).quality
    assert quality == (pb.QUALITY_DAMAGED if is_late else pb.QUALITY_EXACT)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_last_line_after_the_next_hour_has_begun(start, layout):
    node, daemon = start(layout, rollover_grace_s=5)
    *before, late = node.make()
    old_path, last_lines = node.path(DIFFS), node.encode(late)[DIFFS]
    cut = last_lines.rfind(b"\n", 0, -1) + 1
    node.write(before)
    node.write([late], [STATUSES])
    node.append(DIFFS, last_lines[:cut])
    node.next_hour()
    height = node.advance(3)
    daemon.wait_for_status(lambda status: not status.caught_up)  # it has seen the new file
    with old_path.open("ab") as file:
        file.write(last_lines[cut:])
    assert_right(daemon, node, height)


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize("fault", ["deleted", "recreated", "truncated", "unreadable", "copied"])
def test_the_current_file(start, layout, fault):
    node, daemon = start(layout)
    path = node.path(DIFFS)
    content = path.read_bytes()
    if fault == "truncated":
        path.write_bytes(b"")
    else:
        path.unlink()
    if fault == "unreadable":  # for root too
        path.mkdir()
        (path / "something").touch()
        daemon.wait_for_log("cannot read")
        (path / "something").unlink()
        path.rmdir()
    if fault == "deleted":
        node.next_hour()
    elif fault == "copied" or layout == "streaming":
        # Only by block can the heights prove that a file which begins anew has lost nothing.
        node.append(DIFFS, content)
    assert_right(daemon, node, node.advance(20))


def test_an_hour_compressed_before_it_was_read(start):
    node, daemon = start()
    unwritten = node.write(node.make(5), [DIFFS])
    first_hour = node.local_ns
    node.next_hour()
    unwritten += node.write(node.make(200), [DIFFS])
    compress(node.path(DIFFS), ".gz")
    node.next_hour()
    unwritten += node.write(node.make(5), [DIFFS])
    node.local_ns = first_hour
    node.write(unwritten, [STATUSES])
    assert_right(daemon, node, unwritten[-1].height)


@pytest.mark.parametrize("fault", ["unknown", "doubled", "size", "crossed"])
def test_a_contradiction_damages_only_its_coin(start, fault):
    node, daemon = start()
    side, px, oid, _ = node.sim.listing()["ETH"][0]
    wrong = {
        "unknown": lines.remove(7, coin="ETH"),
        "doubled": lines.new(oid, side=side, px=px, coin="ETH"),
        "size": lines.update(oid, "123456.0", "1.0", side=side, px=px, coin="ETH"),
        "crossed": lines.new(7, px="999999.0", coin="ETH"),
    }[fault]
    node.books[node.sim.height + 1] = node.sim.listing()
    node.write([SimBlock(node.sim.height + 1, node.sim.time_ns, [], [lines.compact(wrong)], [])])
    [error] = daemon.wait_for_height(node.sim.height + 1).errors
    assert error.kind == "contradiction" and error.cause.startswith("ETH at height")
    assert [coin for coin, quality in qualities(daemon).items() if quality != pb.QUALITY_EXACT] == [
        "ETH"
    ]


@pytest.mark.parametrize(
    ("layout", "replaces_a_line", "quality"),
    [("by_block", False, "exact"), ("by_block", True, "damaged"), ("streaming", False, "damaged")],
)
def test_garbage_between_good_lines(start, layout, replaces_a_line, quality):
    node, daemon = start(layout)
    node.write(node.make(), [STATUSES] if replaces_a_line else None)
    node.append(DIFFS, b"\x00garbage\n")
    status = daemon.wait_for_height(node.advance(3))
    assert status.books_by_quality[quality] == 8 and status.errors[0].kind == "bad_line"


def test_a_silent_node_is_stale_and_then_healthy(start):
    node, daemon = start(stale_after_s=2)
    wait_for(lambda: daemon.get("/readyz") == (503, "stale\n") and not daemon.is_serving())
    assert daemon.get("/healthz")[0] == 200 and daemon.book("BTC").stale
    assert_right(daemon, node, node.advance())
    wait_for(lambda: node.advance() and daemon.get("/readyz")[0] == 200 and daemon.is_serving())


def test_a_node_that_restarts_in_another_layout(start):
    node, daemon = start(stale_after_s=0.5)
    node.layout = "streaming"
    node.writer = type(node.writer)(node.data_dir, "streaming")
    node.next_hour()
    assert_right(daemon, node, node.advance(10))
