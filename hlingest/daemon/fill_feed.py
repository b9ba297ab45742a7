"""Follows the fills, in a task of their own, so that they never hold the books up."""

import asyncio
import time

from hlingest.backend import Backend
from hlingest.daemon.node_files import NodeFiles
from hlingest.daemon.pipeline import poll_s
from hlingest.daemon.retrying import retrying
from hlingest.daemon.start_position import start_position
from hlingest.engine.fills import FillEngine
from hlingest.engine.state import State
from hlingest.node.paths import Layout, Stream
from hlingest.serve.hub import Hub
from hlingest.tail.detect import Output


class FillFeed:
    def __init__(self, hub: Hub, files: NodeFiles, backend: Backend) -> None:
        self._hub = hub
        self._files = files
        self._backend = backend
        self._engine: FillEngine | None = None
        self._news = asyncio.Event()
        self._wanted: tuple[Layout, State] | None = None

    def follow(self, output: Output, books: State) -> None:
        """From where the books are now, unless these fills are followed already."""
        if Stream.FILLS not in output.streams:
            self._wanted = None
        elif not self._wanted or self._wanted[0] is not output.layout:
            start = State(self._backend.table(), height=books.height, time_ns=books.time_ns)
            start.chain_start_ns = books.chain_start_ns
            start.plain.progress.start_ns = books.resume_ns
            self._wanted = (output.layout, start)
            self._news.set()

    def change_chain(self, chain_start_ns: int) -> None:
        """The books and the fills may each notice, and the first to do so counts."""
        if self._wanted and self._engine and not self._engine.is_on_chain(chain_start_ns):
            start = State(self._backend.table(), chain_start_ns=chain_start_ns)
            self._wanted, self._engine = (self._wanted[0], start), None

    async def run(self) -> None:
        while True:
            if self._wanted:
                await self._follow(*self._wanted)
            else:
                await self._news.wait()
                self._news.clear()

    async def _follow(self, layout: Layout, start: State) -> None:
        disk, monitor, wanted = self._files.disk, self._hub.view.monitor, self._wanted
        bell = disk.bell()
        engine = self._engine = FillEngine(self._backend, layout, start.start, start.resume_ns)
        monitor.readers[Stream.FILLS] = engine.reader
        position = await retrying(lambda: start_position(disk, layout, Stream.FILLS, start))
        tap = self._files.tap(layout, engine.reader, position, bell)
        read_at = time.monotonic()
        try:
            while self._wanted is wanted:
                rings_seen = bell.rings
                if other_chain_ns := engine.reader.other_chain_ns:
                    self.change_chain(other_chain_ns)
                if fills := engine.next():
                    engine.tally.counts.update(fills.counts())
                    self._hub.publish_fills(fills)
                if busy := fills or await tap.pull():
                    read_at = time.monotonic()
                else:
                    engine.reader.at_end_of_files(quiet=True)
                    busy = engine.reader.peek() is not None
                monitor.record(*engine.tally.drain())
                await (asyncio.sleep(0) if busy else bell.wait(rings_seen, poll_s(read_at)))
        finally:
            await tap.follower.close()
