"""Events from a place in the past, from memory and from the files."""

import json
import socket
from itertools import takewhile

import grpc
import pytest

from hlingest.v1 import orderbook_pb2 as pb
from tests.support.events import busiest_users, fills_in, places, statuses_in, trades_in
from tests.support.mirror import Listener, Mirror, listen
from tests.support.process import wait_for
from tests.support.simulated import (
    COMPRESSORS,
    DIFFS,
    FILLS,
    HOUR_NS,
    STATUSES,
    STREAMS,
    Node,
    compress,
)

WITH_HEIGHTS = ["by_block", "streaming"]


def trades_from(daemon, **request):
    return Listener(daemon.stub.SubscribeTrades(pb.SubscribeTradesRequest(**request)))


def collected(listener, field, count):
    wait_for(lambda: len(listener.items(field)) >= count or listener.error)
    assert not listener.error, listener.error
    return listener.items(field)


def assert_trades(listener, expected):
    assert expected and places(collected(listener, "trades", len(expected))) == expected


def started(start_daemon, node, **settings):
    daemon = start_daemon(*node.flags, **{"heartbeat_s": 0.1, "stale_after_s": 100} | settings)
    daemon.wait_for_status(lambda status: status.layout and status.caught_up)
    return daemon


def past_the_fills(daemon, blocks):
    """Returns the daemon once it has read beyond these, so that only a replay can give them."""
    count = sum(len(block.fills) for block in blocks)
    daemon.wait_for_status(lambda status: status.counters["fills"] > count)
    return daemon


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
@pytest.mark.both_engines
def test_from_a_height_through_compressed_hours_into_the_present(tmp_path, start_daemon, layout):
    node, blocks = Node(tmp_path, layout), []
    for suffix in COMPRESSORS:
        blocks += node.write(node.make(40))
        for stream in STREAMS:
            compress(node.path(stream), suffix)
        node.next_hour()
    blocks += node.write(node.make(40))
    daemon, users = started(start_daemon, node), busiest_users(blocks, 5)
    trades = trades_from(daemon, from_height=blocks[20].height)
    accounts = listen(daemon, "SubscribeAccounts", users=users, from_height=blocks[20].height)
    blocks += node.write(node.make(40))
    node.write(node.make(), [STATUSES, DIFFS] if layout == "streaming" else [DIFFS])
    assert_trades(trades, trades_in(blocks[20:]))
    fills, statuses = fills_in(blocks[20:], users), statuses_in(blocks[20:], users)

    def of_kind(kind):
        return [each for each in accounts.items("events") if each.HasField(kind)]

    wait_for(lambda: len(of_kind("fill")) >= len(fills) and len(of_kind("status")) >= len(statuses))
    assert [(e.height, e.index, e.fill.oid, e.fill.tid) for e in of_kind("fill")] == fills
    assert [
        (e.height, e.index, e.status.order.oid or e.status.stop.oid, e.status.status)
        for e in of_kind("status")
    ] == statuses
    assert not trades.items("gaps") + accounts.items("gaps")


