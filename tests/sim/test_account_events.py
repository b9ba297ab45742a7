"""The simulated liquidations and misc events, against real ones and against the fills."""

import json
from dataclasses import replace
from decimal import Decimal

import pytest

from hlingest.sim import ALL_STREAMS, LAYOUTS, PROFILES, NodeWriter, SimNode
from tests.support.simulated import HOUR_NS

PROFILE = replace(PROFILES["small"], account_events=True, statuses_per_block=20)
FULL_HOUR_NS = 493_885 * HOUR_NS


@pytest.fixture(scope="module")
def blocks():
    """A minute of blocks, with a full hour near its end."""
    node = SimNode(1, PROFILE, start_ns=FULL_HOUR_NS - 55 * 10**9)
    return [node.next_block() for _ in range(870)]


def fills_in(blocks):
    return [json.loads(fill) for block in blocks for fill in block.fills]


def misc_in(blocks):
    return [json.loads(event) for block in blocks for event in block.misc_events]


def real_events(capture, stream):
    files = (path for path in capture.root.glob(f"excerpts/**/{stream}*/hourly/*/*"))
    lines = [json.loads(line) for path in files for line in path.read_text().splitlines()]
    return [event for line in lines for event in events_of(line)]


def events_of(line):
    is_enveloped = isinstance(line, dict) and "events" in line
    return line["events"] if is_enveloped else [line]


def liquidations(fills):
    """Returns the liquidated leg and the other leg of each whole trade."""
    trades = {}
    for user, leg in fills:
        if "liquidation" in leg:
            trades.setdefault(leg["tid"], {})[user == leg["liquidation"]["liquidatedUser"]] = leg
    return [(legs[True], legs[False]) for legs in trades.values() if len(legs) == 2]


def traits(liquidated, other):
    """Returns what all trades of one kind of liquidation have in common."""
    method = liquidated["liquidation"]["method"]
    other_dir = "the same" if other["dir"] == liquidated["dir"] else other["dir"]
    return (
        method,
        liquidated["dir"].split()[0],
        None
        if method == "market"
        else (other_dir, *liquidated, *other, other["feeToken"] == "USDC"),
        (liquidated["crossed"], other["crossed"]),
        tuple(liquidated[key] == other[key] for key in ("liquidation", "oid", "hash", "px", "sz")),
        (liquidated["fee"] == "0.0", int(liquidated["hash"], 16) == 0),
    )


def shape(value):
    """Returns the keys in their order, with the types of the values."""
    if isinstance(value, dict):
        return tuple((key, each if key == "type" else shape(each)) for key, each in value.items())
    return frozenset(map(shape, value)) if isinstance(value, list) else type(value)


def test_the_four_kinds_of_liquidation_look_like_mainnets(blocks, capture):
    real = {traits(*legs) for legs in liquidations(real_events(capture, "node_fills"))}
    assert len(real) == 4
    assert {traits(*legs) for legs in liquidations(fills_in(blocks))} == real


def test_misc_events_look_like_mainnets(blocks, capture):
    def by_kind(events):
        found = {}
        for event in events:
            [(kind, fields)] = event["inner"].items()
            found.setdefault(fields.get("delta", {}).get("type", kind), set()).add(shape(event))
        return found

    real, made = by_kind(real_events(capture, "misc_events")), by_kind(misc_in(blocks))
    for kind in ("Funding", "liquidation", "send", "internalTransfer", "vaultDeposit"):
        assert made[kind] == real[kind]
    assert {"deposit", "withdraw", "CDeposit", "Delegation"} <= made.keys()


def test_a_liquidation_reduces_a_position_and_a_backstop_is_in_the_ledger(blocks):
    backstops = []
    for leg, other in liquidations(fills_in(blocks)):
        if "Borrow" in leg["dir"]:
            continue
        szi = Decimal(leg["sz"]) * (1 if leg["side"] == "A" else -1)
        assert 0 < szi / Decimal(leg["startPosition"]) <= 1
        assert leg["dir"].endswith("Long" if szi > 0 else "Short")
        if other["dir"].startswith("Liquidated"):
            user = leg["liquidation"]["liquidatedUser"]
            backstops.append((leg["hash"], [user], [{"coin": leg["coin"], "szi": str(szi)}]))
    assert backstops == [
        (event["hash"], update["users"], update["delta"]["liquidatedPositions"])
        for event in misc_in(blocks)
        if (update := event["inner"].get("LedgerUpdate"))
        and update["delta"]["type"] == "liquidation"
    ]


def test_each_dex_pays_funding_in_the_hours_first_block_on_what_the_fills_left(blocks):
    before = [block for block in blocks if block.time_ns < FULL_HOUR_NS]
    first = blocks[len(before)]
    assert [block for block in blocks if b'"Funding"' in b"".join(block.misc_events)] == [first]
    dexes = [event["inner"]["Funding"]["deltas"] for event in misc_in([first])[:2]]
    coins = [{each["coin"] for each in deltas} for deltas in dexes]
    assert coins == [{"BTC", "ETH", "SOL", "kPEPE"}, {"xyz:TSLA"}]

    positions, prices = {}, {}
    for user, leg in fills_in(before):
        if leg["coin"] in coins[0] | coins[1]:
            start, key = Decimal(leg["startPosition"]), (user, leg["coin"])
            assert positions.get(key, start) == start
            positions[key] = start + Decimal(leg["sz"]) * (1 if leg["side"] == "B" else -1)
            prices[leg["coin"]] = float(leg["px"])
    paid = {(each["user"], each["coin"]): each for deltas in dexes for each in deltas}
    assert len(positions) > 50
    for key, szi in positions.items():
        assert (key in paid) == bool(szi)
        if szi:
            owed = float(szi) * prices[key[1]] * float(paid[key]["funding_rate"])
            assert Decimal(paid[key]["szi"]) == szi
            assert float(paid[key]["funding_amount"]) == pytest.approx(-owed, rel=0.05, abs=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_misc_events_in_each_layout(tmp_path, blocks, layout):
    with NodeWriter(tmp_path, layout, ALL_STREAMS) as writer:
        for block in blocks[:100]:
            writer.write(block)
    [path] = tmp_path.glob("misc_events*/hourly/*/*")
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    events = [event for line in lines for event in events_of(line)]
    assert events == misc_in(blocks[:100]) != []
    assert len(lines) == (100 if layout == "by_block" else len(events))


def test_a_profile_without_them_has_none():
    node = SimNode(1, start_ns=FULL_HOUR_NS - 10**9)
    blocks = [node.next_block() for _ in range(100)]
    assert not misc_in(blocks) and b"backstop" not in b"".join(b"".join(b.fills) for b in blocks)
