import pytest

from tests.support.lines import (
    USER,
    bare,
    block,
    new,
    order,
    run_engine,
    snapshot,
    status,
    stop,
    stop_oids,
)

OTHER = "0x" + "CD" * 20


def test_indexed_by_coin_trigger_price_and_user(backend):
    events = [
        status("open", stop(1, "95.0")),
        status("open", stop(2, "90.0", sz="0.0", isPositionTpsl=True), OTHER),
        status("open", stop(3, "0.0", coin="ETH")),
    ]
    state = run_engine(backend, "plain", bare(*events)).state
    assert len(state.table) == 0
    assert [each.oid for each in state.stops.of_coin("BTC")] == [2, 1]
    assert [each.oid for each in state.stops.of_coin("BTC", 91 * 10**8, 95 * 10**8)] == [1]
    assert [each.oid for each in state.stops.of_user(USER)] == [1, 3]
    assert [each.oid for each in state.stops.of_user(OTHER.lower())] == [2]


@pytest.mark.parametrize("name", ["canceled", "triggered", "perpMarginRejected", "somethingNew"])
@pytest.mark.parametrize("height", [1, 2])
def test_any_other_status_ends_a_stop(backend, name, height):
    data = block(1, status("open", stop(1))) + block(height, status(name, order(1)))
    outcome = run_engine(backend, "streaming", data)
    assert not outcome.state.stops.coins() and not list(outcome.state.stops.of_user(USER))
    changes = [change for each in outcome.updates for change in each.stop_changes]
    assert [(change.added, change.cause) for change in changes] == [(True, "open"), (False, name)]


def test_children_are_not_stops_until_their_own_open(backend):
    outcome = run_engine(backend, "plain", bare(status("open", order(1, children=[stop(1)]))))
    assert (outcome.oids(), stop_oids(outcome.state)) == ([1], set())


def test_a_stop_that_fires_and_rests_moves_to_its_book(backend):
    statuses, diffs = (
        block(2, status("triggered", stop(1))),
        block(2, new(1, "0.4", side="A", px="99.0")),
    )
    state = run_engine(backend, "by_block", statuses, diffs, snapshot(1, stop(1))).state
    resting = state.table.get("BTC", 1)
    assert not stop_oids(state)
    assert (resting.px, resting.sz, resting.timestamp) == (99 * 10**8, 4 * 10**7, 1778002753024)
    assert resting[-9:-2] == ("Gtc", "Stop Market", False, False, False, 0, "Triggered")
