"""The history index as the event loop uses it: it takes the logs' blocks and answers queries.

Blocks wait here for a moment, and go to the index's thread in batches. A query takes the waiting
blocks along, so that its answer is as new as the logs.
"""

import asyncio
import contextlib
import math
import sqlite3
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from hlingest.backoff import Backoff
from hlingest.engine.events import EventBlock
from hlingest.events.coverage import Coverage, HeldRange
from hlingest.events.errors import NotYetError
from hlingest.events.index.database import Database, IndexFailedError
from hlingest.events.index.rows import IndexEntry, entry_of
from hlingest.events.index.thread import IndexThread
from hlingest.events.log import EventLog
from hlingest.node.cursor import BEFORE, Cursor
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_MS

T = TypeVar("T")

_WRITE_S = 2
_COMMIT_S = 5
_ANSWER_S = 5  # clients give up after ten
_STUCK_S = 30
_MAX_WAITING_ROWS = 50_000
_MAX_QUESTIONS = 1000
_FUNDING_BATCHES_A_WRITE = 20  # an hour's funding takes seconds, and questions need their turns
_BUSY = "the history index is busy; ask again"


class Found(NamedTuple, Generic[T]):
    """The result of a query on the index, with the coverage of each kind of data at that time."""

    value: T
    fills: Coverage
    candles: Coverage  # also covers the last trades and the TWAPs' slices
    twaps: Coverage
    misc_events: Coverage


class _Outcome(NamedTuple):
    """The result of a write on the index's thread, with what the index holds after it."""

    has_failed: bool
    is_committed: bool
    problems: list[Problem]
    coverage: dict[Stream, Coverage]
    generation: int
    chain_start_ns: int


