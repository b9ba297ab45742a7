"""A client of several daemons goes on, waits for a bounded time, or raises, by their coverage."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from hlingest.client import AsyncClient, Client, ClientError, GapError
from hlingest.client._coverage import DaemonReport, KnownCoins
from hlingest.client._events import FillStream, TradeStream
from hlingest.client._failover import PATIENCE_S, Failover
from hlingest.client._streams import BookStream
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1 import orderbook_pb2_grpc as services
from tests.support.events import Collector, places, trades_in
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, STATUSES, Node

USER = "0x" + "ab" * 20
LOST = grpc.aio.AioRpcError(grpc.StatusCode.UNAVAILABLE, None, None, "lost")
TOO_OLD = grpc.aio.AioRpcError(grpc.StatusCode.OUT_OF_RANGE, None, None, "too old")


def time_of(height):
    return height * 10**8


def cursor_at(height, *, plain=False):
    return f"f{'00' if plain else height}.end@{time_of(height)}"


def has(address, first=1, last=200, gaps=(), coins=(), *, stale=False, plain=False, **whose):
    """The report of a daemon with those heights of the fills."""
    held = pb.StreamCoverage(
        stream="fills", first_time_ns=time_of(first), last_time_ns=time_of(last), stale=stale
    )
    if not plain:
        held.first_height, held.last_height = first, last
    for start, end in gaps:
        gap = held.gaps.add(
            after_time_ns=time_of(start - 1), before_time_ns=time_of(end + 1), **whose
        )
        if not plain:
            gap.first_height, gap.last_height = start, end
    return DaemonReport(
        address, pb.GetCoverageResponse(coins=coins, streams=[held], ready=not stale)
    )


def down(address):
    return DaemonReport(address, failure=f"no answer from {address}", is_down=True)


def earlier_release(address, height=200, coins=()):
    status = pb.GetStatusResponse(height=height, ready=True)
    return DaemonReport(address, status=status, markets=[pb.Market(coin=coin) for coin in coins])


def gap_error(first, last):
    return GapError(pb.Gap(first_height=first, last_height=last, cursor=f"f{last}.end@0"))


class Loop:
    """One subscription's decisions, on a clock that moves only by its pauses."""

    def __init__(self, stream=None, addresses="ab"):
        self.now = 0.0
        self.stream = stream or TradeStream(["BTC"], cursor_at(100))
        self.failover = Failover(list(addresses), self.stream, KnownCoins(), lambda: self.now)

    def receive(self, cursor=""):
        if cursor:
            list(self.stream.on_message(pb.SubscribeTradesResponse(cursor=cursor)))
        self.failover.on_message()

    def choose(self, *reports, for_s=60):
        """Returns the address that is chosen, or None if it is still waiting after that long."""
        until = self.now + for_s
        while self.failover.needs_survey:
            if self.now > until:
                return None
            self.failover.choose(reports)
            if self.failover.needs_survey:
                self.now += self.failover.next_pause_s()
        return self.failover.address

    def after(self, error, *reports, **options):
        self.now += self.failover.on_end(error)
        return self.choose(*reports, **options)


@pytest.mark.parametrize(
    ("peer", "waits"),
    [
        (down("b"), True),
        (has("b", last=110, stale=True), True),
        (earlier_release("b", height=100), True),
        (has("b", first=150), False),
        (has("b", gaps=[(105, 130)]), False),
        (has("b", coins=["ETH"]), False),
    ],
    ids=["down", "behind", "earlier and behind", "pruned", "same gap", "other coins"],
)
def test_a_gap_that_no_peer_can_fill_is_raised_in_bounded_time(peer, waits):
    loop, error = Loop(), gap_error(111, 119)
    with pytest.raises(GapError) as caught:
        loop.after(error, has("a", gaps=[(111, 119)]), peer)
    assert caught.value is error
    assert loop.now == pytest.approx(PATIENCE_S * waits)


