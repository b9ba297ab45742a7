"""Heals and audits the books with a snapshot from the node, loaded into a second engine."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator

import structlog

from hlingest.book.quality import Quality
from hlingest.config import ResyncSettings
from hlingest.daemon.feed import Feed
from hlingest.daemon.pipeline import Pipeline
from hlingest.daemon.recovery.snapshots import NodeSnapshots
from hlingest.engine.state import State
from hlingest.errors import InputError
from hlingest.node.problems import Problem
from hlingest.serve.monitor import Monitor
from hlingest.store.compare import compare

log = structlog.get_logger()

_FAR_BEHIND_S = 60  # catching up for longer than this, a new snapshot is the quicker way
_HOLDS_INTERVALS = 10  # a resync has held if no other is needed for this many minimum intervals


class Resync:
    def __init__(
        self, settings: ResyncSettings, snapshots: NodeSnapshots, feed: Feed, monitor: Monitor
    ) -> None:
        self._settings = settings
        self._snapshots = snapshots
        self._feed = feed
        self._monitor = monitor
        self._pause_s = 0.0
        self._asked_at = -math.inf
        self._audited_at = time.monotonic()
        self._skip_backlog_at: float | None = time.monotonic() + _FAR_BEHIND_S

    async def first_state(self) -> State | None:
        try:
            return await self._fetch()
        except (InputError, OSError) as error:
            self._failed(error)
            return None

    async def attend(self, live: Pipeline) -> None:
        """Does what is due, if anything."""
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
            elif now - self._audited_at >= (settings.audit_interval_s or math.inf):
                await self._audit(live)
            elif now - self._asked_at > _HOLDS_INTERVALS * settings.resync_min_interval_s:
                self._pause_s = 0
        except (InputError, OSError) as error:
            self._failed(error)

    async def _heal(self, live: Pipeline, reason: str) -> None:
        log.info("resync: asking the node for a snapshot", reason=reason)
        async with self._candidate(live) as candidate:
            await self._catch_up(candidate)
            harm, old_harm = _harm(candidate), _harm(live)
            if harm > old_harm or (harm == old_harm and _needs_healing(candidate)):
                raise InputError("the snapshot and the files after it give no better books")
            await self._swap(candidate)

    async def _audit(self, live: Pipeline) -> None:
        async with self._candidate(live) as candidate:
            ours, theirs = live.engine.state, candidate.engine.state
            self._audited_at, self._pause_s = time.monotonic(), self._settings.resync_min_interval_s
            # Without heights there is no common moment to compare at, so the books are replaced.
            differs = not live.engine.source.promises.heights
            if not differs:
                await self._meet(candidate, ours)
                if _needs_healing(candidate):
                    raise InputError("the audit's own books are damaged")
                differs = await self._compare(live, theirs)
            self._monitor.counts["audits"] += 1
            if differs:
                await self._catch_up(candidate)
                await self._swap(candidate)

    async def _meet(self, candidate: Pipeline, ours: State) -> None:
        """Returns at a moment when both are at the same height."""
        theirs = candidate.engine.state
        deadline = time.monotonic() + self._settings.resync_timeout_s
        while theirs.height != ours.height:
            if time.monotonic() > deadline:
                raise InputError(f"the files did not reach the snapshot's height, {theirs.height}")
            if (theirs.height or 0) < (ours.height or 0):
                await self._step(candidate)
            else:
                await asyncio.sleep(0.01)

    async def _compare(self, live: Pipeline, theirs: State) -> bool:
        ours, height = live.engine.state, theirs.height
        count, first = 0, ""
        for coin, differences in compare(ours.freeze(), theirs.freeze(), stops=True):
            if differences:
                count, first = count + len(differences), first or differences[0]
                if ours.qualities.of(coin) is Quality.EXACT:
                    live.engine.damage.lose(coin)
            await asyncio.sleep(0)
        if count:
            cause = f"{count} differences from the node at height {height}, such as {first}"
            self._monitor.report(Problem("audit_mismatch", "", 0, cause))
        else:
            log.info("audit: the books equal the node's", height=height)
        return count > 0

    @contextlib.asynccontextmanager
    async def _candidate(self, live: Pipeline) -> AsyncIterator[Pipeline]:
        state = await self._fetch()
        candidate = await self._feed.open(live.output, state)
        try:
            yield candidate
        finally:
            if self._feed.pipeline is not candidate:
                await candidate.close()

    async def _catch_up(self, candidate: Pipeline) -> None:
        while not candidate.at_end:
            await self._step(candidate)

    async def _step(self, candidate: Pipeline) -> None:
        outcome = await candidate.advance()
        candidate.engine.tally.drain()  # the live engine counts these lines
        await (asyncio.sleep(0) if outcome else candidate.wait())

    async def _swap(self, candidate: Pipeline) -> None:
        await self._feed.switch_to(candidate)
        self._monitor.counts["resyncs"] += 1
        state = candidate.engine.state
        log.info("resync done", height=state.height, quality=state.qualities.worst().label)

    async def _fetch(self) -> State:
        settings = self._settings
        doubled = min(2 * self._pause_s, settings.resync_max_interval_s)
        self._pause_s = max(doubled, settings.resync_min_interval_s)
        try:
            return await self._snapshots.fetch(settings.resync_timeout_s)
        finally:
            self._asked_at = time.monotonic()

    def _failed(self, error: Exception) -> None:
        cause = f"{error}; the next try is in {self._pause_s:g} s"
        self._monitor.report(Problem("resync_failure", "", 0, cause))


def _harm(pipeline: Pipeline) -> tuple[Quality, int]:
    """The quality that all coins share, and how many that are worse a snapshot could heal."""
    state, best = pipeline.engine.state, pipeline.engine.best_quality
    single = state.qualities.single
    worse = sum(single[coin] > best for coin in single.keys() - state.incurable)
    return state.qualities.shared, worse


def _needs_healing(pipeline: Pipeline) -> bool:
    return _harm(pipeline) > (pipeline.engine.best_quality, 0)
