"""Collects the counters, problems and gaps that come up while the node's files are read."""

from collections import Counter, deque

from hlingest.errors import printable
from hlingest.node.gap import Gap
from hlingest.node.problems import Problem

ERROR_KINDS = ("bad_line", "bad_event", "bad_file", "other_chain")
EVENT_KINDS = ("statuses", "diffs", "fills")
_MAX_PROBLEMS = 1000

_MAX_GAPS = 10_000


class Tally:
    """The counters, problems and gaps that an engine has gathered since they were last taken."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.gaps: deque[Gap] = deque(maxlen=_MAX_GAPS)
        self._problems: list[Problem] = []

    def report(self, problem: Problem) -> None:
        """Counts a problem and keeps it for the next `drain`."""
        self.counts[problem.kind] += 1
        # A file's name can hold bytes that are not valid text.
        self._problems.append(problem._replace(file=printable(problem.file, 1000)))
        if len(self._problems) > _MAX_PROBLEMS:
            # Keep both ends: the first show the cause, the last fill the list of recent errors.
            del self._problems[_MAX_PROBLEMS // 4 : -_MAX_PROBLEMS // 4]

    def report_gap(self, gap: Gap) -> None:
        self.report(gap.problem)
        self.gaps.append(gap)

    def drain(self) -> tuple[dict[str, int], list[Problem]]:
        """Returns the counters and problems gathered so far, and resets both. The gaps are kept."""
        counts, problems = dict(self.counts), self._problems
        self.counts.clear()
        self._problems = []
        return counts, problems


def shown_counts(counts: Counter[str]) -> dict[str, int]:
    """Returns the counters to print: those above zero, and `read_by_pydantic` even at zero.

    Earlier releases always printed `read_by_pydantic`, so programs may rely on finding it.
    """
    return {"read_by_pydantic": 0, **+counts}


def errors_in(counts: dict[str, int]) -> int:
    """Returns the total of the counters of bad input."""
    return sum(counts.get(kind, 0) for kind in ERROR_KINDS)


def events_in(counts: dict[str, int]) -> int:
    """Returns the total of the counters of statuses, diffs and fills."""
    return sum(counts.get(kind, 0) for kind in EVENT_KINDS)
