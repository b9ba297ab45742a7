"""Statuses against diffs, and snapshots against the blocks that they hold."""

from decimal import Decimal

import pytest

from hlingest.node.checks import Check
from hlingest.store.dump import dump
from tests.support.lines import (
    diff,
    load,
    new,
    order,
    remove,
    run_engine,
    snapshot,
    status,
    stop,
    timed,
    update,
)

BOOKS = (order(1), order(2, "A", "101.0"), order(3, coin="ETH"))
ALO = status("open", order(9, tif="Alo"))
BUY = order(9, px="101.0", sz="0.5", tif="Ioc")
TAKEN = [status("open", BUY), status("filled", BUY | {"sz": "0.0"})]
MAKER = order(8, "A", "100.5", tif="Alo")
SYSTEM = "0x" + "fe" * 20


def run(backend, layout, blocks, opening=None):
    """`blocks` has statuses and diffs by height."""

    def lines(which):
        if layout == "by_block":
            return b"".join(timed(height, *each[which]) for height, each in blocks.items())
        return b"".join(timed(h, event) for h, each in blocks.items() for event in each[which])

    return run_engine(backend, layout, lines(0), lines(1), opening or snapshot(1, *BOOKS))


def sound(height):
    return [status("open", order(height * 100, coin="ETH"))], [new(height * 100, coin="ETH")]


def one_block(backend, layout, statuses, diffs):
    first = (sound(2)[0] + statuses, sound(2)[1] + diffs)
    return run(backend, layout, {2: first, 3: sound(3)})


BROKEN = [
    ("ended_order", [status("canceled", order(1))], []),
    ("ended_order", [status("filled", order(1, sz="0.0"))], [update(1, "1.0", "0.5")]),
    ("ended_order", [ALO, status("somethingNew", order(9))], [new(9)]),
    ("alo_open", [ALO], []),
    ("alo_open", [ALO], [new(9, px="99.0")]),
    ("alo_open", [ALO], [new(9, "2.0")]),
    ("alo_open", [status("open", order(9, "A", "100.5", tif="Alo"))], [new(9, px="100.5")]),
    ("new_status", [], [new(9)]),
    ("new_terms", [status("open", order(9))], [new(9, "9.0")]),
    ("new_terms", [status("open", order(9, px="98.0"))], [new(9, px="99.0")]),
    ("new_terms", [status("open", order(9, "A", "103.0"))], [new(9, side="A", px="102.0")]),
    ("gtc_open", [status("open", order(9))], []),
    ("triggered_order", [status("triggered", stop(9))], []),
    ("traded_size", TAKEN, []),
    ("traded_size", TAKEN, [update(2, "1.0", "0.75", side="A", px="101.0")]),
]


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize(("check", "statuses", "diffs"), BROKEN)
def test_a_failed_check_damages_its_coin_unless_it_is_off(
    make_backend, layout, check, statuses, diffs
):
    outcome = one_block(make_backend(), layout, statuses, diffs)
    if layout == "by_block" and check in ("gtc_open", "triggered_order", "traded_size"):
        assert outcome.quality() == "exact"
        return
    assert (outcome.updates[0].lowered, outcome.quality("ETH")) == (["BTC"], "exact")
    assert f"(check {check})" in outcome.problems[0].cause
    unchecked = make_backend(disabled_checks=frozenset({Check(check)}))
    assert one_block(unchecked, layout, statuses, diffs).quality() == "exact"


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize(
    ("statuses", "diffs"),
    [
        ([status("open", order(9, tif="Alo", reduceOnly=True))], [new(9, "0.5")]),
        ([], [new(9, user=SYSTEM), remove(1)]),
        ([status("filled", order(1, sz="0.0"))], [update(1, "1.0", "0.0")]),
        ([ALO, status("canceled", order(9))], [new(9), remove(9)]),
        ([status("tooManyOpenOrdersRejected", stop(1))], []),
        (TAKEN, [update(2, "1.0", "0.25", side="A", px="101.0")]),
        ([status("open", BUY)], [update(2, "1.0", "0.75", side="A", px="101.0")]),
        (
            [status("open", MAKER), *TAKEN, status("marginCanceled", MAKER | {"sz": "0.5"})],
            [new(8, side="A", px="100.5"), remove(8, side="A", px="100.5")],
        ),
    ],
    ids=["shrunk", "system", "late remove", "brief", "child", "TWAP", "no ending", "margin"],
)
def test_what_mainnet_does_passes(backend, layout, statuses, diffs):
    outcome = one_block(backend, layout, statuses, diffs)
    assert (outcome.state.qualities.worst().label, outcome.problems) == ("exact", [])


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_a_diff_under_the_wrong_coin_damages_the_book_that_holds_its_order(backend, layout):
    outcome = one_block(backend, layout, [], [update(1, "1.0", "0.5", coin="BTB")])
    assert [outcome.quality(coin) for coin in ("BTC", "ETH")] == ["damaged", "exact"]


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize(("height", "quality"), [(50_000, "exact"), (10**9, "damaged")])
def test_a_snapshot_far_beyond_the_files(backend, layout, height, quality):
    outcome = run(backend, layout, {2: sound(2), 3: sound(3)}, snapshot(height, *BOOKS))
    assert outcome.quality() == quality


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_wild_heights_from_before_a_snapshot_do_not_harm_it(backend, layout):
    def lines(which):
        wild = {3: 10**8, 4: 10**8 + 1}
        return b"".join(timed(wild.get(h, h), *sound(h)[which], at=h) for h in range(2, 14))

    placed = [order(100 * h, coin="ETH", timestamp=1778002753024 + 69 * h) for h in range(2, 11)]
    outcome = run_engine(backend, layout, lines(0), lines(1), snapshot(10, *placed))
    assert (outcome.state.height, outcome.quality("ETH")) == (13, "exact")


