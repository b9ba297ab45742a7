"""Candles, a user's fills, an order's status and TWAPs: whole, labelled, or refused."""

import json
from collections import defaultdict
from contextlib import closing
from decimal import Decimal

import pytest

from hlingest.node.times import format_time
from hlingest.sim import LAYOUTS
from hlingest.v1 import orderbook_pb2 as pb
from tests.serve.test_passing_on import ask
from tests.serve.test_public_api import Socket
from tests.support import lines
from tests.support.events import busiest_users
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, FILLS, STATUSES, Node, compress

MINUTE_MS = 60_000


def slowly(node, count, streams=None):
    """Blocks that are two seconds apart."""
    blocks = [node.sim.next_block(node.sim.time_ns + 2 * 10**9) for _ in range(count)]
    return node.write(blocks + node.make(), streams)


def legs_in(blocks):
    return [json.loads(each) for block in blocks for each in block.fills]


def candles_of(blocks, coin, interval, step_ms):
    groups = defaultdict(list)
    for _, leg in legs_in(blocks):
        if leg["coin"] == coin and leg["crossed"] and leg["tid"]:
            groups[leg["time"] // step_ms * step_ms].append(leg)
    return [
        {
            "t": start,
            "T": start + step_ms - 1,
            "s": coin,
            "i": interval,
            "o": legs[0]["px"],
            "c": legs[-1]["px"],
            "n": len(legs),
            "h": max((each["px"] for each in legs), key=Decimal),
            "l": min((each["px"] for each in legs), key=Decimal),
            "v": sum(Decimal(each["sz"]) for each in legs),
        }
        for start, legs in groups.items()
    ]


def with_volumes(candles):
    return [each | {"v": Decimal(each["v"])} for each in candles]


def candles(daemon, start_ms, interval="1m"):
    return ask(
        daemon,
        type="candleSnapshot",
        req={"coin": "BTC", "interval": interval, "startTime": start_ms},
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_history_comes_from_the_files_after_a_start(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    blocks = slowly(node, 100)
    compress(node.path(FILLS), ".zst")
    node.next_hour()
    blocks += slowly(node, 130)
    node.sim.write_snapshot(node.opening)
    blocks += node.write(node.make(5))
    daemon = start_daemon(*node.flags, stale_after_s=100, history_bytes=20_000)
    daemon.wait_for_log('"ready"')
    [user], start_ms = busiest_users(blocks, 1), blocks[0].time_ns // 10**6
    whole_ms = start_ms // MINUTE_MS * MINUTE_MS + MINUTE_MS
    expected = candles_of(blocks, "BTC", "1m", MINUTE_MS)
    wait_for(lambda: candles(daemon, whole_ms).ok)
    assert with_volumes(candles(daemon, whole_ms + 3 * MINUTE_MS).json()) == expected[4:]
    assert "X-Hlingest-Partial" not in candles(daemon, whole_ms).headers
    from_start = candles(daemon, start_ms, "15m")
    assert with_volumes(from_start.json()) == candles_of(blocks, "BTC", "15m", 15 * MINUTE_MS)
    assert from_start.headers["X-Hlingest-Partial"].startswith("since")

    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type="candle", coin="BTC", interval="3m")
        blocks += slowly(node, 70)
        last = candles_of(blocks, "BTC", "3m", 3 * MINUTE_MS)[-1]
        message = wait_for(lambda: with_volumes([(m := socket.receive())["data"]]) == [last] and m)
        assert "partial" not in message
    assert with_volumes(candles(daemon, start_ms).json()) == candles_of(
        blocks, "BTC", "1m", MINUTE_MS
    )

    fills = [leg for owner, leg in legs_in(blocks) if owner == user]
    assert ask(daemon, type="userFills", user=user).json() == fills[::-1]
    first, end = fills[3]["time"], fills[-5]["time"]
    within = [each for each in fills if first <= each["time"] <= end]
    by_time = {"type": "userFillsByTime", "user": user, "startTime": first, "endTime": end}
    assert ask(daemon, **by_time).json() == within
    merged = ask(daemon, **by_time, aggregateByTime=True).json()
    assert len(merged) == len({(each["time"], each["oid"]) for each in within}) < len(within)
    assert sum(Decimal(each["sz"]) for each in merged) == sum(
        Decimal(each["sz"]) for each in within
    )
    takers = [leg["tid"] for _, leg in legs_in(blocks) if leg["crossed"] and leg["coin"] == "BTC"]
    assert [each["tid"] for each in ask(daemon, type="recentTrades", coin="BTC").json()] == takers[
        :-11:-1
    ]
    for refused in (
        candles(daemon, start_ms - MINUTE_MS),
        ask(daemon, **by_time | {"startTime": 5}),
    ):
        assert refused.status_code == 422 and "reach back only to" in refused.text


def test_history_across_a_gap_is_refused(node, serve):
    before = slowly(node, 50)
    slowly(node, 3, [STATUSES, DIFFS])
    after = slowly(node, 70)
    daemon, [user] = serve(), busiest_users(before + after, 1)

    def answers(block):
        time_ms = block.time_ns // 10**6
        return candles(daemon, time_ms), ask(
            daemon, type="userFillsByTime", user=user, startTime=time_ms
        )

    wait_for(lambda: all(each.ok for each in answers(after[40])))
    assert all(each.status_code == 422 and "a gap" in each.text for each in answers(before[40]))


@pytest.mark.parametrize("layout", ["by_block", "plain"])
def test_an_orders_status_is_its_last_in_the_files(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    lost = node.make(20)
    node.sim.write_snapshot(node.opening)
    blocks = node.write(node.make(40))
    compress(node.path(STATUSES), ".gz")
    node.next_hour()
    blocks += node.write(node.make(60))
    daemon = start_daemon(*node.flags, stale_after_s=100)
    daemon.wait_for_log('"ready"')
    last = {
        each["order"]["oid"]: each for block in blocks for each in map(json.loads, block.statuses)
    }

    def status(user, oid):
        return ask(daemon, type="orderStatus", user=user, oid=oid)

    for name in ("filled", "canceled", "badAloPxRejected"):
        ended = [each for each in last.values() if each["status"] == name]
        for each in (ended[0], ended[-1]):
            answer = status(each["user"], each["order"]["oid"]).json()
            assert (answer["status"], answer["order"]["status"]) == ("order", name)
            assert answer["order"]["order"] == each["order"]
    resting = {oid for *_, oid, _ in node.sim.listing()["BTC"]}
    placed = next(each for oid, each in last.items() if oid in resting and each["order"]["cloid"])
    answer = status(placed["user"], placed["order"]["cloid"]).json()["order"]
    assert (answer["status"], answer["order"]["oid"]) == ("open", placed["order"]["oid"])
    for user, oid in ((lines.USER, ended[0]["order"]["oid"]), (placed["user"], max(last) + 1000)):
        assert status(user, oid).json() == {"status": "unknownOid"}
    old = next(each for each in map(json.loads, lost[1].statuses) if each["status"] == "canceled")
    assert status(old["user"], old["order"]["oid"]).status_code == 422


@pytest.mark.parametrize("layout", ["by_block", "plain"])
def test_twaps_run_until_they_end(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    node.advance(10)
    path = node.data_dir / str(node.path(FILLS).relative_to(node.data_dir)).replace(
        "fills", "twap_statuses"
    )
    path.parent.mkdir(parents=True)
    blocks = node.make(150)
    user, leg = next(
        each for each in legs_in(blocks) if each[1]["twapId"] and ":" not in each[1]["coin"]
    )
    slices = [each for _, each in legs_in(blocks) if each["twapId"] == leg["twapId"]]
    state = {
        "coin": leg["coin"],
        "user": user,
        "side": leg["side"],
        "sz": "900.0",
        "executedSz": "0.0",
    }
    state |= {"executedNtl": "0.0", "minutes": 30, "reduceOnly": False, "randomize": True}
    state["timestamp"] = blocks[0].time_ns // 10**6

    def write(step, *statuses):
        """Writes that block of the TWAPs. A status is an id, a name, and changes to the state."""
        time = format_time(blocks[step].time_ns)
        events = [
            {"time": time, "twap_id": twap_id, "state": state | changes, "status": status}
            for twap_id, status, changes in statuses
        ]
        envelope = {"local_time": time, "block_time": time, "block_number": blocks[step].height}
        with path.open("ab") as file:
            for line in [envelope | {"events": events}] if layout == "by_block" else events:
                file.write(lines.compact(line) + b"\n")

    first = [(1, "activated", {"timestamp": 5}), (2, "activated", {})]
    write(0, *first)
    bad = [(3, "activated", {"side": "?"}), (4, "activated", {"beyond_64_bits": 1 << 70})]
    write(1, *bad, (2, {"error": "Insufficient margin"}, {}))
    write(0, *first)  # the node writes its last blocks again
    daemon = start_daemon(*node.flags, stale_after_s=100)
    daemon.wait_for_log('"ready"')
    wait_for(lambda: '"error"' in ask(daemon, type="twapHistory", user=user).text)
    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type="twapStates", user=user)
        assert [each[0] for each in socket.receive()["data"]["states"]] == [1]
        write(2, (leg["twapId"], "activated", {}))
        assert socket.receive()["data"]["states"][1] == [leg["twapId"], state]
        node.write(blocks)
        executed = sum(Decimal(each["sz"]) for each in slices)
        wait_for(
            lambda: Decimal(socket.receive()["data"]["states"][1][1]["executedSz"]) == executed
        )
        old, new = daemon.stub.GetTwaps(pb.GetTwapsRequest(users=[user])).twaps
        assert not old.HasField("executed_sz") and Decimal(new.executed_sz) == executed
        write(3, (leg["twapId"], "finished", {}))
        wait_for(lambda: len(socket.receive()["data"]["states"]) == 1)
    outcomes = [each["status"] for each in ask(daemon, type="twapHistory", user=user).json()]
    assert outcomes[2] == {"status": "error", "description": "Insufficient margin"}
    assert len(outcomes) == 5 and [each.kind for each in daemon.status().errors] == ["bad_twap"] * 2


class TwapNode:
    """Writes blocks with one user's TWAP statuses, each at an hour of its own choosing."""

    START_MS = 1778004000000

    def __init__(self, folder):
        self.data_dir, self.height = folder / "data", 1
        (opening := folder / "opening.json").write_bytes(lines.snapshot(1, lines.order(1)))
        self.flags = ["--data-dir", self.data_dir, "--snapshot", opening]

    def ms(self, hours):
        return self.START_MS + round(hours * 60 * MINUTE_MS)

    def state(self, hours, minutes):
        terms = {"coin": "BTC", "user": lines.USER, "side": "B", "sz": "50.0", "minutes": minutes}
        terms |= {"executedSz": "0.0", "executedNtl": "0.0", "reduceOnly": False}
        return terms | {"randomize": False, "timestamp": self.ms(hours)}

    def write(self, hours, *statuses):
        """A status is an id, a name and a state."""
        self.height += 1
        time = format_time(self.ms(hours) * 10**6)
        envelope = {"local_time": time, "block_time": time, "block_number": self.height}
        events = [
            {"time": time, "twap_id": twap_id, "state": state, "status": name}
            for twap_id, name, state in statuses
        ]
        for stream in ("twap_statuses", "fills", "raw_book_diffs", "order_statuses"):
            hour = f"{time[:10].replace('-', '')}/{int(time[11:13])}"
            path = self.data_dir / f"node_{stream}_by_block/hourly/{hour}"
            path.parent.mkdir(parents=True, exist_ok=True)
            line = envelope | {"events": events if stream == "twap_statuses" else []}
            with path.open("ab") as file:
                file.write(lines.compact(line) + b"\n")
        return self.height


@pytest.fixture
def twap_node(tmp_path):
    return TwapNode(tmp_path)


def twaps_once(daemon, *ids):
    """Waits until gRPC lists just those TWAPs, and returns its answer and the channel's."""

    def answer():
        found = daemon.stub.GetTwaps(pb.GetTwapsRequest())
        return [each.twap_id for each in found.twaps] == list(ids) and found

    daemon.wait_for_log('"ready"')
    wait_for(lambda: ask(daemon, type="twapHistory", user=lines.USER).ok)
    listed = wait_for(answer)
    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type="twapStates", user=lines.USER)
        message = socket.receive_on("twapStates")
    assert [twap_id for twap_id, _ in message["data"]["states"]] == list(ids)
    return listed, message


def test_twaps_are_whole_only_after_a_week(twap_node, start_daemon):
    twap_node.write(0)
    twap_node.write(1, (1, "activated", twap_node.state(1, 168 * 60)))
    for hours in range(20, 168, 20):
        twap_node.write(hours)
    twap_node.write(167.5, (2, "activated", twap_node.state(167.5, 120)))
    daemon = start_daemon(*twap_node.flags, stale_after_s=100)
    wait_for(lambda: twaps_once(daemon, 1, 2)[0].since_ms <= twap_node.ms(1))
    assert twaps_once(daemon, 1, 2)[1]["partial"]

    twap_node.write(168.5, (3, "activated", twap_node.state(168.5, 30)))
    wait_for(lambda: "partial" not in twaps_once(daemon, 1, 2, 3)[1])


def test_a_twap_waits_for_its_trigger_and_its_time_runs_from_then(twap_node, start_daemon):
    state = twap_node.state(0.1, 30) | {"trigger": {"px": "150.0", "above": True}}
    twap_node.write(0)
    twap_node.write(0.1, *((each, "waitingForTrigger", state) for each in (1, 2, 3)))
    twap_node.write(1)
    twap_node.write(2, (2, "activated", state), (3, "stopped", state))
    daemon = start_daemon(*twap_node.flags, stale_after_s=100)
    listed, message = twaps_once(daemon, 1, 2)
    assert [each.waiting for each in listed.twaps] == [True, False]
    assert message["data"]["states"] == [[1, state | {"waitingForTrigger": True}], [2, state]]


def test_a_twap_whose_ending_was_never_seen_is_dropped(twap_node, start_daemon):
    short, long = (twap_node.state(0.1, minutes) for minutes in (30, 60))
    twap_node.write(0)
    twap_node.write(0.1, (1, "activated", short), (2, "activated", long))
    twap_node.write(0.65)  # the last slice can be late
    daemon = start_daemon(*twap_node.flags, stale_after_s=100)
    twaps_once(daemon, 1, 2)
    twap_node.write(0.7)
    twaps_once(daemon, 2)


def test_a_twap_that_may_have_ended_in_a_gap_is_labelled(twap_node, start_daemon):
    for hours in range(0, 170, 21):
        twap_node.write(hours)
    twap_node.write(169.1, (1, "activated", twap_node.state(169.1, 600)))
    daemon = start_daemon(*twap_node.flags, stale_after_s=100)
    wait_for(lambda: "partial" not in twaps_once(daemon, 1)[1])

    twap_node.height += 500
    twap_node.write(169.2, (2, "activated", twap_node.state(169.2, 600)))
    listed, message = twaps_once(daemon, 1, 2)
    assert message["partial"] and listed.since_ms > twap_node.ms(169.1)


def test_an_order_that_ended_in_a_gap_is_neither_open_nor_unknown(node, serve):
    def last_statuses(blocks):
        found = (json.loads(each) for block in blocks for each in block.statuses)
        return {each["order"]["oid"]: each for each in found}

    before, lost = last_statuses(node.write(node.make(60))), last_statuses(node.make(100))
    blocks = node.write(node.make(100))
    node.sim.write_snapshot(node.opening)
    after = last_statuses(blocks + node.write(node.make(3)))
    daemon = serve()
    filled = [oid for oid, each in lost.items() if each["status"] == "filled" and oid not in after]
    owner, leg = next(each for each in legs_in(blocks) if each[1]["twapId"])
    asked = [(owner, leg["oid"])]
    for was_seen in (True, False):
        oid = next(oid for oid in filled if (oid in before) == was_seen)
        asked.append((lost[oid]["user"], oid))
    for user, oid in asked:
        answer = ask(daemon, type="orderStatus", user=user, oid=oid)
        assert answer.status_code == 422 and "the files have no" in answer.text


@pytest.mark.parametrize("layout", ["streaming", "plain"])
def test_candles_across_a_deleted_hour_are_refused(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    start_ms = slowly(node, 20)[0].time_ns // 10**6
    for is_deleted in (True, False):
        node.next_hour()
        node.write([node.sim.next_block(node.sim.time_ns + 3600 * 10**9)])
        slowly(node, 20)
        for stream in (STATUSES, DIFFS, FILLS) if is_deleted else ():
            node.path(stream).unlink()
    node.sim.write_snapshot(node.opening)
    node.write(node.make(5))
    daemon = start_daemon(*node.flags, stale_after_s=100)
    daemon.wait_for_log('"ready"')

    def is_refused():
        answer = candles(daemon, start_ms + MINUTE_MS)
        assert not answer.ok or "X-Hlingest-Partial" in answer.headers
        return answer.status_code == 422 and "a gap" in answer.text

    wait_for(is_refused)


@pytest.mark.parametrize("per_order", [2, 4])
def test_an_aggregated_page_is_full_or_says_that_it_is_not(node, serve, per_order):
    blocks = node.write(node.make(20))
    leg, start_ms = legs_in(blocks)[0][1], blocks[-1].time_ns // 10**6 + 1
    for number, block in enumerate(node.make(30)):
        fields = {"time": block.time_ns // 10**6, "sz": "1.0"}
        block.fills[:] = [
            lines.compact([user, leg | fields | {"oid": oid, "tid": oid * 10 + part} | side])
            for oid in range(number * 100 + 1, number * 100 + 101)
            for part in range(per_order)
            for user, side in (
                (lines.USER, {"side": "B", "crossed": True}),
                ("0x" + "7" * 40, {"side": "A", "crossed": False}),
            )
        ]
        node.write([block])
    daemon = serve()
    request = {"user": lines.USER, "aggregateByTime": True}
    wait_for(lambda: ask(daemon, type="userFillsByTime", startTime=start_ms, **request).ok)
    page = ask(daemon, type="userFillsByTime", startTime=start_ms, **request)
    oids = [each["oid"] for each in page.json()]
    assert oids == list(range(1, len(oids) + 1)) and len(oids) >= 1500
    assert {each["sz"] for each in page.json()} == {f"{per_order}.0"}
    assert (len(oids) < 2000) == ("X-Hlingest-Partial" in page.headers) == (per_order == 4)
    newest = ask(daemon, type="userFills", **request).json()
    assert [each["oid"] for each in newest] == list(range(3000, 1000, -1))
