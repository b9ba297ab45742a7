"""Runs a job's tasks on Dask, in the same way on this machine's cores as on a remote cluster."""

import logging
import math
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import distributed
from dask import config as distributed_config

from hlingest import __version__
from hlingest.backfill.books.block_range import BlockRange
from hlingest.backfill.books.shard import BookOutcome, Shard
from hlingest.backfill.books.shuffle import split
from hlingest.backfill.job import Job
from hlingest.backfill.runner import OnProgress, T, Task
from hlingest.errors import HlingestError, UsageError
from hlingest.files import write_atomically
from hlingest.memory import tune_memory
from hlingest.node.paths import HourFile, Stream

# Dask's profiler and monitors keep interrupting the one thread that does the work.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
_JOB = "job.pickle"
_OTHER_VERSION = "another version of hlingest"
_CONNECT_S = 10
_WORKERS_S = 60
_DECODING_SHARE = 0.3  # of a book file's work, for the progress bar
_BUILDING_SHARE = 1 - _DECODING_SHARE


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator["Cluster"]:
    """Connects to a Dask scheduler, or starts a local cluster if no scheduler is given.

    Refuses workers with another version of hlingest, and turns Dask's failures into user errors.
    """
    with ExitStack() as stack:
        stack.enter_context(distributed_config.set(_QUIET))
        if scheduler is None:
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    worker_dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    memory_limit=None,  # Dask cannot spill books, so it could only kill the worker
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=_CONNECT_S))
            client.wait_for_workers(1, _WORKERS_S)
        except (OSError, ValueError) as error:
            raise UsageError(f"no Dask scheduler with a worker at {scheduler}: {error}") from error
        try:
            client.run(_version_guard())
        except RuntimeError as error:
            if refusal := _refusal(error):
                raise UsageError(refusal) from None
            raise
        except OSError:
            pass  # a worker has just died; each task checks the worker that runs it anyway
        try:
            yield Cluster(client)
        except (distributed.KilledWorker, CancelledError, ImportError) as error:
            raise HlingestError(
                f"the cluster failed; the same command goes on ({error})"
            ) from error
        except RuntimeError as error:
            if refusal := _refusal(error):
                raise HlingestError(f"{refusal}, and the same command goes on") from None
            raise


def _version_guard() -> Callable[..., object]:
    """Returns a function that checks a worker's hlingest version, and then makes a pickled call.

    The worker may have any hlingest or none. So the function is a closure, which Dask sends as
    code and not by name, and it uses nothing of hlingest's until the versions have matched.
    """
    ours, marker = __version__, _OTHER_VERSION

    def guard(call: bytes | None = None, *waited_for: object, dask_worker: object = None) -> object:
        try:
            from hlingest import __version__ as theirs
        except ImportError:
            theirs = ""
        if theirs != ours:
            worker: Any = dask_worker or distributed.get_worker()  # `Client.run` passes it in
            raise RuntimeError(marker, worker.address, theirs)
        if call is None:
            return None
        function, *arguments = pickle.loads(call)
        # Dask unpacks a result on the next task's worker, before the guard has run there.
        return pickle.dumps(function(*arguments))

    return guard


def _refusal(error: RuntimeError) -> str | None:
    """Returns the message for the user if the error reports a worker's wrong version, or None."""
    if error.args[:1] != (_OTHER_VERSION,):
        return None
    _, address, version = error.args
    has = f"hlingest {version}" if version else "no hlingest"
    return (
        f"the Dask worker {address} has {has}, but this is hlingest {__version__}; "
        f"install {__version__} there or stop that worker"
    )


