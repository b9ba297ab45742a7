"""An event loop on a simulated clock, which jumps to the next timer whenever nothing is ready."""

import asyncio
import contextlib
import contextvars
import itertools
import time
from unittest import mock

# Each task has the `process` that this held where it was created, as a child has its parent's.
PROCESS = contextvars.ContextVar("process", default=None)

_TURN_S = 0.00005  # so that code which spins until a deadline gets there
_MAX_TURNS = 300_000


class SpinningError(Exception):
    """The loop has turned far more often than any program needs."""


class _Future(asyncio.Future):
    def __hash__(self):
        return self.serial


class _Task(asyncio.Task):
    def __init__(self, job, **options):
        super().__init__(job, **options)
        self.process = PROCESS.get()

    def __hash__(self):
        return self.get_loop().serial_of(self)


class SimulatedLoop(asyncio.BaseEventLoop):
    """Has no sockets and no threads. A thread's job takes `thread_s`, and runs at its end."""

    def __init__(self, wall_s, thread_s):
        super().__init__()
        self.turns = 0
        self._now, self._wall_offset_s, self._thread_s = 1000.0, wall_s - 1000.0, thread_s
        self._selector = self
        self._serials = itertools.count(1)
        self._busy_until = {}  # by executor
        self.set_task_factory(lambda loop, job, **options: _Task(job, loop=loop, **options))

    def time(self):
        return self._now

    def wall_s(self):
        return self._now + self._wall_offset_s

    def set_wall(self, wall_s):
        """Moves the wall clock alone, so that hours pass at no cost."""
        self._wall_offset_s = wall_s - self._now

    def serial_of(self, thing):
        """Returns a hash that is the same in every run. Addresses would order sets by chance."""
        if not hasattr(thing, "serial"):
            thing.serial = next(self._serials)
        return thing.serial

    def create_future(self):
        future = _Future(loop=self)
        future.serial = next(self._serials)
        return future

    def run_in_executor(self, executor, job, *args):
        future = self.create_future()

        def run():
            if not future.cancelled():
                try:
                    future.set_result(job(*args))
                except Exception as error:
                    future.set_exception(error)

        if not self._thread_s:
            self.call_soon(run)
        elif executor is None:
            self.call_later(self._thread_s / 10, run)
        else:  # it has one thread, so its jobs keep their order
            ends_at = max(self._now, self._busy_until.get(executor, 0)) + self._thread_s
            self._busy_until[executor] = ends_at
            self.call_at(ends_at, run)
        return future

    def select(self, timeout_s):
        self._now += max(timeout_s or 0, _TURN_S)
        self.turns += 1
        if self.turns == _MAX_TURNS:
            raise SpinningError("the event loop spins")
        return ()

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass

    @contextlib.contextmanager
    def as_the_clock(self):
        """Has the `time` module follow this loop."""
        with mock.patch.multiple(
            time,
            monotonic=self.time,
            perf_counter=self.time,
            time=self.wall_s,
            time_ns=lambda: int(self.wall_s() * 1e6) * 1000,
        ):
            yield
