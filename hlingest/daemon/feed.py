"""The ingest loop: follows the files and publishes each block."""

import asyncio
import contextlib
import gc
import time
from collections.abc import Callable

from hlingest.backend import Backend
from hlingest.daemon.node_files import NodeFiles
from hlingest.daemon.pipeline import POLL_S, Pipeline
from hlingest.engine.books import Update
from hlingest.engine.state import State
from hlingest.node.checks import Check
from hlingest.node.times import NS_PER_S
from hlingest.serve.hub import Hub
from hlingest.store.checkpoint import Checkpoint
from hlingest.tail.detect import Output

_START_UP_S = 5  # files that were written as hlingest started show a living node


class Feed:
    def __init__(
        self, hub: Hub, files: NodeFiles, backend: Backend, on_turn: Callable[[], None]
    ) -> None:
        self.pipeline: Pipeline | None = None
        self.monitor = hub.view.monitor
        self._hub = hub
        self._files = files
        self._backend = backend
        self._on_turn = on_turn
        self._turning = asyncio.Lock()
        self._has_caught_up = False
        self._disabled_checks: set[Check] = set()

    def checkpoint(self) -> Checkpoint | None:
        """A block is applied in one go, so any other task finds the state between two."""
        pipeline = self.pipeline
        return Checkpoint(pipeline.output.layout, pipeline.engine.state) if pipeline else None

    def empty_state(self) -> State:
        return State(self._backend.table())

    def serve(self, state: State) -> None:
        """Books to show until there are files to follow."""
        self._hub.serve(state)

    async def open(self, output: Output, state: State) -> Pipeline:
        pipeline = await Pipeline.open(self._files, self._backend, output, state)
        pipeline.engine.checks -= self._disabled_checks
        pipeline.engine.damage.listed_coins = lambda: self._hub.view.markets.ids
        return pipeline

    def disable(self, check: Check) -> None:
        self._disabled_checks.add(check)
        if self.pipeline:
            self.pipeline.engine.checks.discard(check)

    async def follow(self, output: Output, state: State) -> None:
        """Goes on from that state, which may be the one that is being followed."""
        async with self._turning:
            await self._switch(await self.open(output, state))

    async def switch_to(self, pipeline: Pipeline) -> None:
        async with self._turning:
            await self._switch(pipeline)

    async def run(self) -> None:
        try:
            while True:
                self._on_turn()
                async with self._turning:
                    pipeline = self.pipeline
                    was_busy = pipeline and await self._turn(pipeline)
                if pipeline and not was_busy:
                    await pipeline.wait()
                else:
                    await asyncio.sleep(0 if was_busy else POLL_S / 2)
        finally:
            if self.pipeline:
                await self.pipeline.close()

    async def _turn(self, pipeline: Pipeline) -> bool:
        monitor, hub = self.monitor, self._hub
        outcome = await pipeline.advance()
        monitor.record(*pipeline.engine.tally.drain())
        if not monitor.publishing:
            hub.follow_breaker()
        if isinstance(outcome, Update):
            hub.publish(outcome, pipeline.receive_ns)
            if not outcome.is_recap:
                monitor.saw_block((time.time_ns() - pipeline.receive_ns) / NS_PER_S)
            hub.follow_freshness()
        # Only now, so that a block which closes the breaker is in the fresh snapshots alone.
        hub.follow_breaker()
        if pipeline.caught_up and not self._has_caught_up:
            self._has_caught_up = True
            with contextlib.suppress(OSError):  # old blocks are no news, however recently read
                written_at = await self._files.written_at(pipeline.output)
                if monitor.checkpoint_time or time.time() - written_at > _START_UP_S:
                    monitor.backdate(written_at)
        monitor.caught_up = pipeline.caught_up
        return bool(outcome)

    async def _switch(self, pipeline: Pipeline) -> None:
        monitor, hub, engine = self.monitor, self._hub, pipeline.engine
        old, self.pipeline = self.pipeline, pipeline
        engine.checks -= self._disabled_checks
        if engine.state is not hub.view.state or engine.lowered_at_start:
            hub.serve(engine.state)
        monitor.output = pipeline.output
        hub.subscriptions.check_streams()
        monitor.readers.update(engine.source.readers)
        if old:
            await old.close()
        # What lives now lives long, and would stall every full collection.
        gc.unfreeze()
        gc.collect()
        gc.freeze()
