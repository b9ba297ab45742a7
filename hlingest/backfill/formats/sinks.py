"""The interface of an output format: sinks for blocks and fills, and a step that finishes.

Sinks write into the work folder, where their files wait until the run is committed.
"""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple, Protocol, cast

from hlingest.backfill.dataset.manifest import Manifest, Opening, Written
from hlingest.backfill.job import Job
from hlingest.backfill.runner import Runner
from hlingest.engine.books import Update
from hlingest.engine.fills import Fills, Trade
from hlingest.engine.state import State
from hlingest.node.times import NS_PER_DAY, NS_PER_S


class BlockContext(NamedTuple):
    """A block that is about to be applied."""

    height: int
    time_ns: int
    local_ns: int
    previous_ns: int  # of the block before
    restarts: bool  # the books do not follow from the rows so far
    emptied: tuple[str, ...]  # the books that have lost all their orders by that
    follows_gap: bool = False  # so the books as they stand are not those before this block

    def opens(self, interval_ns: int) -> bool:
        return self.restarts or self.time_ns // interval_ns != self.previous_ns // interval_ns


class Intervals(NamedTuple):
    """In nanoseconds, between one copy of the books and the next."""

    day: int = NS_PER_DAY
    depth: int = NS_PER_DAY
    orders: int = NS_PER_DAY


class BookSink(Protocol):
    def before_block(self, context: BlockContext) -> bool:
        """True if it has stored all orders."""

    def add(self, update: Update, context: BlockContext) -> None: ...
    def close(self) -> list[Written]: ...


class FillSink(Protocol):
    def add(self, block: Fills, trades: dict[int, Trade]) -> None:
        """Takes a block's new fills, and its new trades by their index among the trades."""

    def close(self) -> list[Written]: ...


class Staged(NamedTuple):
    files: list[Written]  # each coin's in order of time
    openings: list[Opening]
    before: Manifest | None  # of the dataset that they are added to
    after: Manifest  # without its files
    fetch: Callable[[str], Path]  # a file of that dataset


class Finished(NamedTuple):
    files: list[Written]  # one of an old name replaces the old file
    obsolete: list[str]
    warnings: list[str]


class FormatModule(Protocol):
    """What an output format's module has."""

    def book_sink(
        self, job: Job, shard: int, state: State, next_seq: dict[str, dict[str, int]]
    ) -> BookSink:
        """Opens the sink for one task's blocks. `state` holds the books as the blocks change them.

        `next_seq` is kept from task to task, for a format that numbers each table's rows by coin.
        """

    def fill_sink(self, job: Job, warnings: list[str]) -> FillSink:
        """Opens the sink for one task's fills. What it adds to `warnings` reaches the user."""

    def finish(self, job: Job, runner: Runner, staged: Staged) -> Finished:
        """Turns the files that the tasks have left into those that the dataset gets."""


def intervals_ns(job: Job) -> Intervals:
    if job.request.format != "parquet":
        return Intervals()
    seconds = (job.settings.depth_interval_s, job.settings.orders_interval_s)
    return Intervals(NS_PER_DAY, *(max(round(each * NS_PER_S), 1) for each in seconds))


def format_module(job: Job) -> FormatModule:
    """Imports the module of the job's output format."""
    return cast(FormatModule, import_module(f"{__package__}.{job.request.format}"))
