import pytest

from tests.support.lines import block, order, run_engine, snapshot, status, stop, stop_oids

ASKS = snapshot(1, order(1, "A", "101.0"), order(2, "A", "101.0"), order(3, "A", "102.0"))


def infer(backend, *events, opening=ASKS):
    return run_engine(backend, "by_block", block(2, *events), opening=opening)


def test_a_crossing_order_trades_by_price_and_time(backend):
    outcome = infer(backend, status("open", order(9, px="101.0", sz="1.25")))
    assert outcome.sizes() == {2: "0.75", 3: "1.0"}
    assert outcome.quality() == "approximate"


@pytest.mark.parametrize(
    ("tif", "rests"),
    [("Gtc", True), ("Ioc", False), ("FrontendMarket", False), ("LiquidationMarket", False)],
)
def test_only_a_lasting_order_rests_what_is_left(backend, tif, rests):
    outcome = infer(backend, status("open", order(9, px="101.0", sz="2.5", tif=tif)))
    assert outcome.sizes() == ({9: "0.5"} if rests else {}) | {3: "1.0"}


@pytest.mark.parametrize("ending", ["filled", "scheduledCancel", "oracleRejected", "somethingNew"])
def test_every_ending_removes(backend, ending):
    outcome = infer(backend, status(ending, order(1, "A", "101.0")))
    assert outcome.oids() == [2, 3]
    assert outcome.counts["unknown_statuses"] == (ending == "somethingNew")


def test_a_rejection_neither_trades_nor_counts(backend):
    outcome = infer(backend, status("badAloPxRejected", order(9, px="105.0", tif="Alo")))
    assert (outcome.oids(), outcome.counts["unknown_endings"]) == ([1, 2, 3], 0)


def test_an_ending_before_its_open_leaves_no_ghost(backend):
    data = block(2, status("canceled", order(9))) + block(3, status("open", order(9)))
    outcome = run_engine(backend, "by_block", data, opening=ASKS)
    assert (outcome.oids(), outcome.counts["unknown_endings"]) == ([1, 2, 3], 1)


def test_an_alo_order_never_trades_and_the_book_is_not_left_crossed(backend):
    outcome = infer(backend, status("open", order(9, px="101.0", sz="0.5", tif="Alo")))
    assert outcome.sizes() == {9: "0.5", 3: "1.0"}


def test_a_self_trade_cancels_instead_of_trading(backend):
    taker = status("open", order(9, px="101.0", sz="0.25"))
    outcome = infer(backend, taker, status("selfTradeCanceled", order(1, "A", "101.0")))
    assert outcome.sizes() == {2: "0.75", 3: "1.0"}


def test_a_stop_stays_out_of_the_book_until_it_fires(backend):
    waiting = stop(9, side="B", px="101.0", sz="2.5")
    opened = infer(backend, status("open", waiting))
    assert (opened.oids(), stop_oids(opened.state)) == ([1, 2, 3], {9})

    fired = infer(backend, status("open", waiting), status("triggered", waiting))
    assert (fired.sizes(), stop_oids(fired.state)) == ({9: "0.5", 3: "1.0"}, set())

    events = [status(name, waiting) for name in ("open", "triggered", "perpMarginRejected")]
    assert infer(backend, *events).oids() == [1, 2, 3]


def test_a_makers_ending_tells_how_much_of_it_traded(backend):
    taker = status("open", order(9, px="101.0", sz="1.25", tif="Ioc"))
    outcome = infer(backend, taker, status("marginCanceled", order(1, "A", "101.0", "0.25")))
    assert outcome.sizes() == {2: "0.5", 3: "1.0"}


def test_a_vault_close_trades_without_an_open(backend):
    closed = order(9, px="105.0", sz="0.0", origSz="1.5", orderType="Vault Close", tif="Ioc")
    assert infer(backend, status("filled", closed)).sizes() == {2: "0.5", 3: "1.0"}


def ladder(side):
    """What a stop at 100 meets: a level near it, one just within a tenth, and one beyond."""
    prices = ("99.0", "90.0", "89.9") if side == "A" else ("101.0", "110.0", "110.1")
    makers = "B" if side == "A" else "A"
    return snapshot(1, *(order(oid, makers, px) for oid, px in enumerate(prices, 1)))


def fire(backend, waiting, ending=None, **at_the_end):
    events = [status("open", waiting), status("triggered", waiting)]
    if ending:
        fields = {"isTrigger": False, "triggerPx": "0.0", "triggerCondition": "Triggered"}
        events.append(status(ending, waiting | fields | {"tif": "Gtc"} | at_the_end))
    return infer(backend, *events, opening=ladder(waiting["side"]))


@pytest.mark.parametrize("side", "AB")
@pytest.mark.parametrize("kind", ["Stop Market", "Take Profit Market"])
def test_a_market_stop_trades_past_its_own_limit(backend, side, kind):
    outcome = fire(backend, stop(9, "100.0", side, sz="1.5", orderType=kind), "filled", sz="0.0")
    assert outcome.sizes() == {2: "0.5", 3: "1.0"}
    assert not outcome.counts["unknown_endings"]


@pytest.mark.parametrize("side", "AB")
def test_a_market_stop_reaches_a_tenth_and_the_rest_rests(backend, side):
    assert fire(backend, stop(9, "100.0", side, sz="2.5")).sizes() == {3: "1.0", 9: "0.5"}


def test_a_limit_stop_keeps_to_its_limit(backend):
    waiting = stop(9, "100.0", px="99.0", sz="2.5", orderType="Stop Limit")
    assert fire(backend, waiting).sizes() == {2: "1.0", 3: "1.0", 9: "1.5"}


def test_a_market_stops_ending_tells_how_much_it_traded(backend):
    cut_short = fire(backend, stop(9, "100.0", sz="2.0"), "reduceOnlyCanceled", sz="1.75")
    assert cut_short.sizes() == {1: "0.75", 2: "1.0", 3: "1.0"}
    whole_position = stop(9, "100.0", sz="0.0", isPositionTpsl=True)
    assert fire(backend, whole_position, "filled", origSz="1.5").sizes() == {2: "0.5", 3: "1.0"}


def test_a_trailing_stop_trades_wherever_the_price_has_gone(backend):
    trailing = stop(9, "150.0", px="150.0", sz="1.5", orderType="Trailing Stop Market")
    trailing["triggerCondition"] = "Activation immediate, retracement 8, best 158"
    assert fire(backend, trailing, "filled", sz="0.0").sizes() == {2: "0.5", 3: "1.0"}
