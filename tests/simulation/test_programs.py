"""A few seeded programs. `python -m tests.simulation` runs any number."""

from collections import Counter

import pytest

from tests.simulation.bus_programs import draw_bus_program
from tests.simulation.known_faults import KNOWN_FAULTS
from tests.simulation.programs import draw_program
from tests.simulation.runner import run_program

BUS_SEEDS_THAT_FOUND_FAULTS = (18, 21, 26, 31, 34, 531)


def test_each_event_and_answer_is_right_or_says_that_it_is_not():
    counts = Counter()
    for seed in range(20):
        program = draw_program(seed)
        failure, more = run_program(program)
        assert failure is None, f"seed {seed}: {failure}\n{program}"
        counts += more
    # A daemon could keep the rule by refusing everybody.
    assert counts["programs without loss"] > 0
    assert counts["answers whole"] > counts["answers refused"]
    assert counts["subscribers refused"] < counts["subscribers"] / 4


def test_each_book_and_trade_from_nats_is_right_or_says_that_it_is_not():
    counts = Counter()
    for seed in (*range(8), *BUS_SEEDS_THAT_FOUND_FAULTS):
        program = draw_bus_program(seed)
        failure, more = run_program(program)
        assert failure is None, f"seed {seed}: {failure}\n{program}"
        counts += more
    assert counts["consumers refused"] < counts["consumers"] / 4
    assert counts["books and trades"] > 10 * counts["consumers"]


def test_a_program_runs_alike_each_time():
    program = draw_program(1)
    assert run_program(program) == run_program(program)


@pytest.mark.parametrize("fault", KNOWN_FAULTS)
def test_a_program_fails_once_this_fault_is_put_back(fault, monkeypatch):
    seed, owner, name, replacement = KNOWN_FAULTS[fault]
    program = draw_program(seed)
    assert run_program(program).failure is None
    monkeypatch.setattr(owner, name, replacement)
    failure = run_program(program).failure
    assert failure
    assert "Error" not in failure, "the patch itself no longer fits the code"
