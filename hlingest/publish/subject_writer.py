"""Stores one NATS subject's messages one at a time, so that no failure can reorder them."""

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


class JobRunner:
    """A runner of the writers' coroutines as tasks, which any callback can hand a job to.

    A plain task group accepts tasks only while it is running, whereas jobs here wait for `run`.
    """

    def __init__(self) -> None:
        self._waiting: asyncio.Queue[WriteJob] = asyncio.Queue()  # a writer has one job at a time

    def start(self, job: WriteJob) -> None:
        self._waiting.put_nowait(job)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                tasks.create_task((await self._waiting.get())())


class SubjectWriter(Generic[T]):
    """The base of writers that store a queue of items on one NATS subject, in order.

    The usual item is sent from a callback, and needs no task.

    A writer sends only while it knows the subject's last message. That knowledge expires within the
    duplicate window, the time for which JetStream remembers message ids. So JetStream still knows
    the id of any message that another publisher has stored since the look-up, and drops a lagging
    publisher's copy.
    """

    def __init__(self, broker: Broker, jobs: JobRunner, kind: str, coin: str) -> None:
        self.queue: deque[T] = deque()
        self._broker, self._jobs, self._kind = broker, jobs, kind
        self._subject = subject_of(kind, coin)
        self._encoded_subject = self._subject.encode()
        self._generation = -1  # the broker's, when the last message was looked up
        self._known_until = 0.0
        self._sent_at = 0.0
        self._is_busy = False  # a message or a job is under way

    def put(self, item: T) -> None:
        """Queues an item, and starts on it if the writer is idle."""
        self.queue.append(item)
        self._advance()

    def forget_last(self) -> None:
        """Makes the writer look up the subject's last message again before it sends another."""
        self._known_until = 0

    def _step(self) -> bool:
        """Sends or skips the first queued item, or returns False if `_prepare` must run first."""
        raise NotImplementedError

    async def _prepare(self) -> None:
        """Does the slow work that must come before the first queued item can be sent.

        By default, this looks up the subject's last stored message.
        """
        await self._look_up_last()

    def _on_last(self, message: RawStreamMsg | None) -> None:
        """Records the result of looking up the last message stored on the writer's NATS subject.

        `message` is None if the subject is empty.
        """
        raise NotImplementedError

    def _advance(self) -> None:
        """Sends or skips queued items until none is left, or the writer has to wait.

        It waits for the acknowledgement of a message, or for a background job such as a look-up.
        """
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
        """Returns whether the writer's knowledge of the subject's last message is still valid."""
        now, broker = time.monotonic(), self._broker
        is_recent = now < self._known_until and now < broker.trusted_until
        return is_recent and self._generation == broker.generation

    async def _look_up_last(self) -> None:
        """Asks JetStream for the subject's last message, unless the writer already knows it."""
        broker = self._broker
        while not self._knows_last():
            await broker.is_up.wait()
            generation = broker.generation
            self._known_until = self._expiry_of_last(time.monotonic())
            self._on_last(await broker.ask(lambda stream: last_message(stream, self._subject)))
            self._generation = generation

    def _expiry_of_last(self, asked_at: float) -> float:
        """Returns the monotonic time until which a look-up of the last message can be trusted.

        It holds for half the time for which JetStream remembers message ids, and at least 0.5 s.
        """
        return asked_at + max(self._broker.window_s / 2, 0.5)

    def _begin_sending(self) -> None:
        self._is_busy, self._sent_at = True, time.monotonic()

    def _note_stored(self, *, is_duplicate: bool) -> None:
        # A message that the stream did not have yet is its last, which is as good as asking.
        if self._known_until and not is_duplicate:
            self._known_until = self._expiry_of_last(self._sent_at)

    def _count_skipped(self) -> None:
        self._broker.counts[self._kind, "skipped"] += 1
