"""Runs the work on Dask: this machine's cores and a cluster take the same path."""

import logging
import math
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
from dask import config as distributed_config

from hlingest.backfill.books import Shard
from hlingest.backfill.job import Job
from hlingest.backfill.outcome import Outcome
from hlingest.backfill.shuffle import split
from hlingest.backfill.trades import Stretch, key_of, stretches, write_trades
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
_CONNECT_S = 10
_WORKERS_S = 60
_DECODING_SHARE = 0.3  # of a book file's work, for the progress bar


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator["Cluster"]:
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
            yield Cluster(client)
        except (distributed.KilledWorker, CancelledError, ImportError) as error:
            raise HlingestError(
                f"the cluster failed; the same command goes on ({error})"
            ) from error


class Cluster:
    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._topic = f"hlingest-{uuid.uuid4()}"
        self.cores = sum(client.nthreads().values())

    def begin(self, job: Job, on_progress: Callable[[int], object]) -> None:
        # A year's list of files is too large to send with every task.
        with write_atomically(job.work / _JOB) as file:
            pickle.dump(job, file)
        self._client.subscribe_topic(self._topic, lambda event: on_progress(event[1]))

    def build_books(self, job: Job) -> list[list[Outcome]]:
        """Decoding runs ahead of the books, but only so far: its output waits on disk."""
        ahead = 1 + math.ceil(self.cores / 4)
        last: list[distributed.Future | None] = [None] * job.shards
        running: deque[list[distributed.Future]] = deque()
        done = []
        for segment in range(len(job.segments)):
            files = [
                (stream, file)
                for stream in job.book_streams
                for file in job.segment_files(stream, segment)
            ]
            shares = [self._submit(_split, job, *each) for each in files if job.shards > 1]
            last = [
                self._submit(_build, job, shard, segment, None, shares, last[shard])
                for shard in range(job.shards)
            ]
            running.append(last)
            if len(running) > ahead:
                done.append(self._client.gather(running.popleft()))
        done += [self._client.gather(each) for each in running]
        # Only some shards may have seen that the files end inside a block.
        if (
            cuts := [outcome.cut_height for outcome in done[-1] if outcome.cut_height]
            if done
            else []
        ):
            again = (
                self._submit(_build, job, n, len(done) - 1, min(cuts)) for n in range(job.shards)
            )
            done[-1] = self._client.gather(list(again))
        return done

    def write_trades(self, job: Job, start_ns: int) -> list[Outcome]:
        keys = self._client.gather(
            [self._submit(_key, job, file) for file in job.files[Stream.FILLS]]
        )
        tasks = [self._submit(_trades, job, stretch, start_ns) for stretch in stretches(keys)]
        return list(self._client.gather(tasks))

    def _submit(
        self, task: Callable[..., object], job: Job, *arguments: object
    ) -> distributed.Future:
        # Each task is safe to run again, which is all that a dead worker takes.
        return self._client.submit(task, self._topic, str(job.work / _JOB), *arguments, pure=False)


class _Progress:
    """Tells the command, about once a second."""

    def __init__(self, topic: str, weight: float = 1) -> None:
        self._topic, self._weight = topic, weight
        self._bytes, self._told_at = 0, 0.0

    def __call__(self, stored_bytes: int) -> None:
        self._bytes += stored_bytes
        if time.monotonic() - self._told_at > 1:
            self.tell()

    def tell(self) -> None:
        distributed.get_worker().log_event(self._topic, int(self._bytes * self._weight))
        self._bytes, self._told_at = 0, time.monotonic()


@contextmanager
def _task(topic: str, job_path: str, weight: float = 1) -> Iterator[tuple[Job, _Progress]]:
    if not Path(job_path).exists():
        raise UsageError(f"a worker cannot see {job_path}; all need --out at the same path")
    tune_memory()
    progress = _Progress(topic, weight)
    yield pickle.loads(Path(job_path).read_bytes()), progress
    progress.tell()


def _split(topic: str, job_path: str, stream: Stream, file: HourFile) -> None:
    with _task(topic, job_path, _DECODING_SHARE) as (job, progress):
        split(job, stream, file, progress)


def _build(
    topic: str, job_path: str, shard: int, segment: int, cut_height: int | None, *waited_for: object
) -> Outcome:
    with _task(topic, job_path, 1 - _DECODING_SHARE) as (job, progress):
        return Shard(job, shard, progress).build(segment, cut_height)


def _key(topic: str, job_path: str, file: HourFile) -> int | None:
    with _task(topic, job_path) as (job, _):
        return key_of(job, file)


def _trades(topic: str, job_path: str, stretch: Stretch, start_ns: int) -> Outcome:
    with _task(topic, job_path) as (job, progress):
        return write_trades(job, stretch, start_ns, progress)
