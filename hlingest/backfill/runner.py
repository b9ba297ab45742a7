"""Defines the interface for running a job's tasks, and the runner that needs no cluster."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

from hlingest.backfill.job import Job

T = TypeVar("T")
OnProgress = Callable[[int], object]  # takes the number of bytes just read, as stored on disk
Task = Callable[[Job, Any, OnProgress], T]


class Runner(Protocol):
    """An executor of a job's tasks: `ThisProcess`, or `cluster.Cluster`."""

    cores: int

    def begin(self, job: Job, on_progress: OnProgress) -> None:
        """Sets the job and the progress callback that later tasks are given."""

    def map(self, task: Task[T], arguments: Iterable[object]) -> list[T]:
        """Runs the task once for each argument, and returns the results in order.

        The task must be safe to run again, since a cluster retries it if a worker dies.
        """


class ThisProcess:
    """A `Runner` that runs tasks one after another in the calling process."""

    cores = 1

    def begin(self, job: Job, on_progress: OnProgress) -> None:
        self._job, self._on_progress = job, on_progress

    def map(self, task: Task[T], arguments: Iterable[object]) -> list[T]:
        return [task(self._job, each, self._on_progress) for each in arguments]
