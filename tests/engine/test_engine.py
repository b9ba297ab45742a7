from dataclasses import replace

import pytest

from hlingest.inputs.archive import group_by_stream
from hlingest.inputs.listing import list_paths
from hlingest.inputs.remote import Remote
from hlingest.node.numbers import format_number
from hlingest.offline.drive import Totals
from hlingest.offline.moments import Moment
from hlingest.offline.replay import Replay
from hlingest.offline.snapshots import read_snapshot
from hlingest.sim import LAYOUTS, PROFILES
from hlingest.tail.archive import open_local
from tests.support.lines import (
    block,
    listing,
    load,
    new,
    order,
    remove,
    run_engine,
    snapshot,
    status,
    stop,
    stop_oids,
    update,
)
from tests.support.mainnet import listing_hash
from tests.support.simulated import Node

TWO_COINS = snapshot(1, order(1), order(2, "A", "101.0"), order(3, coin="ETH"))


def with_diffs(backend, *diffs, statuses=None, opening=TWO_COINS):
    """By default, each new order has its status."""
    if statuses is None:
        placed = [each for each in diffs if "new" in each["raw_book_diff"]]
        statuses = [status("open", order(each["oid"], coin=each["coin"])) for each in placed]
    return run_engine(backend, "by_block", block(2, *statuses), block(2, *diffs), opening)


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_the_real_capture_gives_every_top_of_book_and_the_hash(backend, capture, layout):
    totals = Totals()
    state = read_snapshot(backend, capture.snapshot, totals)
    replay = Replay(
        backend,
        group_by_stream(list_paths([str(capture.folder(layout))], Remote()), open_local),
        state,
        totals,
    )
    for expected in capture.expected["top_of_book"]:
        replay.run(Moment(expected["height"], is_height=True))
        [bid], [ask] = (state.table.levels("BTC", is_bid, 1) for is_bid in (True, False))
        top = {
            name: [format_number(px), format_number(sz), n]
            for name, (px, sz, n) in {"bid": bid, "ask": ask}.items()
        }
        assert {"height": state.height, **top} == expected
    assert listing_hash(listing(state)["BTC"]) == capture.expected["listing_sha256"]
    assert state.qualities.worst().label == "exact"


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("has_diffs", [True, False])
@pytest.mark.parametrize(("seed", "chunk"), [(1, 1 << 20), (2, 4099), (3, 97)])
def test_simulated_runs_end_at_the_simulators_books(
    backend, tmp_path, layout, has_diffs, seed, chunk
):
    profile = replace(PROFILES["small"], hidden_changes=has_diffs, late_removes=has_diffs)
    node = Node(tmp_path, layout, seed, profile)
    statuses, diffs = node.stream_bytes(node.make(120))
    opening = node.opening.read_bytes()
    outcome = run_engine(backend, layout, statuses, diffs if has_diffs else None, opening, chunk)
    assert listing(outcome.state) == node.sim.listing()
    assert stop_oids(outcome.state) == node.sim.stop_oids()
    assert not outcome.problems
    assert outcome.quality() == ("exact" if has_diffs and layout != "plain" else "approximate")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(4))
def test_a_snapshot_in_the_middle_of_the_files_keeps_every_field(backend, tmp_path, layout, seed):
    node = Node(tmp_path, layout, seed)
    blocks = node.make(30)
    node.sim.write_snapshot(tmp_path / "middle.json")
    blocks += node.make(60)
    node.sim.write_snapshot(tmp_path / "closing.json")
    middle = (tmp_path / "middle.json").read_bytes()
    outcome = run_engine(backend, layout, *node.stream_bytes(blocks), middle)

    def orders(state):
        # An order without a status takes its time from the block, which plain diffs do not name.
        return [
            each._replace(children=b"", timestamp=0 if "ffff" in each.user else each.timestamp)
            for market in state.freeze().values()
            for each in (*market.orders, *market.stops)
        ]

    assert orders(outcome.state) == orders(load(backend, (tmp_path / "closing.json").read_bytes()))
    assert not outcome.problems


def test_the_diff_gives_price_and_size_and_the_status_the_rest(backend):
    placing = status("open", order(9, px="99.0", sz="5.0", tif="Ioc", cloid="0x01"))
    placed = with_diffs(backend, new(9, "2.0", px="98.0"), statuses=[placing]).state.table.get(
        "BTC", 9
    )
    assert (placed.px, placed.sz, placed.orig_sz) == (98 * 10**8, 2 * 10**8, 5 * 10**8)
    assert (placed.tif, placed.cloid) == ("Gtc", "0x01")  # as the node lists one that rests


