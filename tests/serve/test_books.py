from decimal import Decimal
from itertools import groupby

import grpc
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

from hlingest.v1 import orderbook_pb2 as pb
from tests.support.mirror import Listener, Mirror
from tests.support.process import wait_for
from tests.support.simulated import Node


@pytest.fixture
def node(tmp_path):
    node = Node(tmp_path)
    node.sim.write_meta(tmp_path / "meta")
    node.advance()
    return node


@pytest.fixture
def daemon(tmp_path, node, start_daemon):
    daemon = start_daemon(*node.flags, "--meta", tmp_path / "meta", stale_after_s=100)
    daemon.wait_for_height(node.sim.height)
    return daemon


def levels_of(listing, side, depth):
    queues = groupby((each for each in listing if each[0] == side), key=lambda each: each[1])
    sizes = [(px, [Decimal(each[3]) for each in queue]) for px, queue in queues]
    return [(px, sum(each), len(each)) for px, each in sizes][:depth]


def shows(book, listing, depth):
    return all(
        [(level.px, Decimal(level.sz), level.n) for level in levels]
        == levels_of(listing, side, depth)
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


def test_every_block_of_deltas_gives_the_simulators_book(node, daemon):
    def check(coin, book):
        assert book.listing() == node.books[book.last.height].get(coin, [])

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
