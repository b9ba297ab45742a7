"""Stops and takers as mainnet has them."""

import json

import pytest
import requests

from hlingest.sim import NodeWriter, SimBlock
from hlingest.v1 import orderbook_pb2 as pb
from tests.support import lines
from tests.support.lines import order, status, stop
from tests.support.mirror import listen
from tests.support.process import hlingest, replay_json, wait_for

BOOK = (order(1, "B", "99.0", "5.0"), order(2, "A", "101.0", "5.0"))
LOSS, PROFIT = stop(30, "90.0"), stop(30, "120.0", orderType="Take Profit Market")
PARENT = order(30, px="98.0", children=[LOSS, PROFIT])


def trailing(trigger_px):
    condition = {"triggerCondition": f"Activation immediate, retracement 8, best {trigger_px}"}
    return stop(10, trigger_px, px=trigger_px, orderType="Trailing Stop Market") | condition


@pytest.fixture
def write(tmp_path):
    (tmp_path / "opening.json").write_bytes(lines.snapshot(1, *BOOK))
    heights = iter(range(2, 100))

    def write(statuses=(), diffs=()):
        height = next(heights)
        events = ([lines.compact(each) for each in some] for some in (statuses, diffs, ()))
        writer.write(SimBlock(height, (1778002754 + height) * 10**9, *events))
        return height

    with NodeWriter(tmp_path / "data", "by_block") as writer:
        write()
        yield write


@pytest.fixture
def start(tmp_path, start_daemon):
    flags = ["--data-dir", tmp_path / "data", "--snapshot", tmp_path / "opening.json"]

    def start():
        daemon = start_daemon(*flags, "--state-dir", tmp_path / "state", heartbeat_s=0.2)
        daemon.wait_for_status(lambda status: status.caught_up)
        return daemon

    return start


def rated(daemon):
    return {
        each.stop.oid: each for each in daemon.stub.GetStopOrders(pb.GetStopOrdersRequest()).stops
    }


def children(daemon, oid=30):
    asked = {"type": "frontendOpenOrders", "user": lines.USER}
    orders = requests.post(f"http://{daemon.listening['http']}/info", json=asked).json()
    [parent] = [each for each in orders if each["oid"] == oid]
    return [(child["oid"], child["triggerPx"]) for child in parent["children"]]


def chart(daemon):
    return json.loads(daemon.get("/page/chart?coin=BTC&span=5000")[1])


@pytest.mark.both_engines
def test_children_wait_for_their_parent_under_their_own_oids(write, start):
    twin = write([status("open", LOSS | {"oid": 20})])
    family = [
        ("open", PARENT),
        ("tickRejected", LOSS | {"oid": 31}),
        ("open", PROFIT | {"oid": 32}),
    ]
    daemon = start()
    daemon.wait_for_height(twin)
    daemon.wait_for_height(write([status(*each) for each in family], [lines.new(30, px="98.0")]))
    for _ in ("live", "from a checkpoint"):
        assert children(daemon) == [(32, "120.0")]
        child, other = rated(daemon)[32], rated(daemon)[20]
        assert (child.stop.waiting, child.stop.parent_oid, other.stop.waiting) == (True, 30, False)
        assert not any(map(child.HasField, ("notional", "distance_bps", "slippage_bps", "risk")))
        assert (chart(daemon)["waiting"], len(chart(daemon)["stops"])) == (1, 1)
        assert daemon.stop() == 0
        daemon = start()

    listener = listen(daemon, "SubscribeStopOrders")
    filled = [lines.update(30, "1.0", "0.0", px="98.0"), lines.remove(30, px="98.0")]
    write([status("filled", PARENT | {"sz": "0.0"})], filled)
    update = wait_for(lambda: listener.items("updates")[1:])[0]
    assert [(each.added, each.stop.oid, each.stop.waiting) for each in update.changes] == [
        (False, 32, False),
        (True, 32, False),
    ]
    assert rated(daemon)[32].distance_bps == 2000