@pytest.mark.parametrize(
    "peer",
    [
        has("b", last=111, stale=True),
        has("b", first=111),
        has("b", gaps=[(103, 110), (120, 125)]),
        has("b", gaps=[(111, 119)], coin="ETH"),
    ],
    ids=["stale beyond it", "begins at it", "gaps elsewhere", "another coin's gap"],
)
def test_a_peer_needs_only_what_follows_the_start_of_the_gap(peer):
    loop = Loop()
    assert loop.after(gap_error(111, 119), has("a", gaps=[(111, 119)]), peer) == "b"
    assert loop.stream.request().after == "f110.end@0"


def test_a_peer_that_catches_up_in_time_is_used():
    loop, gapped = Loop(), has("a", gaps=[(111, 119)])
    assert loop.after(gap_error(111, 119), gapped, has("b", last=105), for_s=1) is None
    assert loop.choose(gapped, has("b")) == "b"


@pytest.mark.parametrize("peer", [has("b", gaps=[(108, 114)]), has("b", first=115)])
def test_the_gap_that_is_raised_is_what_all_lack(peer):
    with pytest.raises(GapError) as caught:
        Loop().after(gap_error(111, 119), has("a", gaps=[(111, 119)]), peer)
    error = caught.value
    assert (error.first_height, error.last_height, error.cursor) == (111, 114, "f114.end@0")


def test_plain_files_are_judged_by_time():
    def after_gap(**peer):
        loop = Loop(TradeStream(["BTC"], cursor_at(100, plain=True)))
        error = GapError(pb.Gap(cursor=cursor_at(120, plain=True)))
        loop.after(error, has("a", gaps=[(111, 119)], plain=True), has("b", plain=True, **peer))
        return loop.stream.request().after

    assert after_gap(gaps=[(103, 105)]) == cursor_at(110, plain=True)
    for peer in ({"gaps": [(111, 119)]}, {"last": 110}, {"first": 115}):
        with pytest.raises(GapError):
            after_gap(**peer)


@pytest.mark.parametrize("error", [gap_error(111, 119), TOO_OLD], ids=["gap", "refusal"])
def test_daemons_that_promise_more_than_they_give_are_not_tried_for_ever(error):
    loop, tried = Loop(addresses="abc"), set()
    with pytest.raises(ClientError):
        while loop.now < 2 * PATIENCE_S:
            tried.add(loop.after(error, *map(earlier_release, "abc")))
            loop.receive()
    assert tried >= {"b", "c"}


def test_progress_wipes_out_an_error():
    loop = Loop()
    assert loop.after(TOO_OLD, has("a", first=150), has("b")) == "b"
    loop.receive(cursor_at(160))
    assert loop.after(LOST, down("a"), down("b"), for_s=600) is None
    assert loop.choose(has("a", first=150), down("b")) == "a"


def test_a_stale_daemon_is_left_once_it_has_sent_all_that_it_has():
    loop, reports = Loop(), [has("a", last=110, stale=True), has("b", gaps=[(111, 119)])]
    loop.receive()
    assert not loop.failover.move_if_better(reports)
    loop.receive(cursor_at(110))
    assert not loop.failover.move_if_better([reports[0], has("b", last=110)])
    assert loop.failover.move_if_better(reports)
    with pytest.raises(GapError):
        loop.after(gap_error(111, 119), *reports)


def test_an_earlier_release_whose_fills_have_stalled_is_not_waited_on_for_ever():
    loop, reports = Loop(), [has("a", gaps=[(101, 119)]), earlier_release("b")]
    assert loop.after(gap_error(101, 119), *reports) == "b"
    loop.receive(cursor_at(100))
    assert not loop.failover.move_if_better(reports)
    loop.now += PATIENCE_S
    with pytest.raises(GapError):
        loop.failover.move_if_better(reports)


@pytest.mark.parametrize(
    "stream", [FillStream([USER], None), TradeStream([], None), BookStream([], early=False)]
)
@pytest.mark.parametrize(
    "wide", [has("b"), has("b", coins=["BTC", "ETH"]), earlier_release("b", coins=["BTC", "ETH"])]
)
def test_a_daemon_with_fewer_coins_is_never_used(stream, wide):
    loop, narrow = Loop(stream), has("a", coins=["BTC"])
    assert loop.choose(narrow, wide) == "b"
    loop.receive()
    assert not loop.failover.move_if_better([narrow, down("b")])
    assert loop.after(LOST, narrow, down("b"), for_s=1) is None
    assert loop.choose(narrow, wide) == "b"
    with pytest.raises(ClientError, match="a lacks coins"):
        loop.after(LOST, narrow, down("b"))


