"""Repairs and audits the books with a snapshot from the node, loaded into a second engine.

The second engine's pipeline is called the candidate. It catches up with the files, and then may
replace the live pipeline. `ours` is the live state, and `theirs` is the candidate's.
"""

import asyncio
import contextlib
import math
import operator
import time
from collections.abc import AsyncIterator

import structlog

from hlingest.backoff import Backoff
from hlingest.book.quality import Quality
from hlingest.config import ResyncSettings
from hlingest.daemon.feed import BooksFeed
from hlingest.daemon.pipeline import Pipeline
from hlingest.daemon.recovery.false_alarms import FalseAlarms
from hlingest.daemon.recovery.snapshots import NodeSnapshots
from hlingest.engine.state import State
from hlingest.errors import InputError, UnreachableError
from hlingest.following.node_files import NodeFiles
from hlingest.node.problems import Problem
from hlingest.store.compare import compare

log = structlog.get_logger()

_FAR_BEHIND_S = 60  # catching up for longer than this, a new snapshot is the quicker way
_REVIEW_S = 3  # how long a resync may wait for the books to reach the snapshot, to compare them
_HOLDS_INTERVALS = 10  # a resync has held if no other is needed for this many minimum intervals


class Resync:
    """Decides when to ask the node for a snapshot, and repairs or audits the books with it."""

    def __init__(
        self, settings: ResyncSettings, snapshots: NodeSnapshots, files: NodeFiles, feed: BooksFeed
    ) -> None:
        self._settings = settings
        self._snapshots = snapshots
        self._feed = feed
        self._files = files
        self._monitor = feed.monitor
        self._false_alarms = FalseAlarms(feed)
        self._node_progress: tuple[float, list[object]] | None = None  # since the feed went stale
        shortest_s = settings.resync_min_interval_s
        self._backoff = Backoff(shortest_s, max(shortest_s, settings.resync_max_interval_s))
        self._pause_s = 0.0  # after the last request for a snapshot
        self._asked_at = -math.inf
        self._audited_at = time.monotonic()
        self._skip_backlog_at: float | None = time.monotonic() + _FAR_BEHIND_S

    async def first_state(self) -> State | None:
        """Asks the node for a snapshot, and returns its books for the daemon to start from.

        If that fails, it reports the failure and returns None.
        """
        try:
            return await self._fetch()
        except (InputError, OSError) as error:
            self._failed(error)
            return None

    async def attend(self, live: Pipeline) -> None:
        """Runs a resync or an audit of the live books, if either is due.

        A resync is due when a snapshot could improve the books, when they are far behind the files,
        or when they are stale although the node continues. Failures are reported, not raised.
        """
        now, settings = time.monotonic(), self._settings
        if live.caught_up:
            self._skip_backlog_at = None
        if now < self._asked_at + self._pause_s:
            return
        try:
            if _needs_healing(live):
                await self._heal(live, "books are " + live.engine.state.qualities.worst().label)
            elif self._skip_backlog_at and now > self._skip_backlog_at:
                self._skip_backlog_at = None
                await self._heal(live, "far behind the files")
            elif await self._is_stuck(live):
                await self._heal(live, "stale while the node goes on", must_advance=True)
            elif now - self._audited_at >= (settings.audit_interval_s or math.inf):
                await self._audit(live)
            elif now - self._asked_at > _HOLDS_INTERVALS * settings.resync_min_interval_s:
                self._backoff.reset()
                self._pause_s = 0
        except (InputError, OSError) as error:
            self._failed(error)

    async def _is_stuck(self, live: Pipeline) -> bool:
        """Returns whether no block is arriving although the node has advanced since the last look.

        It looks at the files' sizes and asks the info server, and keeps both for the next call.
        """
        now, before = time.monotonic(), self._node_progress
        if not self._monitor.stale:
            self._node_progress = None
            return False
        if before and now - before[0] < self._monitor.stale_after_s / 2:
            return False
        progress = [await self._files.extent(live.output)]
        with contextlib.suppress(InputError):
            progress.append(await self._snapshots.node_time())
        has_moved = before is not None and any(map(operator.ne, before[1], progress))
        self._node_progress = None if has_moved else (now, progress)
        return has_moved and self._monitor.stale

    async def _heal(self, live: Pipeline, reason: str, *, must_advance: bool = False) -> None:
        """Replaces the live books with books built from a new snapshot.

        Raises `InputError` if the new books are no better. With `must_advance`, the live books also
        stay if the new ones have got no further.
        """
        log.info("resync: asking the node for a snapshot", reason=reason)
        async with self._candidate(live) as candidate:
            await self._review_alarms(live, candidate)
            await self._catch_up(candidate)
            if not _is_better(candidate, live):
                raise InputError(f"the snapshot gives no better books{_complaint(candidate)}")
            if must_advance and candidate.engine.state.progress == live.engine.state.progress:
                return
            await self._swap(candidate)

    async def _review_alarms(self, live: Pipeline, candidate: Pipeline) -> None:
        """Counts a false alarm for each failed check whose book turns out to equal the snapshot's.

        `candidate` is the pipeline built from the snapshot, and is advanced to the live books'
        height for the comparison.
        """
        ours, theirs = live.engine.state, candidate.engine.state
        snapshot_height = theirs.height or 0
        if live.engine.damage.alarms and await self._meet(candidate, ours, _REVIEW_S):
            # An older snapshot goes through the same lines, and would repeat their fault.
            alarms = live.engine.damage.alarms.items()
            judged = {coin: alarm for coin, alarm in alarms if alarm.height <= snapshot_height}
            self._false_alarms.review(judged, await _differences(ours, theirs))

    async def _audit(self, live: Pipeline) -> None:
        """Compares the live books with a new snapshot, and replaces them if they differ.

        They are also replaced if the files have no heights to compare at, or if the snapshot has
        stops that the live books could not know.
        """
        async with self._candidate(live) as candidate:
            ours, theirs = live.engine.state, candidate.engine.state
            self._backoff.reset()
            self._audited_at, self._pause_s = time.monotonic(), self._backoff.next_pause_s()
            # Without heights there is no common moment to compare at, so the books are replaced.
            differs = not live.engine.source.guarantees.heights
            if not differs:
                snapshot_height = theirs.height or 0
                differences = await self._compare(candidate, ours)
                if differences:  # a snapshot's height that is too low shows only in the next block
                    await self._meet(candidate, ours, _REVIEW_S, beyond=snapshot_height)
                    differences = await self._compare(candidate, ours)
                self._report_audit(live, differences, theirs.height)
                differs = bool(differences) or ours.stops_unknown > theirs.stops_unknown
            self._monitor.counts["audits"] += 1
            if differs:
                await self._catch_up(candidate)
                _require_sound(candidate)
                await self._swap(candidate)

    async def _meet(
        self, candidate: Pipeline, ours: State, timeout_s: float, beyond: int = 0
    ) -> bool:
        """Brings `candidate`, the snapshot's pipeline, and the live books `ours` to one height.

        It advances the candidate or waits for the live books, whichever is behind. The height must
        be above `beyond`. Returns False if the timeout comes first.
        """
        theirs = candidate.engine.state
        deadline = time.monotonic() + timeout_s
        # Until the candidate has read a block, its snapshot has not been checked against the files.
        while not (
            beyond < (theirs.height or 0) == ours.height and (theirs.time_ns or candidate.at_end)
        ):
            if time.monotonic() > deadline:
                return False
            if (theirs.height or 0) <= (ours.height or 0):
                await self._step(candidate)
            else:
                await asyncio.sleep(0.01)
        return True

    async def _compare(self, candidate: Pipeline, ours: State) -> dict[str, list[str]]:
        """Returns the differences between the snapshot's pipeline and the live books, by coin.

        It first brings both to one height. Raises `InputError` if that takes too long, or if the
        snapshot's books are damaged.
        """
        theirs = candidate.engine.state
        if not await self._meet(candidate, ours, self._settings.resync_timeout_s):
            raise InputError(f"the files did not reach the snapshot's height, {theirs.height}")
        _require_sound(candidate)
        return await _differences(ours, theirs)

    def _report_audit(
        self, live: Pipeline, differences: dict[str, list[str]], height: int | None
    ) -> None:
        """Reports an audit's result, and labels as damaged the exact books that differed."""
        ours = live.engine.state
        for coin in differences:
            if ours.qualities.of(coin) is Quality.EXACT:
                live.engine.damage.lose(coin)
        if differences:
            count = sum(map(len, differences.values()))
            first = next(iter(differences.values()))[0]
            cause = f"{count} differences from the node at height {height}, such as {first}"
            self._monitor.report(Problem("audit_mismatch", "", 0, cause))
        else:
            log.info("audit: the books equal the node's", height=height)

    @contextlib.asynccontextmanager
    async def _candidate(self, live: Pipeline) -> AsyncIterator[Pipeline]:
        """Yields a pipeline opened on a new snapshot, and then closes it unless it became live."""
        state = await self._fetch()
        state.chain_start_ns = live.engine.state.chain_start_ns
        state.old_chain_end_ns = live.engine.state.old_chain_end_ns
        candidate = await self._feed.open(live.output, state)
        try:
            yield candidate
        finally:
            if self._feed.pipeline is not candidate:
                await candidate.close()

    async def _catch_up(self, candidate: Pipeline) -> None:
        while not (candidate.at_end or candidate.other_chain_ns):
            await self._step(candidate)

    async def _step(self, candidate: Pipeline) -> None:
        """Advances the snapshot's pipeline once, and waits for the files if nothing was read."""
        outcome = await candidate.advance()
        _, problems = candidate.engine.tally.drain()  # the live engine counts these lines
        candidate.first_problem = candidate.first_problem or next(iter(problems), None)
        if outcome:
            await asyncio.sleep(0)
        else:
            await candidate.wait()

    async def _swap(self, candidate: Pipeline) -> None:
        await self._feed.switch_to(candidate)
        self._monitor.counts["resyncs"] += 1
        state = candidate.engine.state
        log.info("resync done", height=state.height, quality=state.qualities.worst().label)

    async def _fetch(self) -> State:
        """Gets a snapshot from the node, and sets the pause before the next request."""
        is_reached = True
        try:
            return await self._snapshots.fetch(self._settings.resync_timeout_s)
        except UnreachableError:
            is_reached = False
            raise
        finally:
            self._asked_at = time.monotonic()
            # The pause is there to spare the node, so it grows only if this has cost it something.
            if is_reached or not self._pause_s:
                self._pause_s = self._backoff.next_pause_s()

    def _failed(self, error: Exception) -> None:
        cause = f"{error}; the next try is in {self._pause_s:g} s"
        self._monitor.report(Problem("resync_failure", "", 0, cause))


