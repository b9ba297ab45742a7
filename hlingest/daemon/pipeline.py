"""An engine with the followers that feed it."""

import time
from collections.abc import Awaitable, Callable

from hlingest.backend import Backend
from hlingest.daemon.events.backlog import Backlog
from hlingest.daemon.node_files import NodeFiles, Tap
from hlingest.daemon.start_position import pruned, start_position
from hlingest.engine.books import Engine, Update
from hlingest.engine.state import State
from hlingest.node.paths import BOOK_STREAMS, Position, Stream
from hlingest.node.problems import Problem
from hlingest.read.blocks import Block
from hlingest.tail.detect import Output
from hlingest.tail.disk import Bell

BeforeBlock = Callable[[State, Block], Awaitable[None]]

POLL_S = 0.1  # for file systems that send no notice of a change
_QUIET_S = 0.5
_BEHIND_S = 2  # busy for this long without reaching the end, it no longer counts as caught up


def poll_s(last_read_at: float) -> float:
    """Each look costs a little, so a node that has gone quiet gets fewer."""
    return POLL_S if time.monotonic() - last_read_at < _BEHIND_S else 5 * POLL_S


class Pipeline:
    def __init__(self, engine: Engine, output: Output, bell: Bell) -> None:
        self.engine = engine
        self.output = output
        self.bell = bell
        self.at_end = False
        self.receive_ns = 0
        self.first_problem: Problem | None = None  # of one whose books are not served yet
        self._taps: dict[Stream, Tap] = {}
        self._starts: dict[Stream, Position] = {}
        self._rings_seen = -1
        self._read_at = self._idle_at = time.monotonic()

    @classmethod
    async def open(
        cls, files: NodeFiles, backend: Backend, output: Output, state: State
    ) -> "Pipeline":
        """Finds the places from which that state goes on."""
        disk, layout, streams = files.disk, output.layout, output.streams.intersection(BOOK_STREAMS)
        starts = {stream: await start_position(disk, layout, stream, state) for stream in streams}
        losses = {name: await pruned(disk, layout, name, state, starts[name]) for name in streams}
        pipeline = cls(Engine(backend, state, layout, sorted(streams)), output, disk.bell())
        pipeline._starts = starts
        for stream, reader in pipeline.engine.source.readers.items():
            pipeline._taps[stream] = files.tap(layout, reader, starts[stream], pipeline.bell)
            if loss := losses[stream]:
                reader.lines.feed(loss)
        return pipeline

    @property
    def other_chain_ns(self) -> int | None:
        """When the files turned to another chain, if they have."""
        readers = self.engine.source.readers.values()
        return min(filter(None, (reader.other_chain_ns for reader in readers)), default=None)

    @property
    def diffs_applied_to(self) -> Position | None:
        start = self._starts.get(Stream.DIFFS)
        return start and self.engine.state.positions.get(Stream.DIFFS, start)

    @property
    def caught_up(self) -> bool:
        """Not while the snapshot is ahead of the files."""
        height = self.engine.state.height
        return self.at_end and (not height or self.engine.source.has_reached(height))

    def has_read(self, backlog: Backlog) -> bool:
        """Whether every block that was complete in it has been applied."""
        if self.engine.peek():
            return False
        return self.at_end or all(
            backlog.is_read(self.output.layout, stream, self._taps[stream].follower.position)
            for stream in self.engine.source.wanted()
        )

    async def advance(self, before_block: BeforeBlock | None = None) -> Update | bool:
        """Does a bounded amount of work: gives a block's update, or whether anything was read."""
        source = self.engine.source
        self._rings_seen = self.bell.rings
        was_read = False
        if not self.engine.peek():
            for stream in source.wanted():
                was_read |= await self._taps[stream].pull()
        now = time.monotonic()
        if was_read:
            self._read_at, self.receive_ns = now, time.time_ns()
        elif not self.engine.peek():
            self._reached_end(now)
        if now - self._idle_at > _BEHIND_S:
            self.at_end = False
        if not (block := self.engine.peek()):
            return was_read
        if before_block:
            await before_block(self.engine.state, block)
        return self.engine.apply()

    async def wait(self, rings_seen: int | None = None) -> None:
        rings_seen = self._rings_seen if rings_seen is None else rings_seen
        await self.bell.wait(rings_seen, poll_s(self._read_at))

    async def close(self) -> None:
        for tap in self._taps.values():
            await tap.follower.close()

    def _reached_end(self, now: float) -> None:
        source = self.engine.source
        if all(self._taps[stream].follower.at_end for stream in source.wanted()):
            source.at_end_of_files(quiet=now - self._read_at > _QUIET_S)
            if not self.engine.peek():
                self._idle_at = now
                self.at_end = True
