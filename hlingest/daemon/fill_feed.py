"""Follows the fills, in a task of their own, so that they never hold the books up."""

import asyncio
import time

from hlingest.daemon.parts import Parts
from hlingest.daemon.pipeline import Source, poll_s
from hlingest.daemon.retrying import retrying
from hlingest.daemon.starting import start_position
from hlingest.ingest.fills import FillEngine
from hlingest.ingest.state import State
from hlingest.node.paths import Layout, Stream
from hlingest.tail.detect import Output


class FillFeed:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._news = asyncio.Event()
        self._wanted: tuple[Layout, State] | None = None

    def follow(self, output: Output, books: State) -> None:
        """From where the books are now, unless these fills are followed already."""
        if Stream.FILLS not in output.streams:
            self._wanted = None
        elif not self._wanted or self._wanted[0] is not output.layout:
            start = State(self._parts.backend.table(), height=books.height)
            start.plain.progress.start_ns = books.resume_ns
            self._wanted = (output.layout, start)
            self._news.set()

    async def run(self) -> None:
        while True:
            if self._wanted:
                await self._follow(*self._wanted)
            else:
                await self._news.wait()
                self._news.clear()

    async def _follow(self, layout: Layout, start: State) -> None:
        parts, bell, wanted = self._parts, self._parts.disk.bell(), self._wanted
        engine = FillEngine(parts.backend, layout, start.height, start.resume_ns)
        parts.monitor.readers[Stream.FILLS] = engine.reader
        position = await retrying(lambda: start_position(parts.disk, layout, Stream.FILLS, start))
        source = Source(parts, layout, engine.reader, position, bell)
        read_at = time.monotonic()
        try:
            while self._wanted is wanted:
                rings_seen = bell.rings
                if fills := engine.next():
                    engine.tally.counts.update(fills.counts())
                    parts.hub.publish_fills(fills)
                if busy := fills or await source.pull():
                    read_at = time.monotonic()
                    parts.monitor.record(*engine.tally.drain())
                else:
                    engine.reader.lines.release_if_whole()
                await (asyncio.sleep(0) if busy else bell.wait(rings_seen, poll_s(read_at)))
        finally:
            await source.follower.close()
