"""Defines an output format's interface: sinks for books and fills, and a final conversion step.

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
    """The facts that a book sink is given about a block that is about to be applied."""

    height: int
    time_ns: int
    local_ns: int
    previous_ns: int  # of the block before
    restarts: bool  # the books do not follow from the rows so far
    emptied: tuple[str, ...]  # the coins whose books lost all their orders in that restart
    follows_gap: bool = False  # so the books as they stand are not those before this block

    def opens(self, interval_ns: int) -> bool:
        """Returns whether this block and the one before fall in different periods of block time.

        Periods are `interval_ns` long. Also returns True if a reader could not derive the books
        from the rows written so far, as at a dataset's start.
        """
        return self.restarts or self.time_ns // interval_ns != self.previous_ns // interval_ns


class Intervals(NamedTuple):
    """The block time, in ns, between stored copies of the books, for each kind of copy."""

    day: int = NS_PER_DAY
    depth: int = NS_PER_DAY
    orders: int = NS_PER_DAY


class BookSink(Protocol):
    """An output format's writer of the rows that come from the books, block by block."""

    def before_block(self, context: BlockContext) -> bool:
        """Stores a copy of the books before a block changes them, if the format needs one now.

        Returns whether it stored a full copy of all orders, from which a reader can start.
        """

    def add(self, update: Update, context: BlockContext) -> None:
        """Writes the rows for a block that has just been applied."""

    def close(self) -> list[Written]:
        """Finishes writing, and returns the staged files."""


class FillSink(Protocol):
    """An output format's writer of the rows that come from the fills and trades."""

    def add(self, block: Fills, trades: dict[int, Trade]) -> None:
        """Writes the rows for a block's new fills and trades.

        `trades` is keyed by each trade's index among all the trades of the block.
        """

    def close(self) -> list[Written]:
        """Finishes writing, and returns the staged files."""


class Staged(NamedTuple):
    """The input of an output format's last step: staged files, and the old and new manifests."""

    files: list[Written]  # each coin's in order of time
    openings: list[Opening]
    before: Manifest | None  # the dataset's before this run; None unless appending
    after: Manifest  # the new manifest, whose list of files is not yet updated
    fetch: Callable[[str], Path]  # returns a local path for a file of the existing dataset


class Finished(NamedTuple):
    """The result of an output format's last step: files to commit and to delete, and warnings."""

    files: list[Written]  # each replaces any existing file with the same path
    obsolete: list[str]
    warnings: list[str]


class FormatModule(Protocol):
    """The three functions that the module of every output format must provide."""

    def book_sink(
        self, job: Job, shard: int, state: State, next_seq: dict[str, dict[str, int]]
    ) -> BookSink:
        """Creates the sink for one task's blocks.

        `state` holds the books as the blocks change them. `next_seq` has the next row number by
        table and coin. It is kept from task to task, for a format that numbers its rows.
        """

    def fill_sink(self, job: Job, warnings: list[str]) -> FillSink:
        """Creates the sink for one task's fills. What it adds to `warnings` reaches the user."""

    def finish(self, job: Job, runner: Runner, staged: Staged) -> Finished:
        """Turns the tasks' staged files into the final files to commit to the dataset."""


def intervals_ns(job: Job) -> Intervals:
    """Returns how often, in block time, the job's output format stores copies of the books."""
    if job.request.format != "parquet":
        return Intervals()
    seconds = (job.settings.depth_interval_s, job.settings.orders_interval_s)
    return Intervals(NS_PER_DAY, *(max(round(each * NS_PER_S), 1) for each in seconds))


def format_module(job: Job) -> FormatModule:
    """Imports the module of the job's output format."""
    return cast(FormatModule, import_module(f"{__package__}.{job.request.format}"))
