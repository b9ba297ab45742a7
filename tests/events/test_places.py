"""An event has one place, whichever daemon, filter or layout's files it is read through."""

import json

import pytest

from hlingest.node.cursor import REASON_KEY
from hlingest.v1 import orderbook_pb2 as pb
from tests.serve.test_cursors import assert_trades, collected, started, trades_from
from tests.support.events import places, trades_in
from tests.support.process import wait_for
from tests.support.simulated import STREAMS, Node


def coins_of_legs(block):
    return [json.loads(each)[1]["coin"] for each in block.fills]


@pytest.mark.parametrize("layout", ["plain", "streaming"])
def test_a_coin_filter_moves_no_event(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    block = node.make(40)[-1]
    legs = [each for earlier in node.make(60) for each in earlier.fills]
    time = {"time": block.time_ns // 10**6}
    block.fills[:] = [
        json.dumps([user, leg | time]).encode() for user, leg in map(json.loads, legs)
    ]
    expected = [(index, tid) for _, index, tid in trades_in([block])]
    coins = coins_of_legs(block)
    other = next(at for at, coin in enumerate(coins) if coin != "BTC")
    block.fills.insert(other + 1, block.fills[other])  # the node writes a line twice
    node.write([block])
    daemon = started(start_daemon, node, allowed_coins="BTC")
    of_btc = [(index, tid) for index, tid in expected if coins[index] == "BTC"]
    sent = collected(trades_from(daemon, from_time_ms=time["time"]), "trades", len(of_btc))
    assert [(each.index, each.tid) for each in sent] == of_btc and of_btc[-1][0] > other

    # An earlier release counted only the allowed coins where the files have no heights.
    index = of_btc[-2][0]
    counted = coins[: index + 1].count("BTC") - 1
    stored = [f"f0.{counted}@{time['time'] * 10**6}"] * (layout == "plain")
    for cursor in (sent[-2].cursor, *stored):
        assert collected(trades_from(daemon, after=cursor), "trades", 1)[0].tid == of_btc[-1][1]


@pytest.mark.parametrize("layouts", [("streaming", "by_block"), ("by_block", "streaming")])
def test_a_replay_reads_through_changes_of_layout(tmp_path, start_daemon, layouts):
    nodes, blocks = [Node(tmp_path, layout) for layout in layouts], []
    for node in (*nodes, nodes[0]):  # each restart writes the last blocks again
        blocks += node.write(blocks[-5:] + nodes[0].make(30))[5 * bool(blocks) :]
    replay = trades_from(started(start_daemon, nodes[0]), from_height=blocks[3].height)
    assert_trades(replay, trades_in(blocks[3:]))
    assert not replay.items("gaps")


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize("hours", [5, -2])
def test_a_replay_finds_the_blocks_of_a_misdated_hour(tmp_path, start_daemon, layout, hours):
    node, blocks = Node(tmp_path, layout), []
    for step in (0, hours, -hours):
        node.next_hour(step)
        blocks += node.write(node.make(25))
    replay = trades_from(started(start_daemon, node), from_height=blocks[3].height)
    expected = trades_in(blocks[3:])
    assert places(collected(replay, "trades", len(expected))) == expected
    assert not replay.items("gaps")


def test_a_daemon_says_which_coins_and_heights_it_has(node, start_daemon):
    pruned = [node.path(stream) for stream in STREAMS]
    node.next_hour()
    node.sim.write_snapshot(node.opening)
    first = node.write(node.make(10))[0].height
    lost = node.write(node.make(3), STREAMS[:2])
    last = node.advance(10)
    for path in pruned:
        path.unlink()
    daemon = started(start_daemon, node, allowed_coins="BTC,ETH")

    def coverage():
        answer = daemon.stub.GetCoverage(pb.GetCoverageRequest())
        return {each.last_height for each in answer.streams} == {last} and answer

    answer = wait_for(coverage)
    assert answer.coins == ["BTC", "ETH"]
    assert {
        each.stream: (each.first_height, [(gap.first_height, gap.last_height) for gap in each.gaps])
        for each in answer.streams
    } == {"statuses": (first, []), "fills": (first, [(lost[0].height, lost[-1].height)])}
    too_old = trades_from(daemon, from_height=first - 1)
    assert dict(wait_for(lambda: too_old.error).trailing_metadata())[REASON_KEY] == "too_old"
