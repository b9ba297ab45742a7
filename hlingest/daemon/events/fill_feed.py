"""Follows the fills, in a task of their own, so that they never hold the books up."""

import asyncio
import time

from hlingest.backend import Backend
from hlingest.daemon.events.backlog import Backlog
from hlingest.daemon.events.silences import explain_silence
from hlingest.daemon.node_files import NodeFiles
from hlingest.daemon.pipeline import poll_s
from hlingest.daemon.start_position import start_position
from hlingest.engine.fills import FillEngine
from hlingest.engine.state import State
from hlingest.node.paths import Layout, Stream
from hlingest.node.times import NS_PER_S
from hlingest.read.heights import Start
from hlingest.serve.hub import Hub
from hlingest.tail.detect import Output
from hlingest.tail.retrying import retrying

_RECENT_BLOCKS = 5000
_RECENT_NS = 345 * NS_PER_S  # the same


class FillFeed:
    def __init__(self, hub: Hub, files: NodeFiles, backlog: Backlog, backend: Backend) -> None:
        self._hub = hub
        self._files = files
        self._backlog = backlog
        self._backend = backend
        self._engine: FillEngine | None = None
        self._news = asyncio.Event()
        self._wanted: tuple[Layout, State] | None = None

    def follow(self, output: Output, books: State) -> None:
        """From some minutes before the books, for the recent fills, unless followed already."""
        if Stream.FILLS not in output.streams:
            self._wanted = None
        elif not self._wanted or self._wanted[0] is not output.layout:
            start = State(self._backend.table(), chain_start_ns=books.chain_start_ns)
            start.height = books.height and max(books.height - _RECENT_BLOCKS, 0)
            start.plain.progress.start_ns = max(books.resume_ns - _RECENT_NS, 0)
            self._wanted = (output.layout, start)
            self._news.set()

    def change_chain(self, chain_start_ns: int) -> None:
        """The books and the fills may each notice, and the first to do so counts."""
        if self._wanted and self._engine and not self._engine.is_on_chain(chain_start_ns):
            start = State(self._backend.table(), chain_start_ns=chain_start_ns)
            self._wanted, self._engine = (self._wanted[0], start), None
            self._hub.change_chain(Stream.FILLS)

    async def run(self) -> None:
        if not self._backlog.may_exist:
            self._hub.go_live(Stream.FILLS)
        while True:
            if self._wanted:
                await self._follow(*self._wanted)
            else:
                await self._news.wait()
                self._news.clear()

    async def _follow(self, layout: Layout, start: State) -> None:
        disk, monitor, wanted = self._files.disk, self._hub.view.monitor, self._wanted
        bell = disk.bell()
        begin = Start(chain_start_ns=start.chain_start_ns)
        engine = self._engine = FillEngine(self._backend, layout, begin, start.resume_ns)
        self._hub.continue_events(Stream.FILLS, None)
        monitor.readers[Stream.FILLS] = engine.reader
        position = await retrying(lambda: start_position(disk, layout, Stream.FILLS, start))
        tap = self._files.tap(layout, engine.reader, position, bell)
        read_at = time.monotonic()
        try:
            while self._wanted is wanted:
                rings_seen = bell.rings
                if other_chain_ns := engine.reader.other_chain_ns:
                    self.change_chain(other_chain_ns)
                    continue
                is_busy = await self._publish_next(engine, layout) or await tap.pull()
                if is_busy:
                    read_at = time.monotonic()
                elif tap.follower.at_end:
                    engine.reader.at_end_of_files(quiet=True)
                    if not (is_busy := await self._publish_next(engine, layout)):
                        self._hub.go_live(Stream.FILLS)
                monitor.record(*engine.tally.drain())
                await (asyncio.sleep(0) if is_busy else bell.wait(rings_seen, poll_s(read_at)))
        finally:
            await tap.follower.close()

    async def _publish_next(self, engine: FillEngine, layout: Layout) -> bool:
        if (fills := engine.next()) is not None:
            await explain_silence(self._files.disk, fills, self._backend.limits)
        if fills is None or engine is not self._engine:
            return False
        if fills.fills and self._backlog.is_passed(layout, Stream.FILLS, fills.end):
            self._hub.go_live(Stream.FILLS)
        engine.tally.counts.update(fills.counts())
        self._hub.publish_fills(fills)
        return True
