"""Trades, taker orders and accounts."""

import json
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import grpc
import lz4.frame
import pytest

from hlingest.sim import LAYOUTS, PROFILES
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.mainnet import write_hour
from tests.support.mirror import Listener, listen
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, FILLS, STATUSES, Node


def events(blocks, stream):
    return [json.loads(each) for block in blocks for each in getattr(block, stream)]


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_the_real_captures_trades(tmp_path, capture, start_daemon, layout):
    daemon = start_daemon("--data-dir", tmp_path / "data", "--snapshot", capture.snapshot)
    trades, takers = (
        listen(daemon, call, coins=["BTC"]) for call in ("SubscribeTrades", "SubscribeTakerOrders")
    )
    capture.write(layout, tmp_path / "data")
    wait_for(lambda: len(trades.items("trades")) == capture.expected["trades"])
    first = trades.items("trades")[0]
    assert (first.tid, first.px, first.sz, first.side) == (
        316059956208702,
        "81308.0",
        "0.00033",
        pb.SIDE_BID,
    )
    assert (first.taker_oid, first.maker_oid, first.height) == (
        412036451245,
        412036231803,
        985148182,
    )
    assert (first.taker_user[:6], first.maker_user[:6]) == ("0x1624", "0x5eaa")
    if layout == "by_block":  # counted in the statuses: 8 Ioc and 1 Gtc filled; 2 trades are TWAPs
        outcomes = {"filled": 9, "perpMarginRejected": 449, "iocCancelRejected": 163}
        wait_for(lambda: Counter(each.outcome for each in takers.items("orders")) == outcomes)


