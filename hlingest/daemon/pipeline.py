"""An engine with the followers that feed it."""

import time

from hlingest.daemon.parts import Parts
from hlingest.daemon.starting import pruned, start_position
from hlingest.ingest.engine import Engine, Update
from hlingest.ingest.readers import HeightReader, StreamReader
from hlingest.ingest.state import State
from hlingest.node.paths import Layout, Position, Stream
from hlingest.tail.detect import Output
from hlingest.tail.disk import Bell
from hlingest.tail.follower import Follower

POLL_S = 0.1  # for file systems that send no notice of a change
_QUIET_S = 0.5
_BEHIND_S = 2  # busy for this long without reaching the end, it no longer counts as caught up


def poll_s(last_read_at: float) -> float:
    """Each look costs a little, so a node that has gone quiet gets fewer."""
    return POLL_S if time.monotonic() - last_read_at < _BEHIND_S else 5 * POLL_S


class Source:
    """One stream's follower, joined to its reader."""

    def __init__(
        self, parts: Parts, layout: Layout, reader: StreamReader, start: Position, bell: Bell
    ) -> None:
        grace_s = parts.settings.rollover_grace_s
        self.follower = Follower(parts.disk, layout.folder(reader.stream), start, bell, grace_s)
        self._reader = reader
        self._layout = layout

    async def pull(self) -> bool:
        if self._layout is Layout.BY_BLOCK and isinstance(self._reader, HeightReader):
            self.follower.last_height = self._reader.done
        chunk = await self.follower.read()
        if chunk:
            self._reader.lines.feed(chunk)
        return chunk is not None


class Pipeline:
    def __init__(self, engine: Engine, output: Output, bell: Bell) -> None:
        self.engine = engine
        self.output = output
        self._bell = bell
        self.at_end = False
        self.receive_ns = 0
        self._sources: dict[Stream, Source] = {}
        self._rings_seen = -1
        self._read_at = self._idle_at = time.monotonic()

    @classmethod
    async def open(cls, parts: Parts, output: Output, state: State) -> "Pipeline":
        """Finds the places from which that state goes on."""
        disk, layout, streams = parts.disk, output.layout, output.streams - {Stream.FILLS}
        starts = {stream: await start_position(disk, layout, stream, state) for stream in streams}
        losses = {name: await pruned(disk, layout, name, state, starts[name]) for name in streams}
        pipeline = cls(Engine(parts.backend, state, layout, sorted(streams)), output, disk.bell())
        for stream, reader in pipeline.engine.readers.items():
            pipeline._sources[stream] = Source(
                parts, layout, reader, starts[stream], pipeline._bell
            )
            if loss := losses[stream]:
                reader.lines.feed(loss)
        return pipeline

    @property
    def caught_up(self) -> bool:
        return self.at_end and self.engine.files_reach_state()

    async def advance(self) -> Update | bool:
        """Does a bounded amount of work: gives a block's update, or whether anything was read."""
        engine = self.engine
        self._rings_seen = self._bell.rings
        was_read = False
        if not engine.peek():
            for stream in engine.wanted():
                was_read |= await self._sources[stream].pull()
        now = time.monotonic()
        if was_read:
            self._read_at, self.receive_ns = now, time.time_ns()
        elif not engine.peek():
            self._reached_end(now)
        if now - self._idle_at > _BEHIND_S:
            self.at_end = False
        return engine.apply() if engine.peek() else was_read

    async def wait(self) -> None:
        await self._bell.wait(self._rings_seen, poll_s(self._read_at))

    async def close(self) -> None:
        for source in self._sources.values():
            await source.follower.close()

    def _reached_end(self, now: float) -> None:
        engine = self.engine
        if all(self._sources[stream].follower.at_end for stream in engine.wanted()):
            engine.at_end_of_files(quiet=now - self._read_at > _QUIET_S)
            if not engine.peek():
                self._idle_at = now
                self.at_end = True
