import json
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from hlingest.sim import SimBlock
from hlingest.v1 import orderbook_pb2 as pb
from tests.support import lines
from tests.support.mirror import Listener, Mirror, checksum_of, levels_of, listen
from tests.support.process import wait_for


def shows(book, listing, depth):
    return all(
        [(level.px, level.sz, level.n) for level in levels] == levels_of(listing, side, depth)
        for side, levels in (("B", book.bids), ("A", book.asks))
    )


def test_markets_and_depth(node, daemon):
    books = node.sim.listing()
    markets = daemon.stub.GetMarkets(pb.GetMarketsRequest()).markets
    assert {each.coin: each.orders for each in markets if each.orders} == {
        c: len(o) for c, o in books.items()
    }
    assert shows(daemon.book("kPEPE", depth=7), books["kPEPE"], 7)
    assert shows(daemon.book("BTC"), books["BTC"], 20)
    assert shows(daemon.book("BTC", depth=10**6), books["BTC"], 10**6)


def test_the_last_change_before_a_quiet_spell_is_sent(node, daemon):
    request = pb.SubscribeOrderbookRequest(market_ids=[0], depth=5, interval_ms=1500)
    listener = Listener(daemon.stub.SubscribeOrderbook(request))
    wait_for(lambda: listener.messages)
    height = node.advance(40)
    wait_for(lambda: shows(listener.messages[-1], node.books[height]["BTC"], 5))
    assert len(listener.messages) < 10 and listener.messages[-1].coin == "BTC"


@pytest.mark.both_engines
def test_every_block_of_deltas_gives_the_simulators_book(node, daemon):
    def check(coin, book):
        assert book.listing() == node.books[book.last.height].get(coin, [])
        assert book.last.checksum == checksum_of(book.listing())

    mirror = Mirror(daemon, check)
    wait_for(lambda: mirror.listing() == node.sim.listing())
    opening = len(mirror.messages)
    blocks = node.write(node.make(60))
    wait_for(lambda: mirror.listing() == node.sim.listing())
    sent = [message.updates for message in mirror.messages[opening:] if message.updates]
    assert [{(each.height, each.block_time_ns) for each in updates} for updates in sent] == [
        {(block.height, block.time_ns)} for block in blocks if block.diffs
    ]
    assert all(each.receive_time_ns > each.block_time_ns for updates in sent for each in updates)


@pytest.mark.parametrize(
    ("coin", "code", "cause"),
    [("", "INVALID_ARGUMENT", "printable"), ("btc", "NOT_FOUND", "did you mean BTC")],
)
def test_bad_requests_say_why(daemon, coin, code, cause):
    with pytest.raises(grpc.RpcError) as caught:
        daemon.book(coin)
    assert caught.value.code().name == code and cause in caught.value.details()


def test_reflection_and_health(daemon):
    services = ProtoReflectionDescriptorDatabase(daemon.channel).get_services()
    assert {"hlingest.v1.OrderbookService", "grpc.health.v1.Health"} <= set(services)
    wait_for(daemon.is_serving)


@pytest.mark.both_engines
def test_real_aggregation(capture, start_daemon):
    daemon = start_daemon("--data-dir", capture.folder("by_block"), "--snapshot", capture.snapshot)
    daemon.wait_for_height(capture.expected["height"])
    for case in capture.expected["aggregated"]:
        shape = {"depth": 3, "n_sig_figs": case["n_sig_figs"], "mantissa": case["mantissa"]}
        streamed = listen(daemon, "SubscribeOrderbook", coins=["BTC"], **shape).messages[0]
        for book in (daemon.book("BTC", **shape), streamed):
            for name in ("bids", "asks"):
                assert [[each.px, each.sz, each.n] for each in getattr(book, name)] == case[name]


@pytest.mark.both_engines
def test_level_deltas_keep_every_level(node, daemon):
    listener = listen(daemon, "SubscribeLevels")
    wait_for(lambda: len(listener.items("updates")) == 8)
    height = node.advance(60)
    wait_for(lambda: listener.messages[-1].heartbeat.height == height)
    books = {}
    for update in listener.items("updates"):
        book = books[update.coin] = {} if update.reset else books[update.coin]
        for side, levels in (("B", update.bids), ("A", update.asks)):
            book.update({(side, each.px): (each.px, each.sz, each.n) for each in levels})
        listing = node.books[update.height][update.coin]
        expected = {(side, each[0]): each for side in "BA" for each in levels_of(listing, side)}
        assert {key: each for key, each in book.items() if each[1] != "0.0"} == expected
        assert update.checksum == checksum_of(listing)


