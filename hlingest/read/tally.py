"""What an engine has counted and met since it was last asked."""

from collections import Counter, deque

from hlingest.errors import printable
from hlingest.node.gap import Gap
from hlingest.node.problems import Problem

ERROR_KINDS = ("bad_line", "bad_event", "bad_file", "other_chain")
EVENT_KINDS = ("statuses", "diffs", "fills")
_MAX_PROBLEMS = 1000

_MAX_GAPS = 10_000


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.gaps: deque[Gap] = deque(maxlen=_MAX_GAPS)
        self._problems: list[Problem] = []

    def report(self, problem: Problem) -> None:
        self.counts[problem.kind] += 1
        # A file's name need not be text.
        self._problems.append(problem._replace(file=printable(problem.file, 1000)))
        if len(self._problems) > _MAX_PROBLEMS:
            # Keep both ends: the first tell what began it, the last fill the error ring.
            del self._problems[_MAX_PROBLEMS // 4 : -_MAX_PROBLEMS // 4]

    def report_gap(self, gap: Gap) -> None:
        self.report(gap.problem)
        self.gaps.append(gap)

    def drain(self) -> tuple[dict[str, int], list[Problem]]:
        counts, problems = dict(self.counts), self._problems
        self.counts.clear()
        self._problems = []
        return counts, problems


def shown_counts(counts: Counter[str]) -> dict[str, int]:
    """Returns the counters above zero, and those that programs have always found there."""
    return {"read_by_pydantic": 0, **+counts}


def errors_in(counts: dict[str, int]) -> int:
    return sum(counts.get(kind, 0) for kind in ERROR_KINDS)


def events_in(counts: dict[str, int]) -> int:
    return sum(counts.get(kind, 0) for kind in EVENT_KINDS)
