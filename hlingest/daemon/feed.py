"""The ingest loop, which follows the node's files and publishes each block."""

import asyncio
import contextlib
import gc
import time
from collections.abc import Callable

from hlingest.backend import Backend
from hlingest.daemon.early_feed import EarlyFeed
from hlingest.daemon.pipeline import BeforeBlock, Pipeline
from hlingest.engine.books import Update
from hlingest.engine.state import State
from hlingest.following.backlog import Backlog
from hlingest.following.driver import POLL_S
from hlingest.following.node_files import NodeFiles
from hlingest.node.checks import Check
from hlingest.node.cursor import END, Cursor
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS, NS_PER_S
from hlingest.serve.hub import Hub
from hlingest.store.checkpoint import Checkpoint
from hlingest.tail.detect import Output

_RENEW_S = 1  # between two measurements of the backlog
_LOCKED_S = 0.001  # the loop's pause while another task is switching pipelines
_START_UP_S = 5  # files that were written as hlingest started show a living node


class BooksFeed:
    """Runs the live pipeline, and passes each block's update to the hub for its subscribers.

    `on_turn` is called on every pass of the loop, to show a watchdog that the loop is alive.
    """

    def __init__(
        self,
        hub: Hub,
        files: NodeFiles,
        backlog: Backlog,
        backend: Backend,
        on_turn: Callable[[], None],
    ) -> None:
        self.pipeline: Pipeline | None = None
        self.monitor = hub.view.monitor
        self.before_block: BeforeBlock | None = None
        self._hub = hub
        self._log = hub.view.logs[Stream.STATUSES]
        self._files = files
        self._backlog = backlog
        self._backend = backend
        self._on_turn = on_turn
        self._early = EarlyFeed(hub, files, backend)
        self._pipeline_lock = asyncio.Lock()
        self._has_caught_up = False
        self._started_at = time.monotonic()
        self._disabled_checks: set[Check] = set()

    def checkpoint(self) -> Checkpoint | None:
        """Returns the live state as a checkpoint, or None if there is nothing safe to save yet.

        That is so without a pipeline, or until a block confirms a snapshot's height. A block is
        applied without yielding, so any other task sees the state between two blocks. The state is
        not copied, and its `left_files` (earlier files watched for late lines) is brought up to
        date.
        """
        if (pipeline := self.pipeline) is None:
            return None
        # A saved height that no block has confirmed would win over every later --snapshot.
        state = pipeline.engine.state
        if state.height and not state.time_ns:
            return None
        state.left_files = pipeline.left_files
        return Checkpoint(pipeline.output.layout, state)

    def empty_state(self) -> State:
        return State(self._backend.table())

    def serve(self, state: State) -> None:
        """Has the servers show a state's books while the daemon waits for files to follow."""
        self._hub.serve(state, is_loading=self._backlog.may_exist)

    async def open(self, output: Output, state: State) -> Pipeline:
        """Opens a pipeline that continues from a state, without making it the live pipeline."""
        pipeline = await Pipeline.open(self._files, self._backend, output, state)
        pipeline.engine.checks -= self._disabled_checks
        pipeline.engine.damage.listed_coins = lambda: self._hub.view.markets.ids
        return pipeline

    def disable(self, check: Check) -> None:
        """Switches off a consistency check in the live engine and in all later engines."""
        self._disabled_checks.add(check)
        if self.pipeline:
            self.pipeline.engine.checks.discard(check)

    async def follow(self, output: Output, state: State) -> None:
        """Opens a pipeline that continues from a state, and makes it the live pipeline.

        If `state` replaces other live books, it counts as loading until it has read what the files
        hold now, so that subscribers never see the books go back in time.
        """
        async with self._pipeline_lock:
            if self.pipeline and state is not self.pipeline.engine.state:
                await self._backlog.measure()  # or the books would go back in time
                self._hub.set_loading(True)
            await self._switch(await self.open(output, state))

    def change_chain(self) -> None:
        """Tells the log of order statuses that the node has moved to another chain."""
        self._log.change_chain()

    async def switch_to(self, pipeline: Pipeline) -> None:
        """Makes an open pipeline the live one, after advancing it to the last block published."""
        async with self._pipeline_lock:
            # The served books may have got a block ahead, and must never go back in time.
            served, state = self._hub.view.books.state, pipeline.engine.state
            while state.progress < served.progress and await pipeline.advance():
                pass
            pipeline.engine.tally.drain()
            await self._switch(pipeline)

    async def run(self) -> None:
        """Applies and publishes blocks until cancelled, sleeping when there is nothing to read."""
        try:
            while True:
                self._on_turn()
                if self._pipeline_lock.locked():  # a long search through the files is no hang
                    await asyncio.sleep(_LOCKED_S)
                    continue
                async with self._pipeline_lock:
                    pipeline = self.pipeline
                    notifications_seen = pipeline.wakeup.notifications if pipeline else 0
                    was_busy = pipeline and await self._turn(pipeline)
                if pipeline and not was_busy:
                    self.monitor.feed_rests.set()
                    await pipeline.wait(notifications_seen)
                    self.monitor.feed_rests.clear()
                else:
                    await asyncio.sleep(0 if was_busy else POLL_S / 2)
        finally:
            await self._early.close()
            if self.pipeline:
                await self.pipeline.close()

    async def renew_backlog(self) -> None:
        """Keeps moving the backlog's end to the end of the files, until the books have loaded.

        The backlog is the part of the files that counts as old rather than live. Once measured, it
        grows only while there are no subscribers, who would otherwise miss events.
        """
        view, backlog = self._hub.view, self._backlog
        while backlog.may_exist and not all(log.is_live for log in view.logs.values()):
            await asyncio.sleep(_RENEW_S)
            if not view.books.is_loading:
                return
            if not (backlog.is_measured and self._hub.subscriptions.subscribers):
                await backlog.measure()

    async def _turn(self, pipeline: Pipeline) -> bool:
        """Makes one pass of the ingest loop, and returns whether there was anything to do.

        A pass sends early updates, applies and publishes at most one block, and updates the
        monitor.
        """
        monitor, hub = self.monitor, self._hub
        if was_early := await self._early.step(pipeline):
            await asyncio.sleep(0)  # lets the early messages be sent
            # While the node writes the only open block, the engine has nothing to finish.
            if len(hub.view.books.overlay.blocks) == 1:
                return True
        outcome = await pipeline.advance(self.before_block)
        monitor.record(*pipeline.engine.tally.drain())
        if not monitor.publishing:
            hub.follow_pause()
        if isinstance(outcome, Update):
            position = pipeline.engine.state.positions.get(Stream.STATUSES)
            if self._backlog.is_passed(pipeline.output.layout, Stream.STATUSES, position):
                self._log.go_live()
            hub.publish(outcome, pipeline.receive_ns)
            if not outcome.is_overlap:
                monitor.saw_block((time.time_ns() - pipeline.receive_ns) / NS_PER_S)
            hub.follow_freshness()
        is_behind = hub.view.books.is_loading or not self._log.is_live
        if is_behind and pipeline.has_read(self._backlog):
            hub.set_loading(False)
            self._log.go_live()
        # Only now, so that a block which ends a pause is in the fresh snapshots alone.
        hub.follow_pause()
        if pipeline.caught_up and not self._has_caught_up:
            self._has_caught_up = True
            with contextlib.suppress(OSError):  # old blocks are no sign of life, even if just read
                written_at = await self._files.written_at(pipeline.output)
                reading_s = min(time.monotonic() - self._started_at, _START_UP_S)
                if monitor.checkpoint_time or time.time() - written_at > _START_UP_S + reading_s:
                    monitor.backdate(written_at)
        monitor.caught_up = pipeline.caught_up
        return bool(outcome) or was_early

    async def _switch(self, pipeline: Pipeline) -> None:
        """Replaces the live pipeline, serves the new pipeline's books, and closes the old one."""
        monitor, hub, engine = self.monitor, self._hub, pipeline.engine
        old, self.pipeline = self.pipeline, pipeline
        engine.checks -= self._disabled_checks
        if engine.state is not hub.view.books.state or engine.lowered_at_start:
            hub.serve(engine.state, is_loading=hub.view.books.is_loading)
        self._log.continue_from(_cursor_of(engine.state))
        monitor.output = pipeline.output
        monitor.readers.update(engine.source.readers)
        if old:
            await old.close()
        # The objects alive now are long-lived, and would slow every full garbage collection.
        gc.unfreeze()
        gc.collect()
        gc.freeze()


def _cursor_of(state: State) -> Cursor | None:
    """Returns the cursor of the last order status that a state includes.

    An engine that resumes from the state yields the statuses after it. Returns None if the state
    has neither a height nor a time.
    """
    if state.height:
        return Cursor(state.height, state.time_ns, END)
    progress = state.plain.progress
    if progress.time_ns >= progress.start_ns:
        return Cursor(0, progress.time_ns, progress.lines - 1) if progress.time_ns else None
    return Cursor(0, progress.start_ns - NS_PER_MS, END)