def test_real_fills_that_are_no_trades_are_left_out(tmp_path, capture, start_daemon):
    fills = lz4.frame.decompress(next((capture.root / "fills").rglob("*.lz4")).read_bytes())
    daemon = start_daemon("--data-dir", tmp_path / "data")
    listener = listen(daemon, "SubscribeTrades")
    empty = json.dumps(json.loads(fills.splitlines()[0]) | {"events": []}).encode() + b"\n"
    write_hour(
        tmp_path / "data", {"node_fills_by_block": fills, "node_order_statuses_by_block": empty}
    )
    daemon.wait_for_status(lambda status: status.counters["fills"] == 1388)
    wait_for(lambda: len(listener.items("trades")) == 45)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_slow_fills_hold_nothing_up_and_a_rewind_doubles_no_trade(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    (node.data_dir / node.path(FILLS).parts[-4]).mkdir(parents=True)
    daemon = start_daemon(*node.flags, heartbeat_s=0.1)
    listener = listen(daemon, "SubscribeTrades")
    blocks = node.write(node.make(300), [STATUSES, DIFFS])
    daemon.wait_for_status(lambda status: status.counters["diffs"] > 10_000)
    heartbeats = len(listener.messages)  # the next one's cursor must not pass the late fills
    wait_for(lambda: len(listener.messages) > heartbeats)
    node.write(blocks[:200] + blocks[100:], [FILLS])
    legs = [fill for _, fill in events(blocks, "fills") if fill["tid"] and fill["crossed"]]
    expected = [(fill["tid"], fill.get("liquidation", {}).get("markPx", "")) for fill in legs]
    wait_for(
        lambda: (
            [(each.tid, each.liquidation.mark_px) for each in listener.items("trades")] == expected
        )
    )
    assert any(mark_px for _, mark_px in expected)


@pytest.mark.parametrize("streams", [(STATUSES, DIFFS), (STATUSES,)])
@pytest.mark.both_engines
def test_taker_orders_agree_with_the_fills(tmp_path, start_daemon, streams):
    node = Node(tmp_path, profile=replace(PROFILES["small"], hidden_changes=False), streams=streams)
    daemon = start_daemon(*node.flags, heartbeat_s=0.2)
    daemon.wait_for_height(node.advance())
    listener = listen(daemon, "SubscribeTakerOrders")
    blocks = node.write(node.make(200))
    wait_for(lambda: listener.messages[-1].heartbeat.height == blocks[-1].height)
    traded = Counter()
    for _, fill in events(blocks, "fills"):
        if fill["crossed"] and fill["tid"]:
            traded[fill["oid"]] += Decimal(fill["sz"])
    orders = listener.items("orders")
    assert {
        each.order.oid: Decimal(each.filled_sz) for each in orders if each.filled_sz != "0.0"
    } == traded
    assert all(
        Decimal(each.filled_sz) + Decimal(each.left_sz) == Decimal(each.order.sz) for each in orders
    )
    assert {"filled", "open", "canceled", "iocCancelRejected"} <= {each.outcome for each in orders}


@pytest.mark.parametrize("subscribes", ["before", "after"])
def test_a_stream_that_needs_fills_names_the_flag(tmp_path, start_daemon, subscribes):
    node = Node(tmp_path, streams=[STATUSES, DIFFS])
    daemon = start_daemon(*node.flags)
    if subscribes == "after":
        daemon.wait_for_height(node.advance())
    listener = Listener(daemon.stub.SubscribeTrades(pb.SubscribeTradesRequest()))
    node.advance()
    wait_for(lambda: listener.error)
    assert listener.error.code() is grpc.StatusCode.FAILED_PRECONDITION
    assert "--write-fills" in listener.error.details()


@pytest.mark.parametrize("with_info", [True, False])
@pytest.mark.both_engines
def test_an_account(tmp_path, node, serve, with_info):
    [(user, _)] = Counter(
        user for user, _ in events(node.write(node.make(100)), "fills")
    ).most_common(1)
    node.sim.write_snapshot(tmp_path / "now.json")
    markets = [market for _, market in json.loads((tmp_path / "now.json").read_text())[1]]

    def oids(entries):
        return {order["oid"] for owner, order in entries if owner == user}

    with node.info_server() as server:
        daemon = serve(*["--info-url", server.url] * with_info, batch_size=5)
        daemon.wait_for_status(lambda status: status.counters["fills"] > 100)
        listener = listen(daemon, "SubscribeAccounts", users=["0x" + user[2:].upper()])
        wait_for(lambda: listener.messages[-1].HasField("heartbeat"))
    parts = [event.snapshot for event in listener.items("events") if event.HasField("snapshot")]
    assert [(part.reset, part.more) for part in (parts[0], parts[-1])] == [
        (True, True),
        (False, False),
    ]
    resting = [entry for market in markets for side in market["book_orders"] for entry in side]
    assert {each.order.oid for part in parts for each in part.orders} == oids(resting)
    stops = [entry for market in markets for entry in market["untriggered_orders"]]
    assert {each.oid for part in parts for each in part.stops} == oids(stops)
    balances = (
        node.sim.info({"type": "spotClearinghouseState", "user": user})["balances"] * with_info
    )
    assert [(each.token, each.total) for each in parts[-1].balances] == [
        (each["coin"], each["total"]) for each in balances
    ]
    assert parts[-1].holdings_known == with_info
    assert ("unknown until a fill" in parts[-1].holdings_note) != with_info

    def positions():
        state = node.sim.info({"type": "clearinghouseState", "user": user})
        return {
            each["position"]["coin"]: each["position"]["szi"] for each in state["assetPositions"]
        }

    held = {each.coin: each.sz for each in parts[-1].positions}
    assert not with_info or positions().items() <= held.items()
    seen = len(listener.items("events"))
    blocks = node.write(node.make(100))
    statuses = [
        (each["status"], each["order"]["oid"])
        for each in events(blocks, "statuses")
        if each["user"] == user
    ]
    fills = [fill for owner, fill in events(blocks, "fills") if owner == user]
    wait_for(lambda: len(listener.items("events")) == seen + len(statuses) + len(fills))
    later = listener.items("events")[seen:]
    assert [
        (e.status.status, e.status.order.oid or e.status.stop.oid)
        for e in later
        if e.HasField("status")
    ] == statuses
    after = {event.fill.coin: event.fill.position for event in later if event.HasField("fill")}
    common = after.keys() & positions().keys()
    assert common and all(after[coin] == positions()[coin] for coin in common)