def test_bbo_is_sent_on_change_only(node, daemon):
    def top(height):
        return [levels_of(node.books[height]["ETH"], side, 1)[0] for side in "BA"]

    def received():
        return [
            [(each.px, each.sz, each.n) for each in (u.bid, u.ask)]
            for u in listener.items("updates")
        ]

    listener = listen(daemon, "SubscribeBbo", coins=["ETH"])
    tops = [top(node.sim.height)]
    for block in node.make(40):
        node.write([block])
        daemon.wait_for_height(block.height)
        tops += [top(block.height)] * (top(block.height) != tops[-1])
        wait_for(lambda tops=tops: received() == tops)
    assert 3 < len(tops) < 40


def test_a_remove_names_its_cause_and_keeps_both_sizes(node, daemon):
    mirror = Mirror(daemon).subscribed()
    wait_for(lambda: mirror.resets == 8)
    blocks = node.write(node.make(60))
    wait_for(lambda: mirror.listing() == node.sim.listing())
    statuses = [json.loads(each) for block in blocks for each in block.statuses]
    endings = {
        each["order"]["oid"]: each
        for each in statuses
        if each["status"] not in ("open", "triggered")
    }
    removes = [
        c for update in mirror.items("updates") for c in update.changes if c.kind == c.KIND_REMOVE
    ]
    for change in removes:
        ending = endings.get(change.order.oid)
        assert change.cause == (ending["status"] if ending else "")
        if change.cause == "canceled":
            assert (change.order.sz, change.order.orig_sz) == (
                ending["order"]["sz"],
                ending["order"]["origSz"],
            )
    assert {"canceled", "filled"} <= {change.cause for change in removes}


def test_a_coin_that_is_listed_later(node, daemon):
    named, everything = Mirror(daemon, coins=["NEW"]), Mirror(daemon)
    wait_for(lambda: named.has("NEW") and everything.resets == 8)
    diffs = [lines.compact(lines.new(7, coin="NEW"))]
    node.write([SimBlock(node.sim.height + 1, node.sim.time_ns, [], diffs, [])])
    for mirror in (named, everything):
        wait_for(lambda m=mirror: m.listing().get("NEW") == [("B", "100.0", 7, "1.0")])


def test_an_order_with_its_place_in_the_queue(node, daemon):
    listing = node.sim.listing()["BTC"]
    side, px, oid, sz = max(
        listing, key=lambda each: [o[:2] for o in listing[: listing.index(each)]].count(each[:2])
    )
    ahead = [
        each for each in listing[: listing.index((side, px, oid, sz))] if each[:2] == (side, px)
    ]
    found = daemon.stub.GetOrder(pb.GetOrderRequest(oid=oid))
    assert (found.coin, found.order.sz) == ("BTC", sz)
    assert [(px, found.sz_ahead, found.orders_ahead)] == levels_of(ahead, side)
    with pytest.raises(grpc.RpcError, match="is a stop"):
        daemon.stub.GetOrder(pb.GetOrderRequest(oid=min(node.sim.stop_oids())))


def test_more_bad_requests(daemon):
    cases = [
        ("GetOrderbook", {"coin": "BTC", "n_sig_figs": 6}, "INVALID_ARGUMENT"),
        ("GetOrderbook", {"coin": "BTC", "n_sig_figs": 4, "mantissa": 2}, "INVALID_ARGUMENT"),
        ("GetOrder", {"oid": 2**64 - 1}, "NOT_FOUND"),
        ("GetStopOrders", {"page_token": "old:1"}, "INVALID_ARGUMENT"),
        ("SubscribeDeltas", {"market_ids": [4242]}, "NOT_FOUND"),
        ("SubscribeDeltas", {"coins": ["A"] * 5001}, "INVALID_ARGUMENT"),
        ("SubscribeLevels", {"snapshot_interval_ms": 1}, "INVALID_ARGUMENT"),
        ("SubscribeAccounts", {}, "INVALID_ARGUMENT"),
        ("SubscribeAccounts", {"users": ["0x" + "a" * 39]}, "INVALID_ARGUMENT"),
    ]
    for call, request, code in cases:
        with pytest.raises(grpc.RpcError) as caught:
            next(getattr(daemon.stub, call)(getattr(pb, f"{call}Request")(**request)))
        assert caught.value.code().name == code and caught.value.details()


def test_buf_curl_over_reflection(node, daemon):
    url = f"http://{daemon.address}/hlingest.v1.OrderbookService/GetOrderbook"
    buf = Path(sys.executable).with_name("buf")
    flags = [
        "--protocol",
        "grpc",
        "--http2-prior-knowledge",
        "--data",
        '{"coin": "ETH", "depth": 1}',
    ]
    book = json.loads(subprocess.check_output([buf, "curl", *flags, url], timeout=60))
    assert [tuple(book["bids"][0].values())] == levels_of(node.sim.listing()["ETH"], "B", 1)
    assert (book["quality"], book["marketId"]) == ("QUALITY_EXACT", 1)
