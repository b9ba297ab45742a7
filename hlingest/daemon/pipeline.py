"""Joins a book engine to the file followers that feed it."""

import time
from collections.abc import Awaitable, Callable

from hlingest.backend import Backend
from hlingest.daemon.start_position import pruned, start_position
from hlingest.engine.books import Engine, Update
from hlingest.engine.state import State
from hlingest.following.backlog import Backlog
from hlingest.following.driver import BEHIND_S, Driver
from hlingest.following.node_files import NodeFiles, StreamFeeder
from hlingest.node.paths import BOOK_STREAMS, FilePosition, Stream
from hlingest.node.problems import Problem
from hlingest.read.blocks import Block
from hlingest.tail.detect import Output
from hlingest.tail.disk import Wakeup

BeforeBlock = Callable[[State, Block], Awaitable[None]]


class Pipeline:
    """A book engine together with the followers that feed it from the node's files.

    One pipeline is live. A resync runs a second one until that has caught up.
    """

    def __init__(
        self, engine: Engine, output: Output, wakeup: Wakeup, feeders: dict[Stream, StreamFeeder]
    ) -> None:
        self.engine = engine
        self.output = output
        self.wakeup = wakeup
        self.at_end = False
        self.receive_ns = 0
        self.first_problem: Problem | None = None  # kept while its books are not yet served
        self._driver = Driver(engine.source, feeders)
        self._starts = {stream: feeder.follower.position for stream, feeder in feeders.items()}
        self._notifications_seen = -1
        self._idle_at = time.monotonic()

    @classmethod
    async def open(
        cls, files: NodeFiles, backend: Backend, output: Output, state: State
    ) -> "Pipeline":
        """Opens a pipeline at the file positions from which the given state continues."""
        disk, layout, streams = files.disk, output.layout, output.streams.intersection(BOOK_STREAMS)
        starts = {stream: await start_position(disk, layout, stream, state) for stream in streams}
        losses = {name: await pruned(disk, layout, name, state, starts[name]) for name in streams}
        engine = Engine(backend, state, layout, sorted(streams))
        wakeup = disk.wakeup()
        feeders: dict[Stream, StreamFeeder] = {}
        for stream, reader in engine.source.readers.items():
            feeders[stream] = files.feeder(layout, reader, starts[stream], wakeup)
            if not layout.guarantees.one_line_per_block:
                feeders[stream].follower.seems_whole = engine.next_block_seems_whole
            if (left := state.left_files.get(stream)) and left < starts[stream]:
                feeders[stream].follower.watch_for_late_lines(left)
            if loss := losses[stream]:
                reader.lines.feed(loss)
        return cls(engine, output, wakeup, feeders)

    @property
    def other_chain_ns(self) -> int | None:
        """The block time of the first line read from another chain, or None if there was none."""
        readers = self.engine.source.readers.values()
        return min(filter(None, (reader.other_chain_ns for reader in readers)), default=None)

    @property
    def diffs_applied_to(self) -> FilePosition | None:
        """The file position up to which diffs have been applied, or None if there are no diffs."""
        start = self._starts.get(Stream.DIFFS)
        return start and self.engine.state.positions.get(Stream.DIFFS, start)

    @property
    def left_files(self) -> dict[Stream, FilePosition]:
        """The end positions of the earlier hourly files that are still watched for late lines."""
        ends = {stream: feeder.follower.left for stream, feeder in self._driver.feeders.items()}
        return {stream: end for stream, end in ends.items() if end}

    @property
    def caught_up(self) -> bool:
        """Whether the pipeline has read to the end of the files, and they reach the books' height.

        This is false while a loaded snapshot is ahead of the files.
        """
        height = self.engine.state.height
        return self.at_end and (not height or self.engine.source.has_reached(height))

    def has_read(self, backlog: Backlog) -> bool:
        """Returns whether every complete block in the backlog (the files' old lines) is applied."""
        if self.engine.peek():
            return False
        return self.at_end or all(
            backlog.is_read(
                self.output.layout, stream, self._driver.feeders[stream].follower.position
            )
            for stream in self.engine.source.wanted()
        )

    async def advance(self, before_block: BeforeBlock | None = None) -> Update | bool:
        """Reads a bounded amount from the files, and applies the next block if it is complete.

        Returns the block's update, or else whether anything was read. `before_block` is awaited
        just before the block is applied.
        """
        self._notifications_seen = self.wakeup.notifications
        block = self.engine.peek()
        was_read = not block and await self._driver.step()
        now = time.monotonic()
        if was_read:
            self.receive_ns = time.time_ns()
        if not (block := block or self.engine.peek()) and not was_read and self._driver.is_at_end:
            self._idle_at, self.at_end = now, True
        if now - self._idle_at > BEHIND_S:
            self.at_end = False
        if not block:
            return was_read
        if before_block:
            await before_block(self.engine.state, block)
        return self.engine.apply()

    async def wait(self, notifications_seen: int | None = None) -> None:
        """Waits until the files change or the polling interval ends.

        It returns at once if there were notifications beyond `notifications_seen`, which by default
        is their count at the last `advance`.
        """
        if notifications_seen is None:
            notifications_seen = self._notifications_seen
        await self.wakeup.wait(notifications_seen, self._driver.poll_s)

    async def close(self) -> None:
        await self._driver.close()
