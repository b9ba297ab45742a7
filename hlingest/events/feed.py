"""Follows a stream other than the books' in its own task, so that it never holds the books up."""

import asyncio
from collections.abc import Callable

from hlingest.backend import Backend
from hlingest.events.files import EventFiles
from hlingest.events.log import EventLog
from hlingest.events.reader import EventReader
from hlingest.events.series_reader import Reading
from hlingest.following.backlog import Backlog
from hlingest.following.driver import POLL_S
from hlingest.node.cursor import BEFORE, Cursor
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_S
from hlingest.read.heights import SHORTEST_BLOCK_NS
from hlingest.tail.retrying import retrying

# Reading begins this far before the end, in case the files end among a restarted node's repeats.
_RECENT_BLOCKS = 5000
_RECENT_NS = 345 * NS_PER_S  # about as long as those blocks take
_CHAINS_APART_NS = NS_PER_S  # no node changes its chain more quickly
_EVERYTHING = Cursor(0, 0, BEFORE)


class LiveFeed:
    """A task that reads a stream's new blocks from the node's files into the stream's log."""

    def __init__(
        self,
        log: EventLog,
        statuses: EventLog,
        files: EventFiles,
        backend: Backend,
        backlog: Backlog,
        record: Callable[[dict[str, int], list[Problem]], None],
        on_other_chain: Callable[[int], None],
    ) -> None:
        self.has_files = False
        self.has_looked = asyncio.Event()  # set once `has_files` can be trusted
        self._log, self._files, self._backend, self._backlog = log, files, backend, backlog
        self._statuses = statuses
        self._record, self._on_other_chain = record, on_other_chain
        self._reader: EventReader | None = None
        self._chain_start_ns = 0  # when the chain began that the feed was told to follow

    def wake(self) -> None:
        """Makes the feed look for new lines now, instead of at its next poll."""
        if self._reader:
            self._reader.wakeup.notify()

    def change_chain(self, chain_start_ns: int) -> None:
        """Restarts reading on a new chain that began at the given block time.

        Does nothing if the feed is on that chain already, or has not begun to read.
        """
        reader, head = self._reader, self._log.head
        reached_ns = max(self._chain_start_ns, head.time_ns if head else 0)
        if reader and (reader.other_chain_ns or reached_ns < chain_start_ns):
            self.wake()
            self._reader, self._chain_start_ns = None, chain_start_ns
            self._log.change_chain()

    async def run(self) -> None:
        if not self._backlog.may_exist:
            self._log.go_live()
        after = await self._first_cursor()
        while True:
            reading = Reading(self._log.stream, is_live=True)
            reader = self._reader = EventReader(self._files, self._backend, reading, after)
            try:
                while reader is self._reader:
                    await retrying(self._step)
                    await asyncio.sleep(0)
            finally:
                await reader.aclose()
            after = _EVERYTHING

    async def _first_cursor(self) -> Cursor:
        """Waits for the stream's files, and returns a cursor shortly before their end."""
        while not (series := await retrying(lambda: self._files.series(self._log.stream))):
            self.has_looked.set()
            self._log.go_live()
            await asyncio.sleep(5 * POLL_S)
        self.has_files = True
        self.has_looked.set()
        oldest = self._files.oldest(series)
        newest = await retrying(lambda: self._files.newest(series))
        if not (oldest and newest):
            return oldest or _EVERYTHING
        # A corrupt height would keep the feed waiting for ever, so the times must bear it out.
        most_blocks = (newest.time_ns - oldest.time_ns) // SHORTEST_BLOCK_NS
        if oldest.height and 0 < newest.height - oldest.height <= most_blocks:
            recent = Cursor(max(newest.height - _RECENT_BLOCKS, 1), 0, BEFORE)
            is_recent_later = oldest.height < recent.height
        else:
            recent = Cursor(0, newest.time_ns - _RECENT_NS, BEFORE)
            is_recent_later = oldest.time_ns < recent.time_ns
        return recent if is_recent_later else oldest

    async def _step(self) -> None:
        """Publishes the stream's next block, or reports a change of chain, or waits for lines."""
        reader, log = self._reader, self._log
        if reader is None:
            return
        block = await reader.next()
        counts, problems = reader.drain()
        self._record(counts if block is None else counts | block.counts(), problems)
        if reader is not self._reader:
            return
        if block is not None:
            assert reader.position
            layout, end = reader.position
            if len(block) and self._backlog.is_passed(layout, log.stream, end):
                log.go_live()
            # Otherwise a chain that began with a wrong time would hide the real one for ever.
            self._files.chain_start_ns = min(self._files.chain_start_ns, block.time_ns)
            log.append(block)
        elif start_ns := await self._other_chain_start_ns(reader):
            if reader is self._reader:
                self._on_other_chain(start_ns)
        else:
            log.known_to_ns = await reader.known_to_ns()
            if reader.is_at_end:
                log.go_live()
            await reader.wait()

    async def _other_chain_start_ns(self, reader: EventReader) -> int:
        """Returns the block time at which the node switched to a new chain, or 0 if it has not.

        A stream with few events may not show the switch, so the order statuses are checked too.
        """
        head, present = self._log.head, self._statuses.proven_head
        if reader.other_chain_ns or not (head and present and present.height and reader.is_at_end):
            return await reader.other_chain_start_ns()
        if present.height < head.height and present.time_ns - head.time_ns > _CHAINS_APART_NS:
            return await self._files.start_of_chain(head, present.time_ns)
        return 0
