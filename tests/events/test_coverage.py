"""Coverage against a model: the set of blocks that are held."""

from hypothesis import given
from hypothesis import strategies as st

from hlingest.events.coverage import MAX_GAPS, Coverage, HeldRange, Reason, add_gaps
from hlingest.node.cursor import END, Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream

heights = st.integers(1, 30)
spans = st.tuples(heights, heights).map(sorted)


def end_of(height):
    """Blocks are 100 ms apart."""
    return Cursor(height, height * 10**8, END)


def gap_of(height, **whose):
    gap = Gap.because("lost", Stream.FILLS, height, height)
    return gap._replace(after_ns=(height - 1) * 10**8, before_ns=(height + 1) * 10**8, **whose)


def coverage_of(first, last, *gaps, coins=()):
    coverage = Coverage(Stream.FILLS, known_to_ms=100 * last, present_ms=100 * last)
    coverage.add(HeldRange(end_of(first - 1), end_of(last), frozenset(coins)), list(gaps))
    return coverage


@given(st.lists(spans, min_size=1, max_size=6), spans)
def test_each_block_is_new_once_and_an_answer_is_whole_only_if_all_are_held(added, asked):
    coverage, held = Coverage(Stream.FILLS), set()
    for first, last in added:
        parts = coverage.add(HeldRange(end_of(first - 1), end_of(last)), [])
        new = [
            each for part in parts for each in range(part.after.height + 1, part.until.height + 1)
        ]
        assert new == sorted(set(range(first, last + 1)) - held)
        held.update(new)
    coverage.known_to_ms = 100 * max(held)
    is_whole = coverage.shortfall(100 * asked[0], 100 * asked[1]) is None
    assert is_whole == (held >= set(range(asked[0], asked[1] + 1)))


def test_a_gap_counts_only_for_its_time_and_its_owner():
    coverage = coverage_of(1, 20, gap_of(5), gap_of(10, coin="ETH", user="bob"))
    assert coverage.shortfall(100, 400) is None and coverage.shortfall(600, 900) is None
    assert coverage.shortfall(500, 500).reason is Reason.GAP
    assert coverage.shortfall(600, coin="BTC") is coverage.shortfall(600, user="alice") is None
    assert coverage.shortfall(100, user="bob").whole_since_ms == 1100


def test_the_present_is_whole_only_if_it_is_known_and_reached():
    coverage = coverage_of(1, 20)
    assert coverage.shortfall(100) is None
    coverage.present_ms = 2100
    assert coverage.shortfall(100).reason is Reason.BEHIND and not coverage.shortfall(100, 2000)


def test_a_time_with_fewer_coins_stays_partial_when_the_filter_has_gone():
    coverage = coverage_of(1, 10, coins=["BTC"])
    coverage.add(HeldRange(end_of(5), end_of(20)), [])
    coverage.known_to_ms = coverage.present_ms = 2000
    assert coverage.shortfall(100, coin="BTC") is coverage.shortfall(1100) is None
    assert coverage.shortfall(1000, coin="ETH").reason is Reason.OTHER_COINS


def test_too_many_gaps_are_joined_and_none_is_forgotten():
    lost, gaps = range(2, 4 * MAX_GAPS, 3), []
    for height in lost:
        add_gaps(gaps, [gap_of(height, user="bob")])
    coverage = coverage_of(1, lost[-1] + 1, *gaps)
    assert len(gaps) == MAX_GAPS
    assert all(coverage.shortfall(100 * each, 100 * each, user="bob") for each in lost[::37])
