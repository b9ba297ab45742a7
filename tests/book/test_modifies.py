"""A modify gives an order a new oid, and its family follows."""

import json

import pytest

from tests.support.lines import (
    USER,
    bare,
    block,
    new,
    order,
    remove,
    run_engine,
    snapshot,
    status,
    stop,
)

LOSS, PROFIT = stop(31, "90.0"), stop(32, "120.0", orderType="Take Profit Market")
PARENT = order(30, px="98.0", children=[LOSS, PROFIT], cloid="0x" + "01" * 16)
OPENING = snapshot(1, PARENT, LOSS, PROFIT)
SUCCESSOR = order(40, px="99.0")
MODIFY = [("open", SUCCESSOR), ("canceled", PARENT)]
FILL = ("filled", SUCCESSOR | {"sz": "0.0"})


def after(backend, *events, opening=OPENING):
    statuses = block(2, *(status(*each) for each in events))
    return run_engine(backend, "by_block", statuses, opening=opening).state


def parents(state):
    """The oid that each stop waits for, or None."""
    return {
        each.oid: state.stops.families.parent_of(each.oid) for each in state.stops.of_user(USER)
    }


def listed(state, parent):
    children = json.loads(state.stops.families.current(parent).children)
    return [(each["oid"], each["triggerPx"]) for each in children]


@pytest.mark.parametrize("layout", ["by_block", "streaming", "plain"])
@pytest.mark.parametrize("has_diffs", [True, False])
def test_children_move_to_the_parents_successor(backend, layout, has_diffs):
    def written(events):
        if layout == "streaming":
            return b"".join(block(2, each) for each in events)
        return block(2, *events) if layout == "by_block" else bare(*events)

    statuses = written([status(*each) for each in MODIFY])
    diffs = written([new(40, px="99.0"), remove(30, px="98.0")]) if has_diffs else None
    state = run_engine(backend, layout, statuses, diffs, OPENING).state
    assert parents(state) == {31: 40, 32: 40}
    assert listed(state, state.table.get("BTC", 40)) == [(31, "90.0"), (32, "120.0")]


@pytest.mark.parametrize("fields", [{"oid": 40}, {}], ids=["under its oid", "under their own"])
def test_a_successor_may_list_the_children_itself(backend, fields):
    children = [each | fields for each in (LOSS, PROFIT)]
    state = after(backend, ("open", SUCCESSOR | {"children": children}), ("canceled", PARENT))
    assert parents(state) == {31: 40, 32: 40}


def test_every_member_is_modified_in_one_block_and_the_parent_twice(backend):
    state = after(
        backend,
        *MODIFY,
        ("open", stop(41, "91.0")),
        ("open", PROFIT | {"oid": 42, "triggerPx": "121.0"}),
        ("canceled", LOSS),
        ("canceled", PROFIT),
        ("open", order(43, px="97.0")),
        ("canceled", SUCCESSOR),
    )
    assert parents(state) == {41: 43, 42: 43}
    assert listed(state, state.table.get("BTC", 43)) == [(41, "91.0"), (42, "121.0")]


def test_a_parent_that_is_a_stop(backend):
    entry = stop(30, "105.0", "B", children=[LOSS])
    events = [("open", stop(40, "106.0", "B")), ("canceled", entry)]
    state = after(backend, *events, opening=snapshot(1, entry, LOSS))
    assert parents(state) == {31: 40, 40: None}
    assert listed(state, state.stops.get(40)) == [(31, "90.0")]


def test_the_cloid_picks_the_successor(backend):
    alike = [order(40), order(41, cloid=PARENT["cloid"]), order(42)]
    state = after(backend, *(("open", each) for each in alike), ("canceled", PARENT))
    assert parents(state) == {31: 41, 32: 41}


def test_a_successor_that_lists_the_children_keeps_them_from_an_unrelated_order(backend):
    successor = PARENT | {"oid": 40, "limitPx": "99.0"}
    state = after(backend, ("open", successor), ("open", order(41)), ("canceled", PARENT))
    assert parents(state) == {31: 40, 32: 40}


def test_parents_that_are_modified_together_are_told_apart_by_size(backend):
    child = stop(21, "91.0")
    large = order(20, px="97.0", sz="5.0", origSz="5.0", children=[child])
    events = [("open", large | {"oid": 39, "children": []}), ("open", SUCCESSOR)]
    events += [("canceled", large), ("canceled", PARENT)]
    state = after(backend, *events, opening=snapshot(1, large, child, PARENT, LOSS, PROFIT))
    assert parents(state) == {21: 39, 31: 40, 32: 40}


def test_a_stop_with_another_cloid_is_no_childs_successor(backend):
    child, other = LOSS | {"cloid": "0x" + "02" * 16}, stop(40, "91.0", cloid="0x" + "03" * 16)
    opening = snapshot(1, order(30, px="98.0", children=[child]), child)
    state = after(backend, ("open", other), ("canceled", child), opening=opening)
    assert parents(state) == {40: None}


@pytest.mark.parametrize(
    "events",
    [
        [*MODIFY, FILL],
        [MODIFY[0], FILL, MODIFY[1]],
        [("open", SUCCESSOR | {"tif": "Ioc"}), MODIFY[1]],
    ],
    ids=["filled after the cancel", "filled before it", "an Ioc without an ending"],
)
def test_nothing_waits_for_a_successor_that_is_gone_at_once(backend, events):
    assert parents(after(backend, *events)) == {31: None, 32: None}


@pytest.mark.parametrize(
    "other",
    [
        ("open", stop(40, "91.0", coin="ETH")),
        ("open", stop(40, "91.0", "B")),
        ("open", stop(40, "91.0", orderType="Take Profit Market")),
        ("open", stop(40, "91.0", sz="0.0", isPositionTpsl=True)),
        ("open", stop(40, "91.0"), "0x" + "cd" * 20),
    ],
    ids=["coin", "side", "kind", "whole position", "user"],
)
def test_another_stop_does_not_take_a_cancelled_childs_place(backend, other):
    state = after(backend, other, ("canceled", LOSS))
    assert state.stops.get(40) and state.stops.families.parent_of(40) is None
    assert listed(state, state.table.get("BTC", 30)) == [(32, "120.0")]


def test_a_stop_that_comes_after_the_cancel_is_no_successor(backend):
    state = after(backend, ("canceled", LOSS), ("open", stop(40, "91.0")))
    assert parents(state) == {32: 30, 40: None}