def test_where_diffs_exist_statuses_do_not_change_the_book(backend):
    statuses = [status("open", order(9)), status("canceled", order(1))]
    assert with_diffs(backend, statuses=statuses).oids() == [1, 2]


def test_a_missing_side_comes_from_the_status(backend):
    sideless = {key: value for key, value in new(9, px="105.0").items() if key != "side"}
    outcome = with_diffs(backend, sideless, statuses=[status("open", order(9, "A", "105.0"))])
    assert (outcome.oids(), outcome.quality()) == ([1, 2, 9], "exact")


def test_insert_before(backend):
    outcome = with_diffs(backend, new(7), new(8, before=7), new(9, before=404), new(6, before=1))
    assert outcome.oids() == [6, 1, 8, 7, 9, 2]
    assert (outcome.counts["missing_anchors"], outcome.quality()) == (1, "exact")


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (remove(404), "order 404 is not in the book"),
        (update(404, "1.0", "0.5"), "order 404 is not in the book"),
        (new(1), "order 1 is in the book already"),
        (update(1, "2.0", "0.5"), "order 1 has size 1.0, not 2.0"),
        (new(9, px="101.0"), "crossed"),
    ],
)
def test_a_contradiction_damages_only_that_coin_and_no_partial_book(backend, wrong, cause):
    outcome = with_diffs(backend, wrong)
    assert (outcome.quality(), outcome.quality("ETH")) == ("damaged", "exact")
    assert cause in outcome.problems[0].cause and outcome.updates[0].lowered == ["BTC"]

    partial = with_diffs(backend, new(1), new(2, side="A", px="101.0"), wrong, opening=None)
    assert (partial.quality(), partial.problems) == ("partial", [])


def test_a_huge_size_that_went_through_a_float_is_no_contradiction(backend):
    opening = snapshot(1, order(1, sz="123456789012.34"))
    outcome = with_diffs(backend, update(1, "123456789012.33999634", "5.0"), opening=opening)
    assert (outcome.sizes(), outcome.quality()) == ({1: "5.0"}, "exact")


@pytest.mark.parametrize(
    ("statuses", "diffs", "damaged"),
    [
        ([], [new(9, px="-1")], {"BTC"}),
        ([], ["what"], {"BTC", "ETH"}),
        ([status("open", stop(9, "-1"))], [], {"BTC"}),
        ([status("tickRejected", order(9, px="0.0"))], [], set()),
        ([status("open", order(9, px="0.0"))], [new(9)], set()),
    ],
)
def test_a_bad_event_damages_what_it_may_have_changed(backend, statuses, diffs, damaged):
    outcome = with_diffs(backend, *diffs, statuses=statuses)
    assert {coin for coin in ("BTC", "ETH") if outcome.quality(coin) == "damaged"} == damaged


def test_too_many_markets(make_backend):
    outcome = with_diffs(make_backend(max_markets=2), new(8, coin="SOL"), new(9))
    assert (outcome.oids(), outcome.oids("SOL")) == ([1, 9, 2], [])
    assert "max_markets" in outcome.problems[0].cause and outcome.quality("SOL") == "damaged"


def streaming(backend, statuses, diffs):
    lines = (
        b"".join(block(*each) if isinstance(each, tuple) else each for each in stream)
        for stream in (statuses, diffs)
    )
    return run_engine(backend, "streaming", *lines, snapshot(1, order(1)))


def placed(height):
    return height, status("open", order(height, tif="Alo"))


@pytest.mark.parametrize(
    ("statuses", "diffs"),
    [([2, 3, 4], [2, 4]), ([2, 4], [2, 3, 4]), ([2, 3, 4, 2, 3, 5], [2, 3, 4, 2, 3, 5])],
    ids=["diffs missing", "statuses missing", "a rewind that does not come back"],
)
def test_a_streaming_block_that_is_provably_lost(backend, statuses, diffs):
    outcome = streaming(backend, map(placed, statuses), [(height, new(height)) for height in diffs])
    assert (outcome.quality("ETH"), outcome.problems[0].kind) == ("damaged", "gap")


def test_streaming_ends_with_the_shorter_stream(backend):
    outcome = streaming(backend, map(placed, [2, 3, 4]), [(2, new(2))])
    assert (outcome.state.height, outcome.oids(), outcome.quality()) == (2, [1, 2], "exact")
    assert (
        streaming(backend, [(2, status("open", order(2)))], [b'{"local_ti']).quality() == "damaged"
    )


def test_a_flood_of_garbage_is_counted_and_costs_no_good_line(backend):
    outcome = run_engine(backend, "by_block", b"x\n" * 200_000 + block(1, status("open", order(1))))
    assert (outcome.counts["bad_line"], outcome.oids()) == (200_000, [1])