@pytest.mark.parametrize("call", ["SubscribeTrades", "SubscribeTakerOrders"])
@pytest.mark.both_engines
def test_a_cursor_holds_on_another_node_with_another_layout_and_fewer_coins(
    tmp_path, start_daemon, call
):
    field = "trades" if call == "SubscribeTrades" else "orders"
    one, other = Node(tmp_path / "a"), Node(tmp_path / "b", "streaming")
    blocks = one.make(150)
    first = start_daemon(*one.flags, heartbeat_s=0.1)
    live = listen(first, call, coins=["ETH"])
    one.write(blocks)
    other.write(other.make(150) + other.make())
    wait_for(lambda: f"{blocks[-1].height}.end" in live.messages[-1].cursor)
    sent = live.items(field)
    second = started(start_daemon, other, allowed_coins="ETH")
    for at in (0, len(sent) // 2, len(sent) - 2):
        resumed = listen(second, call, coins=["ETH"], after=sent[at].cursor)
        assert collected(resumed, field, len(sent) - at - 1)[: len(sent) - at - 1] == sent[at + 1 :]


def test_a_time_to_begin_at_and_a_quiet_streams_heartbeat(node, daemon):
    blocks = node.write(node.make(100))
    assert_trades(
        trades_from(daemon, from_time_ms=blocks[50].time_ns // 10**6), trades_in(blocks[50:])
    )
    quiet = listen(daemon, "SubscribeTrades", coins=["UNLISTED"])
    cursor = wait_for(lambda: quiet.messages[-1].heartbeat.cursor)
    later = node.write(node.make(60))
    assert_trades(trades_from(daemon, after=cursor), trades_in(later))


def test_a_cursor_ahead_waits(node, daemon):
    blocks = node.make(120)
    listener = trades_from(daemon, from_height=blocks[60].height).subscribed()
    node.write(blocks)
    assert_trades(listener, trades_in(blocks[60:]))


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_cursor_older_than_the_files_is_told_the_oldest(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    gone, kept = node.make(30), node.write(node.make(60))
    daemon = started(start_daemon, node)
    listener = trades_from(daemon, from_height=gone[5].height)
    wait_for(lambda: listener.error)
    assert listener.error.code() is grpc.StatusCode.OUT_OF_RANGE
    oldest = next(each for each in kept if layout == "by_block" or each.statuses or each.fills)
    assert f"the oldest is height {oldest.height}" in listener.error.details()
    assert_trades(trades_from(daemon, from_height=oldest.height), trades_in(kept))


@pytest.mark.parametrize("cursor", ["7", "f1.2", "s1.end@5", "f1.2@3,f", "f\u0661.2@3"])
def test_what_is_no_cursor_of_this_stream_is_refused(daemon, cursor):
    listener = trades_from(daemon, after=cursor)
    assert wait_for(lambda: listener.error).code() is grpc.StatusCode.INVALID_ARGUMENT


def test_heights_that_the_fills_lack_are_told_live_and_in_a_replay(node, daemon):
    live = listen(daemon, "SubscribeTrades")
    before, lacking, after = node.write(node.make(40)), node.make(5), node.make(40)
    node.write(lacking, [STATUSES, DIFFS])
    node.write(after)
    expected = trades_in(before + after)
    assert_trades(live, expected)
    assert any(str(lacking[0].height) in error.cause for error in daemon.status().errors)
    assert 'hlingest_errors_total{kind="gap"} 1' in daemon.get("/metrics")[1]
    replay = trades_from(daemon, from_height=before[0].height)
    assert_trades(replay, expected)
    for listener in (live, replay):
        [gap] = listener.items("gaps")
        assert (gap.first_height, gap.last_height) == (lacking[0].height, lacking[-1].height)
    resumed = trades_from(daemon, after=gap.cursor)
    assert_trades(resumed, trades_in(after))
    assert not resumed.items("gaps")


def test_an_hour_that_streaming_fills_lack_is_a_gap(tmp_path, start_daemon):
    node = Node(tmp_path, "streaming")
    before = node.write(node.make(40))
    node.next_hour()
    node.write(node.make(40), [STATUSES, DIFFS])
    node.next_hour()
    after = node.write(node.make(40))
    daemon = past_the_fills(started(start_daemon, node), before)
    replay = trades_from(daemon, from_height=before[0].height)
    assert_trades(replay, trades_in(before + after))
    assert len(replay.items("gaps")) == 1


def test_an_hour_that_streaming_fills_lack_is_a_gap_for_one_who_is_in_step(tmp_path, start_daemon):
    node = Node(tmp_path, "streaming")
    before = node.write(node.make(40))
    daemon = past_the_fills(started(start_daemon, node), before[:20])
    listener = trades_from(daemon, from_height=before[0].height)
    assert_trades(listener, trades_in(before))
    node.next_hour()
    node.write(node.make(40), [STATUSES, DIFFS])
    node.next_hour()
    after = node.write(node.make(40))
    assert_trades(listener, trades_in(before + after))
    assert len(listener.items("gaps")) == 1


def test_the_plain_layout_goes_by_time(tmp_path, start_daemon):
    node = Node(tmp_path, "plain")
    blocks = node.write(node.make(150))
    daemon = started(start_daemon, node)
    tids = [tid for *_, tid in trades_in(blocks[30:])]
    listener = trades_from(daemon, from_time_ms=blocks[30].time_ns // 10**6)
    sent = collected(listener, "trades", len(tids))
    assert [each.tid for each in sent] == tids
    assert (
        collected(trades_from(daemon, after=sent[9].cursor), "trades", len(tids) - 10) == sent[10:]
    )
    refused = trades_from(daemon, from_height=blocks[30].height)
    assert "begin at a time" in wait_for(lambda: refused.error).details()


def test_replays_take_turns_and_one_that_does_not_read_keeps_nobody_waiting(node, serve):
    blocks = node.write(node.make(400))
    daemon = serve(max_replays=1, subscriber_buffer_bytes=20_000)
    channel = grpc.insecure_channel(daemon.address, [("grpc.http2.bdp_probe", 0)])
    request = pb.SubscribeTakerOrdersRequest(from_height=blocks[0].height)
    stuck = type(daemon.stub)(channel).SubscribeTakerOrders(request)
    next(stuck)
    for listener in [trades_from(daemon, from_height=blocks[0].height) for _ in range(3)]:
        assert_trades(listener, trades_in(blocks))
    assert any(order.height > blocks[-9].height for each in stuck for order in each.orders)
    channel.close()


@pytest.mark.parametrize("layout", ["by_block", "streaming", "plain"])
def test_after_a_crash_nothing_old_goes_out_as_live(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    node.advance(5)
    flags = (*node.flags, "--state-dir", tmp_path / "state")
    first = start_daemon(*flags)
    first.wait_for_status(lambda status: status.layout and status.caught_up)
    first.stop()
    old = node.write(node.make(600))
    daemon = start_daemon(*flags, heartbeat_s=0.1)
    trades, bbo = listen(daemon, "SubscribeTrades"), listen(daemon, "SubscribeBbo", coins=["BTC"])
    daemon.wait_for_status(lambda status: status.caught_up)
    new = trades_in(node.write(node.make(50)))
    sent = collected(trades, "trades", len(new))
    assert [each.tid for each in sent] == [tid for *_, tid in new]
    assert min(each.block_time_ns for each in bbo.items("updates")) >= old[-4].time_ns


def test_a_resumed_coin_without_a_book_gets_an_empty_snapshot(daemon):
    mirror = Mirror(daemon, resume={"epoch": 1, "sequences": {"GONE": 5}})
    wait_for(lambda: mirror.has("GONE"))
    assert mirror.books["GONE"].last.reset and not mirror.books["GONE"].listing()


def test_sequences_of_an_earlier_epoch_never_match(node, serve):
    first = Mirror(serve(), coins=["BTC"])
    height = node.advance(5)
    wait_for(lambda: first.has("BTC", height - 4))
    daemon = serve()
    second = Mirror(daemon, coins=["BTC"])
    wait_for(lambda: second.has("BTC"))
    node.advance(30)
    mixed = {
        "epoch": second.messages[-1].epoch,
        "sequences": {"BTC": first.books["BTC"].last.sequence},
    }
    third = Mirror(daemon, coins=["BTC"], resume=mixed)
    wait_for(lambda: third.has("BTC"))
    assert third.resets == 1


def test_a_hung_info_server_does_not_silence_an_account(node, serve):
    [user] = busiest_users(node.write(node.make(50)), 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        daemon = serve("--info-url", f"http://127.0.0.1:{silent.getsockname()[1]}")
        listener = listen(daemon, "SubscribeAccounts", users=[user])
        last = wait_for(lambda: [e for e in listener.items("events") if not e.snapshot.more])[0]
    assert "no answer" in last.snapshot.holdings_note
    assert sum(each.HasField("heartbeat") for each in listener.messages) > 5


def test_only_opposite_legs_of_one_price_and_size_make_a_trade(node, daemon):
    listener = listen(daemon, "SubscribeTrades")
    blocks = node.make(60)
    block = next(each for each in blocks if trades_in([each]))
    user, model = next(each for each in map(json.loads, block.fills) if each[1]["tid"])

    def leg(tid, side, oid, **fields):
        terms = {"tid": tid, "side": side, "oid": oid, "crossed": side == "B"} | fields
        return json.dumps([user, model | terms]).encode()

    block.fills[:] = [
        *(leg(1, "B", 1), leg(1, "B", 2)),
        *(leg(2, "B", 1), leg(2, "A", 2, px="1.5")),
        *(leg(3, "B", 1), leg(3, "A", 2, sz="12345.0")),
        *(leg(4, "B", 1, sz="0.0"), leg(4, "A", 2, sz="0.0")),
        *(leg(5, "B", 1), leg(5, "B", 1), leg(5, "A", 2), leg(5, "A", 2)),
    ]
    account = listen(daemon, "SubscribeAccounts", users=[user], only="ONLY_FILLS")
    node.write(blocks)
    wait_for(lambda: f"{blocks[-1].height}.end" in listener.messages[-1].cursor)
    assert [each.tid for each in listener.items("trades") if each.height == block.height] == [5]
    fills = [each.fill.tid for each in collected(account, "events", 10)]
    assert fills[:10] == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]


def test_a_gap_never_shares_a_response_with_earlier_events(node, serve):
    before = node.write(node.make(60))
    node.write(node.make(3), [STATUSES, DIFFS])
    node.write(node.make(60))
    replay = trades_from(serve(flush_interval_ms=300), from_height=before[0].height)
    wait_for(lambda: replay.items("gaps"))
    earlier = takewhile(lambda message: not message.gaps, replay.messages)
    assert places(trade for each in earlier for trade in each.trades) == trades_in(before)


@pytest.mark.parametrize("silence", ["lull", "jump", "stall"])
def test_streaming_statuses_tell_a_jump_or_a_stall_from_a_lull(tmp_path, start_daemon, silence):
    node = Node(tmp_path, "streaming")
    before = node.write(node.make(30))
    daemon = started(start_daemon, node)
    live = listen(daemon, "SubscribeTrades")
    silent = node.make(200)
    for block in silent if silence == "lull" else ():
        block.statuses[:] = [each.replace(b'"filled"', b'"canceled"') for each in block.statuses]
    node.write([] if silence == "jump" else silent, [STATUSES, DIFFS])
    after = node.write(node.make(30))
    assert_trades(live, trades_in(after))
    replay = trades_from(daemon, from_height=before[0].height)
    assert_trades(replay, trades_in(before + after))
    for listener in (live, replay):
        covers = [
            gap.first_height <= silent[0].height and gap.last_height >= silent[-1].height
            for gap in listener.items("gaps")
        ]
        assert covers == [True] * (silence != "lull")


def test_an_account_that_waits_for_its_snapshot_misses_no_fill_and_has_no_cursor(node, serve):
    users = busiest_users(node.write(node.make(50)), 2)
    daemon = serve(breaker_cooldown_s=100)
    node.append(DIFFS, b"garbage\n" * 5000)
    daemon.wait_for_status(lambda status: status.breaker == pb.BREAKER_STATE_OPEN)
    listener = listen(daemon, "SubscribeAccounts", users=users)
    expected = fills_in(node.write(node.make(50)), users)
    sent = collected(listener, "events", len(expected))
    assert [(e.height, e.index, e.fill.oid, e.fill.tid) for e in sent] == expected
    assert not any(each.cursor for each in listener.messages)


@pytest.mark.parametrize("fault", ["an unreadable fill", "a missing hour"])
def test_a_replay_of_plain_fills_tells_what_it_lacks(tmp_path, start_daemon, fault):
    node = Node(tmp_path, "plain")
    blocks = node.write(node.make(40))
    node.next_hour()
    if fault == "a missing hour":
        node.write(node.make(40), [STATUSES, DIFFS])
    else:
        node.append(FILLS, b'["0x1",{"coin":"BTC"}]\n')
        blocks += node.write(node.make(20))
    node.next_hour()
    before, blocks = blocks, blocks + node.write(node.make(40))
    daemon = past_the_fills(started(start_daemon, node), before)
    replay = trades_from(daemon, from_time_ms=blocks[5].time_ns // 10**6)
    collected(replay, "trades", len(trades_in(blocks[5:])))
    assert len(replay.items("gaps")) == 1


@pytest.mark.parametrize("days", [-90, 90])
@pytest.mark.parametrize("index", ["end", "0"])
def test_a_cursor_of_another_chain_is_refused(node, serve, days, index):
    blocks = node.write(node.make(60))
    daemon = serve()
    for block in (blocks[20], blocks[-1]):
        time_ns = block.time_ns + days * 24 * HOUR_NS
        listener = trades_from(daemon, after=f"f{block.height}.{index}@{time_ns}")
        assert "another chain" in wait_for(lambda each=listener: each.error).details()
        assert not listener.items("trades")


def test_before_the_first_streaming_fill_there_is_a_cursor(tmp_path, start_daemon):
    node = Node(tmp_path, "streaming")
    node.write(node.make(10), [STATUSES, DIFFS])
    node.append(FILLS, b"")
    first = started(start_daemon, node)
    quiet = listen(first, "SubscribeTrades")
    cursor = wait_for(lambda: quiet.messages[-1].cursor)
    first.kill()
    blocks = node.write(node.make(40))
    assert_trades(trades_from(started(start_daemon, node), after=cursor), trades_in(blocks))
