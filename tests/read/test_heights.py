"""Lines whose heights go back, jump or disagree with their times."""

import pytest

from tests.support.lines import new, order, run_engine, snapshot, status, timed

WITH_HEIGHTS = ["by_block", "streaming"]
WILD = 10**15


def oids_of(heights):
    return [10 * height + n for height in heights for n in range(3)]


def lines(layout, heights, event):
    if layout == "by_block":
        return [timed(height, *map(event, oids_of([height]))) for height in heights]
    return [timed(oid // 10, event(oid)) for oid in oids_of(heights)]


def run(backend, layout, spoil, heights=range(2, 8), opening=True, chunk=1 << 20):
    """`spoil` changes the list of the diffs' lines."""
    diffs = lines(layout, heights, new)
    spoil(diffs)
    statuses = lines(layout, heights, lambda oid: status("open", order(oid)))
    opening = opening and snapshot(1, order(1, coin="ETH"))
    return run_engine(backend, layout, b"".join(statuses), b"".join(diffs), opening, chunk)


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
@pytest.mark.parametrize("chunk", [50, 1 << 20])
@pytest.mark.parametrize("extra", ["doubled", "old", "log"])
def test_an_extra_line_anywhere_does_no_harm(backend, layout, chunk, extra):
    for at in range(4, len(lines(layout, range(2, 8), new))):

        def spoil(diffs, at=at):
            added = {"doubled": diffs[at - 1], "old": diffs[0], "log": b"WARN peer 7 is slow\n"}
            diffs.insert(at, added[extra])

        outcome = run(backend, layout, spoil, chunk=chunk)
        assert (outcome.oids(), outcome.quality()) == (oids_of(range(2, 8)), "exact")
        assert not outcome.counts["rewinds"]


def test_a_line_that_comes_after_its_block_is_a_loss(backend):
    late = timed(3, new(99, user="0x" + "ff" * 20))
    outcome = run(backend, "streaming", lambda diffs: diffs.insert(10, late))
    assert outcome.quality("ETH") == "damaged" and "after its block" in outcome.problems[0].cause


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
@pytest.mark.parametrize("opening", [True, False])
@pytest.mark.parametrize("at", [0, 1, 4])
def test_a_wild_height_is_a_bad_line_and_no_position(backend, layout, opening, at):
    wild = timed(WILD, new(99), at=3)
    outcome = run(backend, layout, lambda diffs: diffs.insert(at, wild), opening=opening)
    assert (outcome.state.height, outcome.oids()) == (7, oids_of(range(2, 8)))
    assert [problem.kind for problem in outcome.problems] == ["bad_line"]
    assert layout == "streaming" or outcome.quality() == ("exact" if opening else "partial")


@pytest.mark.parametrize("height", [WILD, 5, 0])
def test_a_block_with_a_misnumbered_line_is_never_exact(backend, height):
    def spoil(diffs):
        diffs.insert(8, timed(height, new(99, user="0x" + "ff" * 20), at=4))

    outcome = run(backend, "streaming", spoil)
    assert [update.height for update in outcome.updates if update.lowered] == [4]


def test_the_block_before_a_gap_may_be_cut(backend):
    outcome = run(backend, "streaming", lambda diffs: None, [2, 3, 500, 501])
    assert [update.height for update in outcome.updates if update.lowered] == [3]


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_jump_that_the_next_block_bears_out_is_a_gap(backend, layout):
    placed = [(2, 2), (3, 3), (9000, 4), (9001, 5), (9002, 6)]
    data = b"".join(timed(height, status("open", order(height)), at=at) for height, at in placed)
    outcome = run_engine(backend, layout, data, opening=snapshot(1))
    assert (outcome.oids(), outcome.quality()) == ([2, 3, 9000, 9001, 9002], "damaged")


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_a_halt_of_hours_is_no_fault(backend, layout):
    placed = [(2, 2), (3, 3), (4, 10**6), (5, 10**6 + 1)]
    data = b"".join(timed(height, status("open", order(height)), at=at) for height, at in placed)
    outcome = run_engine(backend, layout, data, opening=snapshot(1))
    assert (outcome.oids(), outcome.problems) == ([2, 3, 4, 5], [])


@pytest.mark.parametrize("layout", WITH_HEIGHTS)
def test_reading_ends_at_another_chain(backend, layout):
    placed = [(52, 2), (53, 3), (54, 4), (7, 900), (8, 901), (55, 948)]
    data = b"".join(timed(height, status("open", order(height)), at=at) for height, at in placed)
    outcome = run_engine(backend, layout, data, opening=snapshot(51))
    assert outcome.oids() == [52, 53, 54][: 3 if layout == "by_block" else 2]
    assert outcome.problems[-1].kind == "other_chain"