class HistoryIndex:
    """The event loop's handle on the SQLite index, which queues work for the index's thread."""

    def __init__(
        self,
        database: Database,
        logs: Mapping[Stream, EventLog],
        coins: frozenset[str],
        report: Callable[[Problem], None],
    ) -> None:
        self.coins = coins
        self.coverage = {stream: Coverage(stream) for stream in logs}  # as of the last write
        self.chain_start_ns = 0
        self.generation = 0  # rises whenever rows have been lost
        self._changed = asyncio.Event()
        self._backoff = Backoff(0.5, 60)  # after a write has failed
        self._database, self._logs, self._report = database, logs, report
        self._thread = IndexThread()
        self._submitted_at: deque[float] = deque()  # when each unfinished job was submitted
        self._last_problem: Problem | None = None
        self._waiting: list[IndexEntry] = []
        self._unwritten_rows = self._questions = 0
        self._commit_at = self._paused_until = 0.0
        self._has_lost_rows = self._is_stuck = self._is_closing = False

    @property
    def is_failing(self) -> bool:
        """Whether a write hangs, or the index is pausing after a write that failed."""
        return self._is_stuck or time.monotonic() < self._paused_until

    @property
    def has_funding_to_write(self) -> bool:
        return any("funding" in entry.rows for entry in self._waiting)

    @property
    def era(self) -> tuple[int, int]:
        """A value that changes when the index loses rows, or is told that a new chain has begun.

        Work that began under another value is out of date.
        """
        return self.generation, self.chain_start_ns

    def add(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Queues a live block to be written. `previous` is the cursor just before the block.

        If the index is failing or the queue is full, the block is dropped, and is read from the
        node's files again later.
        """
        if self._unwritten_rows < _MAX_WAITING_ROWS and not self.is_failing:
            entry = entry_of(stream, previous or Cursor.after(block, BEFORE), block, self.coins)
            self._waiting.append(entry)
            self._unwritten_rows += len(entry)
        else:
            self._has_lost_rows = True

    async def changed(self) -> None:
        """Waits until the index has finished its next write."""
        await self._changed.wait()

    async def run(self) -> None:
        """Writes the queued blocks every few seconds, and reports a write that hangs."""
        while True:
            await asyncio.sleep(_WRITE_S)
            if self._overdue_s > _STUCK_S and not self._is_stuck:
                self._is_stuck = True
                cause = f"the history index has not finished a write in {_STUCK_S} s"
                self._report(self._database.problem(cause))
            if not self._submitted_at and (self._waiting or self._commit_at or self._has_lost_rows):
                self._submit([], lambda _: None)

    async def write(self, entries: list[IndexEntry], *, commits: bool = False) -> bool:
        """Writes the given entries and the queued ones. Returns False if the index lost rows.

        Rows are lost when an error rolls them back, or when the file is set aside.
        """
        generation = self.generation
        await asyncio.shield(self._submit(entries, lambda _: None, commits=commits))
        return generation == self.generation

    async def ask(
        self, question: Callable[[sqlite3.Connection], T], *, needs_funding: bool = False
    ) -> Found[T]:
        """Runs a function of `queries` on the index, after writing the blocks that are queued.

        Without `needs_funding`, it does not wait until all of an hour's funding is written. Raises
        a `NotYetError` if the index fails, is too slow or has too many questions.
        """
        if self._questions >= _MAX_QUESTIONS:
            raise NotYetError("the history index has too many questions; ask again")
        if self._overdue_s > _ANSWER_S:
            raise NotYetError(_BUSY)
        logs = {stream: (log.head, log.known_to_ns) for stream, log in self._logs.items()}

        def answer(database: Database) -> Found[T]:
            value, progress = database.ask(question), database.progress
            fills, twaps, misc_events = (
                _up_to_date(database.coverage(stream), *logs[stream])
                for stream in (Stream.FILLS, Stream.TWAPS, Stream.MISC_EVENTS)
            )
            twaps.kept_since_ms = progress.candles_since_ms
            candles = replace(fills, kept_since_ms=progress.candles_since_ms)
            fills.kept_since_ms = misc_events.kept_since_ms = progress.fills_since_ms
            return Found(value, fills, candles, twaps, misc_events)

        self._questions += 1
        job = self._submit([], answer, writes_all_funding=needs_funding)
        job.add_done_callback(self._count_answer)
        try:
            async with asyncio.timeout(_ANSWER_S):
                return await asyncio.shield(job)
        except TimeoutError:
            raise NotYetError(_BUSY) from None
        except IndexFailedError as error:
            raise NotYetError(str(error)) from None

    def begin_chain(self, chain_start_ns: int) -> None:
        """Starts the history of a new chain. Older rows are set aside before any later write."""
        self.chain_start_ns = chain_start_ns
        self.coverage = {stream: Coverage(stream) for stream in self._logs}
        self._submit(
            [], lambda database: database.begin_chain(chain_start_ns), writes_all_funding=True
        )

    async def close(self) -> None:
        self._is_closing = True
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ANSWER_S):
                await asyncio.shield(self._submit([], Database.close, commits=True))
        self._thread.shutdown(wait=False)

    @property
    def _overdue_s(self) -> float:
        """The seconds for which the oldest unfinished job has been waiting or running."""
        return time.monotonic() - self._submitted_at[0] if self._submitted_at else 0

    def _submit(
        self,
        entries: list[IndexEntry],
        then: Callable[[Database], T],
        *,
        commits: bool = False,
        writes_all_funding: bool = False,
    ) -> asyncio.Future[T]:
        """Has the index's thread write the queued and the given entries, and then call `then`.

        Returns a future of the result of `then`.
        """
        live = self._take_waiting(math.inf if writes_all_funding else _FUNDING_BATCHES_A_WRITE)
        entries, live_rows = live + entries, sum(map(len, live))
        if self._has_lost_rows and not self.is_failing:
            entries += self._empty_entries_at_heads()
            self._has_lost_rows = False
        now, database, loop = time.monotonic(), self._database, asyncio.get_running_loop()
        if entries and not self._commit_at:
            self._commit_at = now + _COMMIT_S
        commits = commits or 0 < self._commit_at <= now
        if commits:
            self._commit_at = 0

        def work() -> T:
            is_written = database.write(entries, commits=commits)
            try:
                return then(database)
            finally:
                problems, database.problems = database.problems, []
                coverage = {stream: database.coverage(stream) for stream in self._logs}
                outcome = _Outcome(
                    has_failed=not is_written,
                    is_committed=is_written and commits,
                    problems=problems,
                    coverage=coverage,
                    generation=database.generation,
                    chain_start_ns=database.progress.chain_start_ns,
                )
                with contextlib.suppress(RuntimeError):  # the daemon has given up waiting
                    loop.call_soon_threadsafe(self._on_written, outcome, live_rows)

        self._submitted_at.append(now)
        return loop.run_in_executor(self._thread, work)

    def _take_waiting(self, max_funding_batches: float) -> list[IndexEntry]:
        """Removes and returns the entries that are queued for writing, limiting those with funding.

        At most `max_funding_batches` entries with funding payments are taken. The next such entry,
        and all misc_events after it, stay in the queue.
        """
        taken, left, batches = list[IndexEntry](), list[IndexEntry](), 0
        for entry in self._waiting:
            batches += "funding" in entry.rows
            is_left = entry.stream is Stream.MISC_EVENTS and batches > max_funding_batches
            (left if is_left else taken).append(entry)
        self._waiting = left
        return taken

    def _empty_entries_at_heads(self) -> list[IndexEntry]:
        """Returns an entry without events at the newest cursor of each stream's log.

        Once these are written, the rows lost before them show as a hole in the coverage, which
        `IndexCatchUp` fills from the node's files.
        """
        heads = {stream: log.head for stream, log in self._logs.items() if log.head}
        return [
            IndexEntry(stream, HeldRange(head, head, self.coins), [])
            for stream, head in heads.items()
        ]

    def _on_written(self, outcome: _Outcome, live_rows: int) -> None:
        """Updates the event loop's view of the index with the result of a finished write."""
        self._submitted_at.popleft()
        self._unwritten_rows -= live_rows
        self._is_stuck = False
        for problem in dict.fromkeys(outcome.problems):
            if not (self.is_failing and problem == self._last_problem):
                self._report(problem)
            self._last_problem = problem
        if outcome.has_failed and not self.is_failing:
            self._paused_until = time.monotonic() + self._backoff.next_pause_s()
        if outcome.is_committed:
            self._backoff.reset()
        self._has_lost_rows |= outcome.generation != self.generation
        self.coverage, self.generation = outcome.coverage, outcome.generation
        self.chain_start_ns = max(self.chain_start_ns, outcome.chain_start_ns)
        self._changed.set()
        self._changed.clear()
        if not (self._submitted_at or self._is_closing) and self.has_funding_to_write:
            self._submit([], lambda _: None)

    def _count_answer(self, job: asyncio.Future[Found[T]]) -> None:
        self._questions -= 1
        if not job.cancelled():
            job.exception()  # or asyncio would log one that came too late for its caller


def _up_to_date(coverage: Coverage, head: Cursor | None, known_to_ns: int) -> Coverage:
    """Sets the block time up to which a coverage is complete (`known_to_ms`), and returns it.

    `head` and `known_to_ns` are those of the stream's log. The log's time is used if the index
    reaches exactly to `head`. Otherwise the time is just before the index's last block.
    """
    if coverage.ranges:
        end = coverage.ranges[-1].until
        is_in_step = head and not (end.is_before(head) or head.is_before(end))
        coverage.known_to_ms = known_to_ns // NS_PER_MS if is_in_step else end.time_ms - 1
    return coverage
