"""Stores one subject's messages one at a time, so that no failure can put them out of order."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Generic, TypeVar

from nats.js.api import RawStreamMsg

from hlingest.bus.layout import subject_of
from hlingest.bus.stream import last_message
from hlingest.publish.broker import Broker

T = TypeVar("T")
WriteJob = Callable[[], Coroutine[None, None, None]]


class Jobs:
    """Runs the writers' jobs as tasks. Unlike a task group, it takes them from any callback."""

    def __init__(self) -> None:
        self._waiting: asyncio.Queue[WriteJob] = asyncio.Queue()  # a writer has one job at a time

    def start(self, job: WriteJob) -> None:
        self._waiting.put_nowait(job)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                tasks.create_task((await self._waiting.get())())


class SubjectWriter(Generic[T]):
    """Works through a queue. The usual item is sent from a callback, and needs no task.

    A writer sends only while it knows the subject's last message. Whatever the stream has gained
    since then, JetStream still knows by its id, so a publisher that lags adds nothing twice.
    """

    def __init__(self, broker: Broker, jobs: Jobs, kind: str, coin: str) -> None:
        self.queue: deque[T] = deque()
        self._broker, self._jobs, self._kind = broker, jobs, kind
        self._subject = subject_of(kind, coin)
        self._encoded_subject = self._subject.encode()
        self._generation = -1  # the broker's, when the last message was looked up
        self._known_until = 0.0
        self._sent_at = 0.0
        self._is_busy = False  # a message or a job is under way

    def put(self, item: T) -> None:
        self.queue.append(item)
        self._advance()

    def forget_last(self) -> None:
        self._known_until = 0

    def _step(self) -> bool:
        """Sends or skips the first item. Returns False if `_prepare` has to come first."""
        raise NotImplementedError

    async def _prepare(self) -> None:
        """Does what has to be waited for before the first item can be dealt with."""
        await self._look_up_last()

    def _on_last(self, message: RawStreamMsg | None) -> None:
        """Takes note of the subject's last message."""
        raise NotImplementedError

    def _advance(self) -> None:
        while self.queue and not self._is_busy:
            if not (self._knows_last() and self._step()):
                self._start_job(self._prepare)

    def _start_job(self, job: WriteJob) -> None:
        async def run() -> None:
            await job()
            self._is_busy = False
            self._advance()

        self._is_busy = True
        self._jobs.start(run)

    def _knows_last(self) -> bool:
        now, broker = time.monotonic(), self._broker
        is_recent = now < self._known_until and now < broker.trusted_until
        return is_recent and self._generation == broker.generation

    async def _look_up_last(self) -> None:
        """Asks for the subject's last message, unless that is known."""
        broker = self._broker
        while not self._knows_last():
            await broker.is_up.wait()
            generation, self._known_until = (
                broker.generation,
                self._end_of_knowledge(time.monotonic()),
            )
            self._on_last(await broker.ask(lambda stream: last_message(stream, self._subject)))
            self._generation = generation

    def _end_of_knowledge(self, asked_at: float) -> float:
        return asked_at + max(self._broker.window_s / 2, 0.5)

    def _begin_sending(self) -> None:
        self._is_busy, self._sent_at = True, time.monotonic()

    def _note_stored(self, *, is_duplicate: bool) -> None:
        # A message that the stream did not have yet is its last, which is as good as asking.
        if self._known_until and not is_duplicate:
            self._known_until = self._end_of_knowledge(self._sent_at)

    def _count_skipped(self) -> None:
        self._broker.counts[self._kind, "skipped"] += 1
