"""Runs a job's tasks: in this process, or on a `cluster`."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

from hlingest.backfill.job import Job

T = TypeVar("T")
OnProgress = Callable[[int], object]  # is told the stored bytes that have been read
Task = Callable[[Job, Any, OnProgress], T]


class Runner(Protocol):
    cores: int

    def begin(self, job: Job, on_progress: OnProgress) -> None: ...

    def map(self, task: Task[T], arguments: Iterable[object]) -> list[T]:
        """A task must be safe to run again."""


class ThisProcess:
    cores = 1

    def begin(self, job: Job, on_progress: OnProgress) -> None:
        self._job, self._on_progress = job, on_progress

    def map(self, task: Task[T], arguments: Iterable[object]) -> list[T]:
        return [task(self._job, each, self._on_progress) for each in arguments]
