"""A backfill from start to end."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple, Protocol

from hlingest.backfill.books import Shard
from hlingest.backfill.folder import claimed, discard_if_empty, write_closing, write_manifest
from hlingest.backfill.formats.tardis import join_parts
from hlingest.backfill.job import Job, Request
from hlingest.backfill.manifest import manifest, total
from hlingest.backfill.outcome import Outcome
from hlingest.backfill.plan import plan, spread_coins
from hlingest.backfill.trades import key_of, stretches, write_trades
from hlingest.errors import HlingestError, InputError, UsageError
from hlingest.extras import require_extra
from hlingest.node.paths import Stream
from hlingest.offline.drive import Totals
from hlingest.offline.snapshots import opening_state
from hlingest.read.tally import errors_in, events_in
from hlingest.tail.archive import sort_out


class Result(NamedTuple):
    manifest: dict[str, Any]
    warnings: list[str]
    seconds: float  # of reading and writing rows, without the snapshots; 0 if all was done before


class Runner(Protocol):
    cores: int

    def begin(self, job: Job, on_progress: Callable[[int], object]) -> None: ...
    def build_books(self, job: Job) -> list[list[Outcome]]: ...
    def write_trades(self, job: Job, start_ns: int) -> list[Outcome]: ...


class _ThisProcess:
    """Runs the same tasks as `Cluster`, one after the other."""

    cores = 1

    def begin(self, job: Job, on_progress: Callable[[int], object]) -> None:
        self._on_progress = on_progress

    def build_books(self, job: Job) -> list[list[Outcome]]:
        shard = Shard(job, 0, self._on_progress)
        return [[shard.build(segment)] for segment in range(len(job.segments))]

    def write_trades(self, job: Job, start_ns: int) -> list[Outcome]:
        keys = [key_of(job, file) for file in job.files[Stream.FILLS]]
        return [write_trades(job, each, start_ns, self._on_progress) for each in stretches(keys)]


def backfill(
    request: Request,
    *,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    on_total: Callable[[int], object],
    on_progress: Callable[[int], object],
) -> Result:
    if request.format == "parquet":
        require_extra("parquet", "--format parquet")
    archive = sort_out(request.source.files(), request.source.open)
    job = plan(request, archive)
    warnings = [f"passed over {each}" for each in archive.passed_over]
    on_total(sum(file.size for files in job.files.values() for file in files))
    with ExitStack() as stack:
        runner: Runner = _ThisProcess()
        if scheduler or (workers or 1) > 1:
            require_extra("dask", "--workers or --scheduler")
            from hlingest.backfill.cluster import connected

            runner = stack.enter_context(connected(workers, scheduler))
        shards = (workers or runner.cores) if job.book_streams else 1
        if shards > 1 and job.promises.heights:
            spread_coins(job, shards)
        elif shards > 1:
            warnings.append(
                "plain files have no heights to part the coins by: one worker builds the books"
            )
        if finished := stack.enter_context(claimed(job, overwrite)):
            return Result(
                finished, [*warnings, "this run was finished before; nothing was done"], 0
            )
        try:
            runner.begin(job, on_progress)
            return _work(job, runner, warnings)
        except OSError as error:
            raise HlingestError(
                f"cannot write to {request.out}: {error}; the same command goes on"
            ) from error
        except (InputError, UsageError):
            discard_if_empty(job)
            raise


def _work(job: Job, runner: Runner, warnings: list[str]) -> Result:
    books = runner.build_books(job)
    trades = runner.write_trades(job, _start_ns(job)) if Stream.FILLS in job.files else []
    whole = total(books, trades)
    if errors_in(whole.counts) and not (whole.first or events_in(whole.counts)):
        raise InputError(f"nothing is readable: {whole.problems[0]}")
    if books:
        write_closing(job, whole.height)
    files = join_parts(job, whole.files) if job.request.format == "tardis" else whole.files
    summary = manifest(job, whole, files)
    write_manifest(job, summary)
    if not files:
        warnings.append("no rows: check --from, --to and --coin, whose case matters")
    return Result(summary, warnings + whole.warnings, whole.seconds)


def _start_ns(job: Job) -> int:
    """Where plain fills begin, which only the snapshot's orders can tell."""
    if job.promises.heights:
        return 0
    return opening_state(job.backend(), job.request.settings, job.promises, Totals()).resume_ns
