from dataclasses import replace

import grpc
import psutil
import pytest

from hlingest.sim import PROFILES
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub
from tests.support.mirror import Listener, Mirror, TruthCheck, levels_of, listen
from tests.support.process import wait_for
from tests.support.simulated import Node

# Without these, gRPC's own buffers would take in megabytes for a client that reads nothing.
NO_BUFFERS = [
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 1024),
    ("grpc.use_local_subchannel_pool", 1),
]


def test_snapshots_in_many_parts_meet_their_deltas(node, serve):
    daemon = serve(batch_size=3)
    checks = []
    for _ in range(5):
        checks.append(TruthCheck(daemon, node))
        node.advance(15)
    for check in checks:
        wait_for(lambda c=check: c.listing() == node.sim.listing())
        assert check.resets == 8


@pytest.mark.parametrize(
    ("settings", "same_epoch", "resets"),
    [
        ({}, True, 0),
        ({}, False, 1),
        ({"history_bytes": 3000}, True, 1),
        ({"resume_window_s": 0.001}, True, 1),
    ],
)
def test_resuming_gives_what_was_missed_or_else_a_snapshot(
    node, serve, settings, same_epoch, resets
):
    daemon = serve(**settings, batch_size=4)
    first = Mirror(daemon, coins=["BTC"])
    height = node.advance(5)
    wait_for(lambda: first.messages and first.messages[-1].heartbeat.height == height)
    first.call.cancel()
    daemon.wait_for_status(lambda status: not status.subscribers)
    daemon.wait_for_height(node.advance(30))

    epoch = first.messages[-1].epoch + (not same_epoch)
    resume = {"epoch": epoch, "sequences": {"BTC": first.books["BTC"].last.sequence}}
    second = Mirror(daemon, books=first.books, coins=["BTC"], resume=resume)
    node.advance(5)
    wait_for(lambda: second.listing()["BTC"] == node.sim.listing()["BTC"])
    assert second.resets == resets


def test_repeated_snapshots_equal_the_book_that_the_deltas_built(node, daemon):
    seen = {}

    def check(coin, book):
        assert seen.setdefault(book.last.sequence, book.listing()) == book.listing()

    mirror = Mirror(daemon, check, coins=["BTC"], snapshot_interval_ms=1000)
    wait_for(lambda: node.advance() and (mirror.resets == 3 or mirror.error))
    assert not mirror.error and sorted(seen) == list(range(min(seen), max(seen) + 1))


def test_heartbeats_tell_a_quiet_coin_from_a_dead_feed(node, serve):
    daemon = serve(stale_after_s=3)
    deltas = listen(daemon, "SubscribeDeltas", coins=["QUIET"])
    depth = listen(daemon, "SubscribeOrderbook", coins=["QUIET"], heartbeats=True)
    for listener in (deltas, depth):
        height = node.advance(3)
        beat = wait_for(
            lambda m=listener.messages, h=height: m[-1].heartbeat.height == h and m[-1].heartbeat
        )
        assert (beat.quality, beat.stale, beat.lag_ms > 0) == (pb.QUALITY_EXACT, False, True)
    wait_for(lambda: deltas.messages[-1].heartbeat.stale and depth.messages[-1].heartbeat.stale)


def test_a_flush_interval_gathers_blocks(node, serve):
    mirror = Mirror(serve(flush_interval_ms=1000), coins=["BTC"]).subscribed()
    node.advance(30)
    wait_for(lambda: mirror.listing()["BTC"] == node.sim.listing()["BTC"])
    assert (
        len([each for each in mirror.messages if each.updates]) < 6 < len(mirror.items("updates"))
    )


def test_slow_subscribers_affect_nobody_else(tmp_path, start_daemon):
    node = Node(tmp_path, profile=replace(PROFILES["small"], statuses_per_block=300))
    daemon = start_daemon(*node.flags, subscriber_buffer_bytes=300_000, stale_after_s=100)
    with grpc.insecure_channel(daemon.address, NO_BUFFERS) as channel:
        deltas = OrderbookServiceStub(channel).SubscribeDeltas(pb.SubscribeDeltasRequest())
        request = pb.SubscribeOrderbookRequest(coins=["BTC"], depth=1000)
        depth = OrderbookServiceStub(channel).SubscribeOrderbook(request)
        next(deltas), next(depth)
        quick = Mirror(daemon, coins=["ETH"]).subscribed()
        while not daemon.status().counters["subscribers_dropped"]:
            height = node.advance(10)
            wait_for(lambda h=height: quick.has("ETH", h - 3))
            assert height < 3000
        with pytest.raises(grpc.RpcError, match="too slow") as caught:
            list(deltas)
        assert caught.value.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
        height = node.advance(30)  # so that there is enough to skip, however soon that came
        wait_for(lambda: quick.has("ETH", height - 3))

        late = Listener(depth)
        top = levels_of(node.sim.listing()["BTC"], "B")
        wait_for(
            lambda: late.messages and [(e.px, e.sz, e.n) for e in late.messages[-1].bids] == top
        )
        assert len(late.messages) < height - 1010
    wait_for(lambda: quick.listing()["ETH"] == node.sim.listing()["ETH"])


def test_after_200_connects_and_drops_nothing_is_left(node, daemon):
    def churn(count):
        for _ in range(count):
            with grpc.insecure_channel(daemon.address, NO_BUFFERS) as channel:
                next(OrderbookServiceStub(channel).SubscribeDeltas(pb.SubscribeDeltasRequest()))
        daemon.wait_for_status(lambda status: not status.subscribers)
        process = psutil.Process(daemon.process.pid)
        return process.memory_info().rss, process.num_fds()

    memory, descriptors = churn(50)
    memory_after, descriptors_after = churn(200)
    assert memory_after - memory < 10 << 20 and descriptors_after - descriptors < 10


def test_each_update_is_encoded_once(node, daemon):
    mirrors = [Mirror(daemon, coins=["BTC"]).subscribed() for _ in range(10)]
    node.advance(20)
    for mirror in mirrors:
        wait_for(lambda m=mirror: m.listing()["BTC"] == node.sim.listing()["BTC"])
    deltas = [each for each in mirrors[0].items("updates") if each.height > 1001]
    assert daemon.status().counters["pieces_encoded"] == len(deltas)


def test_limits_on_subscribers_and_connections(serve):
    daemon = serve(max_subscribers=2, max_connections=2)
    listeners = [listen(daemon, "SubscribeBbo") for _ in range(2)]
    with pytest.raises(grpc.RpcError, match="max_subscribers"):
        next(daemon.stub.SubscribeBbo(pb.SubscribeBboRequest()))
    with (
        grpc.insecure_channel(daemon.address, NO_BUFFERS) as second,
        grpc.insecure_channel(daemon.address, NO_BUFFERS) as third,
    ):
        OrderbookServiceStub(second).GetStatus(pb.GetStatusRequest())
        with pytest.raises(grpc.RpcError):
            OrderbookServiceStub(third).GetStatus(pb.GetStatusRequest(), timeout=5)
    assert not any(listener.error for listener in listeners)


def test_shutdown_ends_streams_with_unavailable(daemon):
    listeners = [
        listen(daemon, call)
        for call in ("SubscribeDeltas", "SubscribeOrderbook", "SubscribeTrades")
    ]
    assert daemon.stop() == 0
    for listener in listeners:
        error = wait_for(lambda each=listener: each.error)
        assert (error.code(), error.details()) == (
            grpc.StatusCode.UNAVAILABLE,
            "hlingest is shutting down",
        )
