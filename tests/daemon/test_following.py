import os
from dataclasses import replace

import grpc
import pytest

from hlingest.sim import LAYOUTS, PROFILES
from hlingest.sim.info_server import InfoServer
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.mirror import Mirror, assert_right
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, STATUSES, Node


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.both_engines
def test_it_starts_after_the_snapshot_in_whichever_file(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    for hours in (1, 2, 9, 1):
        node.advance(15)
        if hours == 2:
            node.sim.write_snapshot(node.opening)
            node.advance(5)
        node.next_hour(hours)
    daemon = start_daemon(*node.flags)
    assert_right(daemon, node, node.advance(15))
    assert not daemon.status().errors


def test_without_a_snapshot_it_starts_at_the_top_of_the_newest_file(tmp_path, start_daemon):
    node = Node(tmp_path)
    node.advance(10)
    node.next_hour()
    blocks = node.write(node.make(10))
    status = start_daemon("--data-dir", node.data_dir).wait_for_height(blocks[-1].height)
    assert status.counters["diffs"] == sum(len(block.diffs) for block in blocks)
    assert status.quality == pb.QUALITY_PARTIAL


def test_with_statuses_alone_it_names_the_missing_flags(tmp_path, start_daemon):
    node = Node(
        tmp_path,
        "plain",
        profile=replace(PROFILES["small"], hidden_changes=False),
        streams=[STATUSES],
    )
    daemon = start_daemon(*node.flags)
    mirror = Mirror(daemon)
    height = node.advance(40)
    wait_for(lambda: mirror.listing() == node.books[height])
    wait_for(lambda: mirror.books["BTC"].last.quality == pb.QUALITY_APPROXIMATE)
    assert daemon.logs("--write-raw-book-diffs --batch-by-block")


def test_of_several_layouts_it_takes_the_one_being_written(tmp_path, start_daemon):
    old, current = Node(tmp_path, "by_block"), Node(tmp_path, "streaming")
    old.advance(3)
    os.utime(old.path(STATUSES), (1, 1))
    height = current.advance(10)
    daemon = start_daemon(*current.flags)
    assert daemon.wait_for_height(height).layout == "streaming"
    assert daemon.wait_for_log("following the node")["older_layouts_ignored"] == ["by_block"]


def test_diffs_that_appear_later_make_the_books_exact(tmp_path, start_daemon):
    node = Node(tmp_path)
    blocks = node.write(node.make(10), [STATUSES])
    daemon = start_daemon(*node.flags)
    assert daemon.wait_for_height(blocks[-1].height).quality == pb.QUALITY_APPROXIMATE
    mirror = Mirror(daemon)
    node.write(blocks, [DIFFS])
    daemon.wait_for_status(lambda status: status.quality == pb.QUALITY_EXACT)
    wait_for(lambda: mirror.listing() == node.books[blocks[-1].height])


def test_the_breaker_stops_publishing_but_loses_no_line(tmp_path, start_daemon):
    node = Node(tmp_path)
    daemon = start_daemon(*node.flags, breaker_cooldown_s=5, breaker_probe_s=0.2, stale_after_s=100)
    mirror = Mirror(daemon, coins=["BTC"])
    before = node.advance(3)
    wait_for(lambda: mirror.has("BTC", before) and daemon.is_serving())

    blocks = node.make(10)  # beforehand, since the cooldown begins with the garbage
    node.append(STATUSES, b"garbage\n" * 500)
    height = node.write(blocks)[-1].height
    status = daemon.wait_for_height(height)
    assert status.breaker == pb.BREAKER_STATE_OPEN
    assert (status.counters["errors"], len(status.errors)) == (500, 100)
    assert status.errors[-1].excerpt == "garbage" and status.errors[-1].file == str(
        node.path(STATUSES)
    )
    wait_for(lambda: not daemon.is_serving())
    with pytest.raises(grpc.RpcError, match="circuit breaker"):
        daemon.book("BTC")

    wait_for(lambda: mirror.has("BTC", height) and daemon.is_serving())
    assert mirror.resets == 2 and mirror.listing()["BTC"] == node.books[height]["BTC"]
    assert not [each for each in mirror.items("updates") if before < each.height < height]
    assert mirror.books["BTC"].last.quality == pb.QUALITY_EXACT
    assert len(daemon.logs("garbage")) <= 1 and daemon.logs("half-open")


def test_market_ids_are_refreshed_from_the_info_server(tmp_path, start_daemon, monkeypatch):
    node = Node(tmp_path)
    node.advance()

    def ids():
        markets = daemon.stub.GetMarkets(pb.GetMarketsRequest()).markets
        return {each.coin: each.market_id for each in markets if each.HasField("market_id")}

    with InfoServer(node.sim) as server:
        daemon = start_daemon(*node.flags, "--info-url", server.url, markets_refresh_s=0.1)
        wait_for(lambda: ids().get("@107") == 10_107)
        listed = {"universe": [{"name": "@555", "index": 555}]}
        answer = node.sim.info
        monkeypatch.setattr(
            node.sim, "info", lambda r: listed if r["type"] == "spotMeta" else answer(r)
        )
        wait_for(lambda: ids().get("@555") == 10_555)


def test_statistics_are_logged_and_sigterm_ends_it_cleanly(tmp_path, start_daemon):
    node = Node(tmp_path)
    height = node.advance(5)
    daemon = start_daemon(*node.flags, stats_interval_s=0.1)
    wait_for(lambda: any(line["height"] == height for line in daemon.logs("statistics")))
    assert daemon.stop() == 0
