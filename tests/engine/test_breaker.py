import pytest

from hlingest.engine.breaker import Breaker, BreakerRule


@pytest.mark.parametrize(
    ("records", "errors", "state"),
    [(2000, 100, "open"), (2001, 100, "closed"), (99, 99, "closed"), (400_000, 5000, "closed")],
)
def test_it_takes_both_a_count_and_a_rate(records, errors, state):
    assert Breaker(BreakerRule()).record(0, records, errors) == state


def test_errors_leave_the_window():
    breaker = Breaker(BreakerRule())
    assert [breaker.record(now, 60, 60) for now in (0, 11, 20)] == ["closed", "closed", "open"]


@pytest.mark.parametrize(("errors", "state"), [(0, "closed"), (3, "closed"), (30, "open")])
def test_after_the_cool_down_a_probe_decides(errors, state):
    breaker = Breaker(BreakerRule())
    assert [breaker.record(0, 100, 100), breaker.record(9), breaker.record(10)] == [
        "open",
        "open",
        "half_open",
    ]
    assert breaker.record(11, 50, errors) == "half_open"
    assert breaker.record(12) == state
