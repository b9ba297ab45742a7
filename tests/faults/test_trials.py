from hlingest.backend import choose_backend
from hlingest.node.checks import Check
from hlingest.node.schema import Limits
from tests.faults import trials


def check_trials(seeds, engine):
    results = {seed: trials.run_trial(seed, engine) for seed in seeds}
    failed = {
        seed: each for seed, each in results.items() if each[2] in (trials.WRONG, trials.CRASHED)
    }
    assert not failed
    # An engine that refused all files, or called all books damaged, would have no failure either.
    assert {trials.RIGHT, trials.LABELLED} <= {each[2] for each in results.values()}


def test_no_fault_gives_a_crash_or_a_wrong_exact(make_backend, engine):
    check_trials(range(10**6, 10**6 + 30), engine)


def test_without_the_checks_the_trials_fail(monkeypatch):
    unchecked = choose_backend("python", Limits(disabled_checks=frozenset(Check)))
    monkeypatch.setattr(trials, "_backend", lambda engine: unchecked)
    assert any(trials.run_trial(seed, "python")[2] == trials.WRONG for seed in range(500))
