"""Liquidations among real fills."""

import json
from dataclasses import replace

import pytest

from hlingest.engine.fills import FillEngine
from hlingest.node.paths import Chunk, HourFile, Layout
from hlingest.node.schema import Limits
from hlingest.read.heights import Start

# Each excerpt's number of liquidation trades, and their kind, as its README gives them.
EXCERPTS = {
    "node_fills/hourly/20261022/13": (10, "market"),
    "node_fills_streaming/hourly/20261029/20": (6, "backstop"),
    "node_fills_streaming/hourly/20261024/15": (2, "borrow"),
    "partial/node_fills/hourly/20251010/21": (1, "adl"),
    "node_fills_streaming/hourly/20260628/8": (0, None),  # the maker's leg alone
    "node_fills_streaming/hourly/20261024/0": (0, None),
    "node_fills/hourly/20261024/23": (0, None),
}


def events_in(line):
    return line["events"] if isinstance(line, dict) else [line]


def legs_in(capture, name):
    lines = map(json.loads, (capture.root / "excerpts" / name).read_text().splitlines())
    return [leg for line in lines for leg in events_in(line)]


def one_block(legs, height=1):
    time = f"2026-10-22T20:00:{height:02}"
    line = {"local_time": time, "block_time": time, "block_number": height, "events": legs}
    return json.dumps(line).encode() + b"\n"


def liquidations_in(backend, layout, data):
    """Each one's user, trade id, counterparty and kind, read a line at a time as a daemon does."""
    engine = FillEngine(backend.fills, layout, Start(), infers_ends=False)
    blocks, offset = [], 0
    for line in data.splitlines(keepends=True):
        engine.reader.lines.feed(Chunk(HourFile(0, "fills"), offset, line))
        offset += len(line)
        blocks += iter(engine.next, None)
    engine.reader.finish()
    blocks += iter(engine.next, None)
    return [
        (each.fill[0], each.fill[1]["tid"], each.counterparty and each.counterparty[0], each.kind)
        for block in blocks
        for each in block.liquidations.values()
    ]


def expected_in(legs, kind):
    def counterparty(user, tid):
        return next((each for each, leg in legs if leg["tid"] == tid and each != user), None)

    return [
        (user, leg["tid"], counterparty(user, leg["tid"]), kind)
        for user, leg in legs
        if leg.get("liquidation", {}).get("liquidatedUser") == user
    ]


@pytest.mark.parametrize("name", EXCERPTS)
def test_each_real_liquidation_is_found_once(capture, backend, name):
    (count, kind), legs = EXCERPTS[name], legs_in(capture, name)
    expected = expected_in(legs, kind)
    assert len(expected) == count
    layout = Layout.STREAMING if "streaming" in name else Layout.PLAIN
    data = (capture.root / "excerpts" / name).read_bytes()
    assert liquidations_in(backend, layout, data) == expected
    assert liquidations_in(backend, Layout.BY_BLOCK, one_block(legs + legs)) == expected
    assert liquidations_in(backend, Layout.BY_BLOCK, one_block(legs[::-1])) == expected[::-1]

    for _, leg in legs:
        leg.get("liquidation", {}).pop("liquidatedUser", None)
    assert liquidations_in(backend, Layout.BY_BLOCK, one_block(legs)) == expected


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("node_fills/hourly/20261022/13", "market"),
        ("node_fills_streaming/hourly/20261029/20", "unknown"),  # it may have been deleveraging
        ("node_fills_streaming/hourly/20261024/15", "borrow"),
    ],
)
def test_a_liquidation_whose_counterparty_is_lost_still_counts(capture, backend, name, kind):
    legs = legs_in(capture, name)
    for lost in range(0, len(legs), 2):
        left = legs[:lost] + legs[lost + 1 :]
        expected = expected_in(left, EXCERPTS[name][1])
        expected[lost // 2] = (*expected[lost // 2][:2], None, kind)
        assert liquidations_in(backend, Layout.BY_BLOCK, one_block(left)) == expected


@pytest.mark.parametrize("allowed", [frozenset(), frozenset({"para:LRCX"})])
def test_a_lone_liquidated_fill_keeps_its_place_or_is_a_gap(capture, backend, allowed):
    legs = legs_in(capture, "node_fills/hourly/20261022/13")
    lone = next(each for each in legs if each[0] == each[1]["liquidation"]["liquidatedUser"])
    of_other_coin = legs_in(capture, "node_fills/hourly/20261024/23")
    codec = replace(backend.fills, limits=Limits(allowed_coins=allowed))
    engine = FillEngine(codec, Layout.STREAMING, Start(), infers_ends=False)
    lines = [(1, lone), *((1, each) for each in of_other_coin), (2, lone), (3, of_other_coin[0])]
    blocks, offset = [], 0
    for height, leg in lines:
        line = one_block([leg], height)
        engine.reader.lines.feed(Chunk(HourFile(0, "fills"), offset, line))
        offset += len(line)
        blocks += iter(engine.next, None)
    assert [(each.height, at) for each in blocks for at in each.liquidations] == [(1, 1)]
    gaps = [(gap.first, gap.last, gap.coin) for each in blocks for gap in each.gaps]
    assert gaps == [(2, 2, "para:LRCX")]
