"""The ingest loop: follows the files and publishes each block."""

import asyncio
import time

from hlingest.daemon.pipeline import POLL_S, Pipeline, Source
from hlingest.daemon.retrying import retrying
from hlingest.daemon.starting import start_position
from hlingest.ingest.backend import Backend
from hlingest.ingest.engine import Update
from hlingest.ingest.fills import FillEngine
from hlingest.ingest.state import State
from hlingest.node.paths import Stream
from hlingest.serve.hub import Hub
from hlingest.tail.detect import Output
from hlingest.tail.disk import Disk


class Feed:
    def __init__(self, hub: Hub, disk: Disk, backend: Backend) -> None:
        self.pipeline: Pipeline | None = None
        self.turned_at = time.monotonic()  # when the loop last went round
        self._hub = hub
        self._monitor = hub.view.monitor
        self._disk = disk
        self._backend = backend
        self._successor: Pipeline | None = None
        self._fills: asyncio.Task[None] | None = None

    def switch_to(self, pipeline: Pipeline) -> None:
        """Takes effect between two blocks."""
        self._successor = pipeline
        if self.pipeline:
            self.pipeline.bell.ring()

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                while True:
                    self.turned_at = time.monotonic()
                    if self._successor:
                        await self._switch(self._successor, tasks)
                    if self.pipeline:
                        await self._turn(self.pipeline)
                    else:
                        await asyncio.sleep(POLL_S / 10)
        finally:
            for pipeline in filter(None, (self.pipeline, self._successor)):
                await pipeline.close()

    async def _turn(self, pipeline: Pipeline) -> None:
        outcome = await pipeline.advance()
        self._monitor.record(*pipeline.engine.tally.drain())
        self._monitor.caught_up = pipeline.caught_up
        if isinstance(outcome, Update):
            self._monitor.saw_block()
            self._hub.publish(outcome, pipeline.receive_ns)
        # After publishing: a block that closes the breaker is in the fresh snapshots already.
        self._hub.follow_breaker()
        await (asyncio.sleep(0) if outcome else pipeline.wait())

    async def _switch(self, pipeline: Pipeline, tasks: asyncio.TaskGroup) -> None:
        old, self.pipeline, self._successor = self.pipeline, pipeline, None
        state = pipeline.engine.state
        if state is not self._hub.view.state or pipeline.engine.lowered_at_start:
            self._hub.serve(state)
        if pipeline.output != self._monitor.output:
            self._monitor.output = pipeline.output
            if self._fills:
                self._fills.cancel()
            if Stream.FILLS in pipeline.output.streams:
                start = State(state.table, height=state.height)
                start.plain.progress.start_ns = state.resume_ns
                self._fills = tasks.create_task(self._follow_fills(pipeline.output, start))
        if old:
            await old.close()

    async def _follow_fills(self, output: Output, start: State) -> None:
        disk, layout, bell = self._disk, output.layout, self._disk.bell()
        engine = FillEngine(self._backend, layout, start.height, start.resume_ns)
        position = await retrying(lambda: start_position(disk, layout, Stream.FILLS, start))
        source = Source.open(disk, self._hub.view.settings, layout, engine.reader, position, bell)
        try:
            while True:
                rings_seen = bell.rings
                if fills := engine.next():
                    self._monitor.record(fills.counts(), [])
                    self._hub.publish_fills(fills)
                busy = fills or await source.pull()
                self._monitor.record(*engine.tally.drain())
                await (asyncio.sleep(0) if busy else bell.wait(rings_seen, POLL_S))
        finally:
            await source.follower.close()
