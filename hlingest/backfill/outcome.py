"""What a piece of the work has done. It is stored, so that a later run need not do it again."""

from collections import Counter
from pathlib import Path
from typing import Self

from pydantic import BaseModel, Field

from hlingest.files import write_atomically
from hlingest.node.problems import Problem

_KEPT_PROBLEMS = 100
_KEPT_GAPS = 10_000


class Written(BaseModel):
    dataset: str
    path: str  # below the output folder
    rows: int
    coin: str | None = None


class Outcome(BaseModel):
    counts: Counter[str] = Field(default_factory=Counter)
    problems: list[Problem] = []
    gaps: list[Problem] = []
    files: list[Written] = []
    first: tuple[int, int] | None = None  # the height and the time of the first block written
    last: tuple[int, int] | None = None
    seconds: float = 0

    # Where a shard's books stand.
    height: int | None = None
    cut_height: int | None = None  # of a last block that the files end inside
    has_begun: bool = False
    is_over: bool = False
    recent_problems: list[Problem] = []
    rows_by_coin: dict[str, dict[str, int]] = {}  # by dataset, since the start
    quality: str | None = None  # only where the books closed
    coin_quality: dict[str, str] = {}
    warnings: list[str] = []

    @classmethod
    def load(cls, path: Path) -> Self | None:
        return cls.model_validate_json(path.read_bytes()) if path.exists() else None

    def save(self, path: Path) -> None:
        with write_atomically(path) as file:
            file.write(self.model_dump_json().encode())

    def note(self, counts: dict[str, int], problems: list[Problem]) -> None:
        self.counts.update(counts)
        for problem in problems:
            kept, most = (
                (self.gaps, _KEPT_GAPS)
                if problem.kind == "gap"
                else (self.problems, _KEPT_PROBLEMS)
            )
            # Each shard meets the same bad lines.
            if len(kept) < most and problem not in kept:
                kept.append(problem)

    def cover(self, height: int, time_ns: int) -> None:
        self.first = min(self.first or (height, time_ns), (height, time_ns))
        self.last = max(self.last or (height, time_ns), (height, time_ns))