async def _differences(ours: State, theirs: State) -> dict[str, list[str]]:
    """Returns the differences between two states, by coin.

    Both states are copied first, so their engines may continue during the comparison.
    """
    found: dict[str, list[str]] = {}
    stops = ours.lists_stops and theirs.lists_stops
    for coin, differences in compare(ours.freeze(), theirs.freeze(), stops=stops):
        if differences:
            found.setdefault(coin, []).extend(differences)
        await asyncio.sleep(0)
    return found


def _is_better(candidate: Pipeline, live: Pipeline) -> bool:
    """Returns whether a new snapshot's books (`candidate`) should replace the live books.

    They should if they are less damaged, or no worse and in no need of repair. They also should if
    the live books are all partial or worse, and only the new ones have failed checks that a later
    snapshot could show to be false alarms. Books that have met another chain never should.
    """
    if candidate.other_chain_ns:
        return False
    new_damage, live_damage = _damage(candidate), _damage(live)
    if new_damage < live_damage or (new_damage == live_damage and not _needs_healing(candidate)):
        return True
    # Nothing is lost by the swap, and the next snapshot can then expose a false alarm.
    is_beyond_review = live_damage[0] >= Quality.PARTIAL and not live.engine.damage.alarms
    return is_beyond_review and bool(candidate.engine.damage.alarms)


def _require_sound(candidate: Pipeline) -> None:
    """Raises `InputError` if the books built from an audit's snapshot are themselves damaged.

    It also raises if their pipeline has met another chain.
    """
    if _needs_healing(candidate) or candidate.other_chain_ns:
        raise InputError(f"the audit's own books are damaged{_complaint(candidate)}")


def _complaint(candidate: Pipeline) -> str:
    """Returns a pipeline's first problem in parentheses, to end an error message.

    Returns an empty string if it has had no problem.
    """
    return f" ({candidate.first_problem})" if candidate.first_problem else ""


def _damage(pipeline: Pipeline) -> tuple[Quality, int]:
    """Returns a measure of how bad a pipeline's books are, in which greater is worse.

    The measure is the quality that all coins share, then the number of single coins whose quality a
    snapshot could raise.
    """
    state, best = pipeline.engine.state, pipeline.engine.best_quality
    single = state.qualities.single
    worse = sum(single[coin] > best for coin in single.keys() - state.incurable)
    return state.qualities.shared, worse


def _needs_healing(pipeline: Pipeline) -> bool:
    """Returns whether a snapshot could improve a pipeline's books."""
    return _damage(pipeline) > (pipeline.engine.best_quality, 0)