@pytest.mark.parametrize(
    ("text", "quality"), [(b"WARN Peer { ip: 1 } lost", "exact"), (b'above 12 now"}}]}', "damaged")]
)
def test_log_text_may_have_braces_but_not_the_end_of_an_event(backend, text, quality):
    statuses, diffs = (timed(2, *sound(2)[at]) + timed(3, *sound(3)[at]) for at in (0, 1))
    spoilt = statuses.replace(b"\n", b"\n" + text + b"\n", 1)
    assert run_engine(backend, "streaming", spoilt, diffs, snapshot(1)).quality() == quality


def test_several_missing_streaming_lines_damage_every_book(backend):
    statuses = [ALO, status("canceled", order(1))]
    assert one_block(backend, "streaming", statuses, []).quality("SOL") == "damaged"
    assert one_block(backend, "by_block", statuses, []).quality("SOL") == "exact"


def test_the_last_streaming_block_counts_only_if_it_passes(backend):
    cut = run(backend, "streaming", {2: sound(2), 3: ([ALO, *sound(3)[0]], sound(3)[1])})
    assert (cut.state.height, cut.oids("ETH"), cut.quality()) == (2, [3, 200], "exact")


def test_a_dump_of_a_cut_block_is_found_out_by_the_next_run(backend):
    blocks = {2: sound(2), 3: ([*sound(3)[0], ALO], [*sound(3)[1], new(9)]), 4: sound(4)}
    state = run(backend, "streaming", {2: sound(2), 3: sound(3)}).state
    dumped = b"".join(dump(state.height, state.freeze()))
    assert (state.height, run(backend, "streaming", blocks, dumped).quality()) == (3, "damaged")


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize(
    "last",
    [
        ([ALO], [new(9)]),
        ([status("canceled", order(1))], [remove(1)]),
        ([], [update(1, "1.0", "0.5")]),
        ([status("open", stop(8))], []),
    ],
)
@pytest.mark.parametrize("empty_blocks", [0, 1])
def test_a_snapshot_whose_height_is_too_high(backend, layout, last, empty_blocks):
    height = 5 + empty_blocks
    blocks = {5: last, 6: ([], []), height + 1: sound(7), height + 2: sound(8)}
    outcome = run(backend, layout, blocks, snapshot(height, *BOOKS))
    assert outcome.quality("SOL") == "damaged" and "snapshot_block" in outcome.problems[0].cause


def test_a_snapshot_whose_height_is_too_low(backend):
    newest = order(9, timestamp=1778002753024 + 2 * 69)
    outcome = run(backend, "by_block", {2: ([ALO], [new(9)])}, snapshot(1, *BOOKS, newest))
    assert outcome.quality("ETH") == "damaged"


def test_a_remove_that_comes_after_the_snapshot_is_expected(backend):
    blocks = {5: ([], [update(7, "1.0", "0.0")]), 6: ([], [remove(7)])}
    assert run(backend, "by_block", blocks, snapshot(5, *BOOKS)).quality() == "exact"


def test_a_snapshot_that_lacks_a_market_vouches_for_no_other_that_it_lacks(backend):
    placed = ([status("open", order(9, coin="SOL"))], [new(9, coin="SOL")])
    blocks = {2: placed, 3: ([], [diff(77, "remove", coin="HYPE")])}
    outcome = run(backend, "by_block", blocks)
    assert [outcome.quality(coin) for coin in ("BTC", "SOL", "HYPE")] == [
        "exact",
        "partial",
        "damaged",
    ]


def test_only_an_entry_that_breaks_a_limit_is_incurable(make_backend):
    data = snapshot(1, order(1, px="what"), order(2, coin="ETH", px="5000.0"))
    assert load(make_backend(max_price=Decimal(1000)), data).incurable == {"ETH"}


def test_a_snapshots_order_under_another_coin_damages_both(backend):
    opening = snapshot(1, *BOOKS).replace(b'{"coin":"BTC"', b'{"coin":"BPC"', 1)
    qualities = load(backend, opening).qualities
    assert [qualities.of(coin).label for coin in ("BTC", "BPC", "ETH")] == ["damaged"] * 2 + [
        "exact"
    ]
