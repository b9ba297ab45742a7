"""Tracks the daemon's health: counters, recent errors, the circuit breaker and freshness."""

import asyncio
import contextlib
import time
from collections import Counter, deque

import structlog
from prometheus_client import Histogram

from hlingest.config import HealthSettings
from hlingest.engine.breaker import Breaker, BreakerState
from hlingest.node.novelties import UNKNOWN_FIELD, UNKNOWN_FIELD_WARNING, counts_of
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_S
from hlingest.read.stream import AnyReader
from hlingest.read.tally import errors_in, events_in
from hlingest.serve.pacing import Budget
from hlingest.tail.detect import Output
from hlingest.tail.disk import Space

log = structlog.get_logger()

_LOGGED_PER_SECOND = 20
_TURNS_TO_WAKE = 3  # turns of the event loop between a file's change and the feed waking
_MAX_FEED_WAIT_S = 0.01  # how long background work waits for a busy feed
_SENDING_S = 0.003  # left free after each block, for its messages to be sent
_BUCKETS_S = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.07, 0.25, 1)


class Monitor:
    """The daemon's health and counters, which every part reports to.

    It also lets queries and background work wait, so that live blocks go first.
    """

    def __init__(self, settings: HealthSettings, engine_name: str) -> None:
        self.engine_name = engine_name
        self.output: Output | None = None  # what the node writes, once that is known
        self.budget = Budget()
        self.node_is_new_until = 0.0  # until then, a new node may still start other streams
        self.caught_up = False
        self.awaits_snapshot = False  # the node has been asked for the first snapshot
        self.block_time_ns = 0
        self.counts: Counter[str] = Counter()
        self.errors: deque[tuple[int, Problem]] = deque(maxlen=settings.error_ring_size)
        self.breaker = Breaker(settings.breaker_rule)
        self.readers: dict[Stream, AnyReader] = {}
        self.checkpoint_time = 0.0  # Unix time of the last checkpoint, or 0
        self.block_seconds = _histogram(
            "block", "From reading a block's last bytes to its fan-out's end"
        )
        self.flush_seconds = _histogram(
            "flush", "Encoding and queueing a block for its subscribers"
        )
        self.disk_space: Space | None = None
        self._queries = asyncio.Lock()
        self.feed_rests = asyncio.Event()  # set while the feed waits for the files to grow
        self._block_seen = asyncio.Event()
        self.stale_after_s = settings.stale_after_s
        self._max_lag_s = settings.max_lag_s
        self._last_block_at = time.monotonic()
        self._log_second = self._logged = 0

    @property
    def stale(self) -> bool:
        """Whether no block has arrived for longer than `stale_after_s`."""
        return time.monotonic() - self._last_block_at > self.stale_after_s

    @property
    def lagging(self) -> bool:
        """Whether `max_lag_s` is set, and the last block is older than that by the wall clock."""
        # A block is at least as old as its line, whatever time the line gives.
        silent_s = time.monotonic() - self._last_block_at
        lag_s = max(time.time() - self.block_time_ns / NS_PER_S, silent_s)
        return self._max_lag_s is not None and lag_s > self._max_lag_s

    @property
    def publishing(self) -> bool:
        """Whether the circuit breaker lets the books be published, which it does unless tripped."""
        return self.breaker.state is BreakerState.CLOSED

    @property
    def ready(self) -> bool:
        return self.condition == "ready"

    @property
    def condition(self) -> str:
        """The daemon's state in a few words: "ready", or the first reason why it is not."""
        if not self.publishing:
            return "circuit breaker " + self.breaker.state.replace("_", "-")
        if self.output is None:
            return "starting"
        if not self.caught_up:
            return "not caught up"
        if self.stale:
            return "stale"
        if self.awaits_snapshot:
            return "waiting for a snapshot"
        return "lagging" if self.lagging else "ready"

    def lacks(self, stream: Stream) -> bool:
        """Returns whether the node is known not to write a stream."""
        if self.output is None or stream in self.output.streams:
            return False
        return time.monotonic() > self.node_is_new_until

    def backdate(self, written_at_s: float) -> None:
        """Sets the last block's arrival time to `written_at_s`, a Unix time, if that is earlier.

        Staleness is then measured from when the node wrote the block, not from when it was read.
        """
        silent_s = time.time() - written_at_s
        self._last_block_at = min(self._last_block_at, time.monotonic() - silent_s)

    def saw_block(self, seconds: float) -> None:
        """Counts a block that has just been published, and restarts the timer for staleness.

        `seconds` is how long the block took, from being read to being queued for subscribers.
        """
        self._last_block_at = time.monotonic()
        self.counts["blocks"] += 1
        self.block_seconds.observe(seconds)
        self._block_seen.set()

    async def next_block(self, timeout_s: float) -> None:
        """Waits until the next block has been applied and sent, or until the timeout."""
        self._block_seen.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._block_seen.wait()
                await asyncio.sleep(0.005)  # for its messages to leave

    async def query_turn(self) -> None:
        """Waits for a query's turn to start. One query starts in each pass of the event loop."""
        async with self._queries:
            await asyncio.sleep(0)

    async def give_way(self) -> None:
        """Pauses background work between its steps, so that a live block is read and sent first."""
        for _ in range(_TURNS_TO_WAKE):
            await asyncio.sleep(0)
        if not self.feed_rests.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_MAX_FEED_WAIT_S):
                    await self.feed_rests.wait()
        if (left_s := self._last_block_at + _SENDING_S - time.monotonic()) > 0:
            await asyncio.sleep(left_s)

    def report(self, problem: Problem) -> None:
        """Counts and logs one problem, without counting it towards the circuit breaker."""
        self.note({problem.kind: 1}, [problem])

    def record(self, counts: dict[str, int], problems: list[Problem]) -> None:
        """Records an engine's counts and problems, and feeds them to the circuit breaker.

        Call it with neither to let the breaker change state just because time has passed.
        """
        errors = errors_in(counts)
        before = self.breaker.state
        records = events_in(counts) + counts.get("filtered", 0) + errors
        after = self.breaker.record(time.monotonic(), records, errors)
        self.note(counts, problems)
        if after is before:
            return
        if after is BreakerState.OPEN:
            self.counts["breaker_trips"] += 1
            last_error = str(self.errors[-1][1]) if self.errors else ""
            log.error("circuit breaker open: publishing stops", last_error=last_error)
        else:
            log.info(f"circuit breaker {after.replace('_', '-')}")

    def note(self, counts: dict[str, int], problems: list[Problem]) -> None:
        """Adds to the counters, and keeps and logs problems, bypassing the circuit breaker."""
        if counts:
            for field in counts_of(UNKNOWN_FIELD, counts):
                if not self.counts[UNKNOWN_FIELD + field]:
                    log.warning(UNKNOWN_FIELD_WARNING, field=field)
        self.counts.update(counts)
        for problem in problems:
            self.errors.append((time.time_ns(), problem))
            if self.publishing and self._may_log():
                fields = self.errors[-1][1]._asdict()
                log.warning(fields.pop("kind").replace("_", " "), **fields)

    def _may_log(self) -> bool:
        """Counts one log line, and returns whether it is within this second's limit."""
        second = int(time.monotonic())
        self._logged = self._logged + 1 if second == self._log_second else 1
        self._log_second = second
        return self._logged <= _LOGGED_PER_SECOND


def _histogram(name: str, meaning: str) -> Histogram:
    return Histogram(f"hlingest_{name}_seconds", meaning, buckets=_BUCKETS_S, registry=None)
