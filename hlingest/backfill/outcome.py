"""Defines a task's result, which is stored so that a resumed run need not repeat the task."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field

from hlingest.backfill.dataset.manifest import BlockRef, GapRecord, Range, Written
from hlingest.errors import printable
from hlingest.files import write_atomically
from hlingest.node.gap import Gap
from hlingest.node.novelties import is_novelty
from hlingest.node.problems import Problem
from hlingest.read.tally import ERROR_KINDS

KEPT_PROBLEMS = 100
RECENT_PROBLEMS = 1000


class Outcome(BaseModel):
    """The files that a task wrote, the blocks that it covered, and the problems that it met.

    Unfinished runs of earlier releases have stored this as JSON, so keep its field names, and those
    of its subclasses.
    """

    counts: Counter[str] = Field(default_factory=Counter)
    problems: list[Problem] = []
    recent_problems: list[Problem] = []  # kept so that rereading a line does not report it again
    gaps: list[GapRecord] = []
    files: list[Written] = []
    ranges: dict[str, Range] = {}  # of the blocks written, by stream
    opened: set[str] = set()  # the input files that were read
    finished: set[str] = set()  # the files that `--append` will not need again
    coins: set[str] = set()  # the coins of `--coin` that were found
    saw_before: bool = False  # whether a block before `--from` was read
    saw_past: bool = False  # whether a block after `--to` was read
    warnings: list[str] = []
    seconds: float = 0

    @classmethod
    def load(cls, path: Path) -> Self | None:
        return cls.model_validate_json(path.read_bytes()) if path.exists() else None

    def save(self, path: Path) -> None:
        with write_atomically(path) as file:
            file.write(self.model_dump_json().encode())

    def note(
        self, counts: dict[str, int], problems: list[Problem], known: Iterable[Problem] = ()
    ) -> None:
        """Adds a reader's error counts and problems to this task's result.

        The `known` problems have been reported before, so they are not counted or listed again.
        """
        places = {_place(each) for each in known}
        self.counts.update({kind: counts[kind] for kind in ERROR_KINDS if kind in counts})
        self.counts.update(
            {name: n for name, n in counts.items() if is_novelty(name) or name == "filtered"}
        )
        for problem in problems:
            if _place(problem) in places:
                self.counts[problem.kind] -= problem.kind in ERROR_KINDS
            elif problem.kind != "gap" and len(self.problems) < KEPT_PROBLEMS:
                self.problems.append(problem)
        self.recent_problems = list(dict.fromkeys([*self.recent_problems, *problems]))
        del self.recent_problems[:-RECENT_PROBLEMS]

    def note_gaps(self, gaps: Iterable[Gap]) -> None:
        self.gaps += (
            GapRecord(
                first_height=gap.first,
                last_height=gap.last,
                after_time=gap.after_ns or None,
                before_time=gap.before_ns or None,
                streams=[gap.stream.label],
                file=printable(gap.problem.file, 1000),
                offset=gap.problem.offset,
                cause=gap.cause,
            )
            for gap in gaps
        )

    def cover(self, stream: str, height: int, time_ns: int) -> None:
        """Extends the range of blocks written for a stream to include this block."""
        block_ref = BlockRef(height=height or None, time=time_ns)
        if (known := self.ranges.get(stream)) is None:
            self.ranges[stream] = Range(first=block_ref, last=block_ref)
        elif block_ref.rank > known.last.rank:
            known.last = block_ref


def _place(problem: Problem) -> tuple[object, ...]:
    """Returns a key that identifies a problem in the input, even after its file is compressed."""
    folder, _, name = problem.file.rpartition("/")
    return folder, name.partition(".")[0], problem.offset, problem.cause