@pytest.mark.both_engines
def test_a_family_follows_a_modify_of_each_member(tmp_path, write, start):
    def changes(listener):
        updates = wait_for(lambda: listener.items("updates")[1:])
        return [
            (each.added, each.stop.oid, each.cause, each.stop.parent_oid if each.added else None)
            for each in updates[0].changes
        ]

    def modify(old, new, diffs=()):
        """Returns what a subscriber is told."""
        listener = listen(daemon, "SubscribeStopOrders")
        daemon.wait_for_height(write([status("open", new), status("canceled", old)], diffs))
        return changes(listener)

    def check(parent, *expected):
        """The family is so, live and from a checkpoint."""
        nonlocal daemon
        for is_live in (True, False):
            assert children(daemon, parent) == list(expected)
            waiting = {oid: each.stop.parent_oid for oid, each in rated(daemon).items()}
            assert waiting == {oid: parent for oid, _ in expected}
            if is_live:
                assert daemon.stop() == 0
                daemon = start()

    loss, profit = LOSS | {"oid": 31}, PROFIT | {"oid": 32}
    write([status("open", each) for each in (PARENT, loss, profit)], [lines.new(30, px="98.0")])
    daemon = start()
    (tmp_path / "opening.json").write_bytes(lines.snapshot(1))  # only a checkpoint has the book

    successor = order(40, px="97.0")
    assert modify(PARENT, successor, [lines.new(40, px="97.0"), lines.remove(30, px="98.0")]) == [
        (False, 31, "parentModified", None),
        (True, 31, "parentModified", 40),
        (False, 32, "parentModified", None),
        (True, 32, "parentModified", 40),
    ]
    check(40, (31, "90.0"), (32, "120.0"))

    assert modify(loss, stop(41, "91.0")) == [(True, 41, "open", 40), (False, 31, "canceled", None)]
    assert modify(profit, profit | {"oid": 42, "triggerPx": "121.0"})[0] == (True, 42, "open", 40)
    check(40, (41, "91.0"), (42, "121.0"))

    listener = listen(daemon, "SubscribeStopOrders")
    filled = [lines.update(40, "1.0", "0.0", px="97.0"), lines.remove(40, px="97.0")]
    write([status("filled", successor | {"sz": "0.0"})], filled)
    assert changes(listener)[1::2] == [(True, oid, "parentFilled", 0) for oid in (41, 42)]
    assert daemon.stub.GetOrder(pb.GetOrderRequest(coin="BTC", oid=1)).quality == pb.QUALITY_EXACT


def test_a_cancelled_child_leaves_its_parents_list(write, start):
    family = [PARENT, LOSS | {"oid": 31}, PROFIT | {"oid": 32}]
    write([status("open", each) for each in family], [lines.new(30, px="98.0")])
    daemon = start()
    daemon.wait_for_height(write([status("canceled", family[1])]))
    assert children(daemon) == [(32, "120.0")]


def test_a_trailing_stop_has_no_trigger_to_rate_draw_or_compare(tmp_path, write, start):
    height = write([status("open", trailing("84.0"))])
    daemon = start()
    found = rated(daemon)[10]
    assert found.stop.trailing and not found.stop.HasField("trigger_px")
    assert not any(map(found.HasField, ("notional", "distance_bps", "risk")))
    assert (chart(daemon)["trailing"], chart(daemon)["stops"]) == (1, [])
    (tmp_path / "closing.json").write_bytes(lines.snapshot(height, *BOOK, trailing("92.0")))
    flags = ["--snapshot", tmp_path / "opening.json", "--verify", tmp_path / "closing.json"]
    assert replay_json(tmp_path / "data", *flags)["differences"] == 0


def test_without_trigger_orders_the_stops_are_unknown(tmp_path, write, start):
    (tmp_path / "opening.json").write_bytes(lines.compact([1, [["BTC", [[BOOK[0]], [BOOK[1]]]]]]))
    for _ in ("from the snapshot", "from a checkpoint"):
        daemon = start()
        assert daemon.status().stops_unknown
        assert daemon.stub.GetStopOrders(pb.GetStopOrdersRequest()).stops_unknown
        assert daemon.stub.GetMarkets(pb.GetMarketsRequest()).markets[0].stops_unknown
        assert daemon.stop() == 0
    flags = ["--snapshot", tmp_path / "opening.json", "--dump", tmp_path / "dump.json"]
    assert ["stops", "unknown"] in map(
        str.split, hlingest("replay", tmp_path / "data", *flags).stdout.splitlines()
    )
    assert replay_json(tmp_path / "data", "--snapshot", tmp_path / "dump.json")["stops_unknown"]


def test_takers_without_an_open_or_without_an_ending(write, start):
    listener = listen(start(), "SubscribeTakerOrders")
    closed = order(40, "A", "96.0", "0.0", origSz="2.0", orderType="Vault Close", tif="Ioc")
    statuses = [status("filled", closed), status("open", order(41, "A", "99.0", "9.0", tif="Ioc"))]
    write(statuses, [lines.update(1, "5.0", "3.0"), lines.update(1, "3.0", "0.0")])
    wait_for(lambda: listener.items("orders"))
    assert [
        (e.order.oid, e.order.sz, e.outcome, e.filled_sz) for e in listener.items("orders")
    ] == [
        (40, "2.0", "filled", "2.0"),
        (41, "9.0", "partiallyFilled", ""),
    ]