def test_daemons_with_the_same_filter_stand_in_for_each_other():
    loop = Loop(FillStream([USER], None))
    assert loop.choose(has("a", coins=["BTC"]), has("b", coins=["BTC"])) == "a"
    assert loop.after(LOST, down("a"), has("b", coins=["BTC"])) == "b"


def test_nobody_there_at_first_is_an_error():
    with pytest.raises(ClientError, match="no answer"):
        Loop(FillStream([USER], None)).choose(down("a"), down("b"))


def test_a_single_daemon_is_never_surveyed():
    loop = Loop(FillStream([USER], None), addresses="a")
    assert loop.choose() == "a"
    loop.receive()
    assert loop.after(LOST) == "a"
    with pytest.raises(ClientError, match="too old"):
        loop.after(TOO_OLD)


def test_a_server_without_coverage_takes_over():
    class EarlierRelease(services.OrderbookServiceServicer):
        def GetCoverage(self, request, context):
            context.abort(grpc.StatusCode.UNIMPLEMENTED, "no such method")

        def GetStatus(self, request, context):
            return pb.GetStatusResponse(ready=True, height=200)

        def GetMarkets(self, request, context):
            return pb.GetMarketsResponse()

        def SubscribeTrades(self, request, context):
            calls.append(request.after)
            if len(calls) == 1:
                context.abort(grpc.StatusCode.OUT_OF_RANGE, "too old")
            yield pb.SubscribeTradesResponse(trades=[{"tid": 7, "px": "1.0", "sz": "1.0"}])

    calls, server = [], grpc.server(ThreadPoolExecutor(2))
    services.add_OrderbookServiceServicer_to_server(EarlierRelease(), server)
    addresses = [f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}" for _ in range(2)]
    server.start()
    trades = Client(addresses).trades(after=cursor_at(100))
    try:
        assert next(trades).tid == 7 and calls == [cursor_at(100)] * 2
    finally:
        trades.close()
        server.stop(0)


def test_all_trades_are_not_taken_from_a_daemon_with_one_coin(node, serve):
    narrow, wide = serve(allowed_coins="BTC"), serve()
    start = f"f{node.sim.height}.end@0"
    expected = trades_in(node.write(node.make(60)))
    trades = Collector(Client([narrow.address, wide.address]).trades(after=start))
    assert places(trades.wait_for(len(expected))) == expected
    wide.kill()
    node.advance(60)
    assert isinstance(wait_for(lambda: trades.error), ClientError)
    assert places(trades.items) == expected


def test_a_gap_beyond_a_stopped_daemon_is_raised(tmp_path, start_daemon):
    stopped, gapped = nodes = [Node(tmp_path / name) for name in "ab"]
    for node in nodes:
        start = f"f{node.advance()}.end@0"
        before = node.write(node.make(30))
    lacking = gapped.write(gapped.make(5), [STATUSES, DIFFS])
    gapped.advance(5)
    daemons = [start_daemon(*node.flags, heartbeat_s=0.1, stale_after_s=1) for node in nodes]
    for node, daemon in zip((stopped, gapped), daemons, strict=True):
        daemon.wait_for_height(node.sim.height)
    trades = []

    async def follow():
        async for trade in AsyncClient([each.address for each in daemons]).trades(after=start):
            trades.append(trade)

    with pytest.raises(GapError) as caught:
        asyncio.run(asyncio.wait_for(follow(), 60))
    assert places(trades) == trades_in(before)
    error = caught.value
    assert (error.first_height, error.last_height) == (lacking[0].height, lacking[-1].height)


def test_a_gap_behind_the_cursor_is_raised_though_a_peer_has_what_follows():
    with pytest.raises(GapError):
        Loop().after(gap_error(98, 101), has("a", gaps=[(98, 101)]), has("b"))