class Cluster:
    """A `Runner` that sends tasks to Dask workers."""

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._guard = _version_guard()  # on every task, since a worker can join at any time
        self.cores = sum(client.nthreads().values())

    def begin(self, job: Job, on_progress: OnProgress) -> None:
        # A year's list of files is too large to send with every task.
        self._job_path = str(job.work / _JOB)
        self._topic = f"hlingest-{uuid.uuid4()}"
        with write_atomically(job.work / _JOB) as file:
            pickle.dump(job, file)
        self._client.subscribe_topic(self._topic, lambda event: on_progress(event[1]))

    def map(self, task: Task[T], arguments: Iterable[object]) -> list[T]:
        return self._gather([self._submit(task, each) for each in arguments])

    def build_sharded(self, job: Job, block_range: BlockRange) -> list[list[BookOutcome]]:
        """Builds a block range's books in shards, and returns the results by segment and shard.

        Files are decoded only a few segments ahead of the books, since the decoded events take up
        disk space until they are used.
        """
        ahead = 1 + math.ceil(self.cores / 4)
        last: list[distributed.Future | None] = [None] * job.shards
        running: deque[list[distributed.Future]] = deque()
        done: list[list[BookOutcome]] = []
        for segment in block_range.segments(job):
            shares = [
                self._submit(_split, (block_range, stream, file), weight=_DECODING_SHARE)
                for stream in job.files
                for file in block_range.files(job, stream, segment)
            ]
            last = [
                self._submit(
                    _build,
                    (block_range, shard, segment, None),
                    shares,
                    before,
                    weight=_BUILDING_SHARE,
                )
                for shard, before in enumerate(last)
            ]
            running.append(last)
            if len(running) > ahead:
                done.append(self._gather(running.popleft()))
                if all(each.is_over for each in done[-1]):
                    break
        done += [self._gather(each) for each in running]
        # Only some shards may have seen that the files end inside a block.
        if cuts := [outcome.cut_height for outcome in done[-1] if outcome.cut_height]:
            final = len(job.segments) - 1
            done[-1] = self.map(
                _build, [(block_range, n, final, min(cuts)) for n in range(job.shards)]
            )
        return done

    def _submit(
        self, task: Task[object], argument: object, *waited_for: object, weight: float = 1
    ) -> distributed.Future:
        # Each task is safe to run again, so a dead worker needs no other recovery.
        call = pickle.dumps((_run, self._topic, self._job_path, task, argument, weight))
        key = f"hlingest-{uuid.uuid4()}"
        return self._client.submit(self._guard, call, *waited_for, key=key)

    def _gather(self, futures: list[distributed.Future]) -> list[Any]:
        return [pickle.loads(result) for result in self._client.gather(futures)]


class _WorkerProgress:
    """A progress callback that sends a worker's bytes read to the command about once a second."""

    def __init__(self, topic: str, weight: float = 1) -> None:
        self._topic, self._weight = topic, weight
        self._bytes, self._reported_at = 0, 0.0

    def __call__(self, stored_bytes: int) -> None:
        self._bytes += stored_bytes
        if time.monotonic() - self._reported_at > 1:
            self.report()

    def report(self) -> None:
        distributed.get_worker().log_event(self._topic, int(self._bytes * self._weight))
        self._bytes, self._reported_at = 0, time.monotonic()


def _run(topic: str, job_path: str, task: Task[object], argument: object, weight: float) -> object:
    """Runs one task on a worker, after loading the job from the shared work folder."""
    if not Path(job_path).exists():
        raise UsageError(f"a worker cannot see {job_path}; all need the same paths")
    tune_memory()
    progress = _WorkerProgress(topic, weight)
    result = task(pickle.loads(Path(job_path).read_bytes()), argument, progress)
    progress.report()
    return result


def _split(job: Job, which: tuple[BlockRange, Stream, HourFile], on_progress: OnProgress) -> None:
    block_range, stream, file = which
    split(job, block_range.folder(job), stream, file, on_progress)


def _build(
    job: Job, which: tuple[BlockRange, int, int, int | None], on_progress: OnProgress
) -> BookOutcome:
    block_range, shard, segment, cut_height = which
    return Shard(job, block_range, shard, on_progress).build(segment, cut_height)
