"""Runs the tasks of a planned job, which leave staged files for the commit."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hlingest.backfill.books.build import Builder, BuiltBooks, build_books
from hlingest.backfill.books.ends import join_closing
from hlingest.backfill.books.shard import build_block_range
from hlingest.backfill.books.shuffle import spread_coins
from hlingest.backfill.dataset.manifest import CLOSING, Manifest, Resume, StoredCursor
from hlingest.backfill.fills.funding import write_funding
from hlingest.backfill.fills.hours import HourOutcome
from hlingest.backfill.fills.tasks import write_fills
from hlingest.backfill.job import Job
from hlingest.backfill.outcome import RECENT_PROBLEMS, Outcome
from hlingest.backfill.plan import first_fills_cursor, first_funding_cursor, trim_eras
from hlingest.backfill.runner import OnProgress, Runner, ThisProcess
from hlingest.backfill.sources import Snapshots
from hlingest.backfill.summary import total
from hlingest.errors import InputError
from hlingest.extras import require_extra
from hlingest.read.tally import errors_in, events_in

_USEFUL_SHARDS = 16  # with more, the busiest coin's shard sets the pace anyway


class Machines(NamedTuple):
    """The workers that a backfill is to run on, and the callbacks for its progress bar."""

    workers: int | None
    scheduler: str | None
    on_total: Callable[[int], object]
    on_progress: OnProgress


class Done(NamedTuple):
    """The results of all of a job's tasks, ready to be committed."""

    books: BuiltBooks
    whole: Outcome  # all tasks' outcomes, merged
    resume: Resume
    others: dict[str, Path]  # staged files that hold no rows, by their name in the dataset


def connect(job: Job, machines: Machines, stack: ExitStack, warnings: list[str]) -> Runner:
    """Returns the runner for a job: this process, or a Dask cluster that `stack` will close.

    If there are too few snapshots to give each worker a block range, this also divides the job's
    coins into shards. Plain files cannot be divided so, and add to `warnings` instead.
    """
    if not machines.scheduler and (machines.workers or 1) == 1:
        return ThisProcess()
    require_extra("dask", "--workers or --scheduler")
    from hlingest.backfill.cluster import connected

    runner = stack.enter_context(connected(machines.workers, machines.scheduler))
    shards = machines.workers or min(runner.cores, _USEFUL_SHARDS)
    if job.files and len(job.snapshots) + 1 < min(shards, _USEFUL_SHARDS):
        if job.guarantees.heights:
            spread_coins(job, shards)
        else:
            warnings.append(
                "plain files have no heights to part the coins by: one worker builds the books"
            )
    return runner


def work(
    job: Job, runner: Runner, snapshots: Snapshots, machines: Machines, manifest: Manifest
) -> Done:
    """Runs the tasks that write the rows of the books, the fills and the funding.

    `manifest` describes the dataset as it was before this run.
    """
    resumed = job.resume.fills
    eras = trim_eras(job, job.eras, resumed) + trim_eras(job, job.misc_eras, job.resume.funding)
    every = [*job.files.values(), *(era.files for era in eras)]
    machines.on_total(sum(file.size for files in every for file in files))
    runner.begin(job, machines.on_progress)
    books = BuiltBooks()
    if job.files:
        books = build_books(job, runner, _builder(job, runner))
    began_ns = next((each.began_ns for built in books.built[:1] for each in built.outcomes), 0)
    stored = resumed or first_fills_cursor(job, snapshots, began_ns)
    funding_from = job.resume.funding or first_funding_cursor(job, snapshots, began_ns, manifest)
    job.eras = trim_eras(job, job.eras, stored)
    job.misc_eras = trim_eras(job, job.misc_eras, funding_from)
    runner.begin(job, machines.on_progress)
    fills = write_fills(job, runner, stored)
    funding = write_funding(job, runner, funding_from)
    whole = total(books, [*fills, *funding])
    is_new = job.resume == Resume()
    if is_new and errors_in(whole.counts) and not (whole.ranges or events_in(whole.counts)):
        raise InputError(f"nothing is readable: {whole.problems[0]}")
    stored = _last_cursor(fills) or stored
    # A start that was only inferred is not kept, so misc_events that come later can reach back.
    read_from = funding_from if funding_from and funding_from.is_read else job.resume.funding
    funding_to = _last_cursor(funding) or read_from
    last_outcomes = (*books.last, *fills[-2:], *funding[-2:])
    recent = [problem for each in last_outcomes for problem in each.recent_problems]
    resume = job.resume.model_copy(update={"fills": stored, "funding": funding_to})
    resume.recent_problems = list(dict.fromkeys(resume.recent_problems + recent))[-RECENT_PROBLEMS:]
    return Done(books, whole, resume, _close_books(job, books, resume))


def _last_cursor(outcomes: list[HourOutcome]) -> StoredCursor | None:
    return next((each.cursor for each in reversed(outcomes) if each.cursor), None)


def _builder(job: Job, runner: Runner) -> Builder:
    """Returns a function that builds the books of a list of block ranges and returns the results.

    Each range is one task if the job has a single shard, and is otherwise divided among the shards.
    """
    if job.shards == 1:
        return partial(runner.map, build_block_range)
    from hlingest.backfill.cluster import Cluster

    assert isinstance(runner, Cluster)
    return lambda block_ranges: [runner.build_sharded(job, each) for each in block_ranges]


def _close_books(job: Job, books: BuiltBooks, resume: Resume) -> dict[str, Path]:
    """Stages the run's final books as `closing.json`, and records in `resume` how to continue them.

    Returns the staged file by its name in the dataset, or an empty dict if the run built no books.
    """
    if not (last := books.last):
        return {}
    parts = [each.closing.part for each in last if each.closing]
    stored = {"fills": resume.fills, "funding": resume.funding}
    ends = {name: each.cursor for name, each in stored.items() if each and each.is_read}
    resume.header = join_closing(parts, ends, closing := job.new_staged())
    resume.streams, resume.next_seq = list(job.files), last[0].carried.next_seq
    resume.contradicted = sorted({coin for each in last for coin in each.carried.contradicted})
    resume.needs_opening = last[0].carried.restarts
    if any(each.carried.has_blocks for each in last):
        is_known_complete = (
            job.guarantees.one_line_per_block or job.request.append or last[0].saw_past
        )
        resume.is_last_block_open = job.guarantees.heights and not is_known_complete
    return {CLOSING: closing}
