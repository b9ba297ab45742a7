"""More seeds of the fault trials and the mutated lines, which `make test` runs with a few."""

import pytest

from tests.faults.test_trials import check_trials
from tests.native import fuzz


@pytest.mark.parametrize("first", [10**6 + 30, 2 * 10**6])
def test_no_fault_gives_a_crash_or_a_wrong_exact(make_backend, engine, first):
    check_trials(range(first, first + 100), engine)


@pytest.mark.parametrize("first", [10_050, 10_225])
def test_on_mutated_lines(native, first):
    for seed in range(first, first + 175):
        fuzz.check(seed)
