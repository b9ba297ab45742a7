"""Reads events that the history index lacks from the node's files, while live events also go in.

A first start, a restart, a crash and a disk that was full all leave the same thing: a span that is
not covered. So there is one way to catch up, and it can be cut off at any point.
"""

import contextlib
import time
from collections.abc import Awaitable, Callable

from hlingest.backend import Backend
from hlingest.backoff import Backoff
from hlingest.events.coverage import HeldRange
from hlingest.events.files import EventFiles
from hlingest.events.index.history import HistoryIndex
from hlingest.events.index.rows import IndexEntry, entry_of
from hlingest.events.reader import EventReader
from hlingest.events.series_reader import Reading
from hlingest.node.cursor import BEFORE, Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS

_BATCH_ROWS = 3000
_SLICE_S = 0.002  # how long to read before a live block gets its turn
_PATIENCE_S = 5  # how long to wait for files that end inside the span
_RETRY_S = 1
_BRIEF_S = 3


class IndexCatchUp:
    """A background task that copies the events which the index lacks from one stream's files."""

    def __init__(
        self,
        stream: Stream,
        index: HistoryIndex,
        files: EventFiles,
        backend: Backend,
        give_way: Callable[[], Awaitable[None]],
        on_other_chain: Callable[[int], None],
    ) -> None:
        self._stream, self._index, self._files, self._backend = stream, index, files, backend
        self._give_way, self._on_other_chain = give_way, on_other_chain
        self._start_known_in: tuple[int, int] | None = None  # the index's `era` at that time
        self._busy_since = 0.0

    @property
    def is_done(self) -> bool:
        """Whether the index, as of its last write, has all the events that the files can give."""
        return self.knows_start and not self._index.coverage[self._stream].unread()

    @property
    def knows_start(self) -> bool:
        """Whether the index's coverage shows how far back the stream's files reach."""
        return self._start_known_in == self._index.era

    @property
    def has_just_begun(self) -> bool:
        """Whether catching up is idle, or began so recently that it may be worth waiting for."""
        return not self._busy_since or time.monotonic() - self._busy_since < _BRIEF_S

    async def run(self) -> None:
        index, backoff = self._index, Backoff.steady(_RETRY_S)
        while True:
            if self.is_done or not index.coverage[self._stream].ranges:
                self._busy_since = 0.0
                await index.changed()
                self._busy_since = time.monotonic()
            elif index.is_failing:
                await backoff.pause()
            else:
                try:
                    await self._catch_up_once()
                except OSError:  # the live feed reports it
                    await backoff.pause()

    async def _catch_up_once(self) -> None:
        """Reads the newest range of blocks that the index lacks from the files into the index.

        If the files of that range have been deleted, it is recorded as a gap. If it is not yet
        known where the files begin, the call only records that.
        """
        index, era = self._index, self._index.era
        oldest = self._files.oldest(await self._files.series(self._stream))
        coverage = index.coverage[self._stream]
        if era != index.era or not coverage.ranges:
            return
        if self._start_known_in != era:
            start = coverage.ranges[0].after
            if oldest and oldest.is_before(start) and oldest.time_ns <= start.time_ns:
                await index.write([self._entry(oldest, oldest)], commits=True)
            self._start_known_in = era
        elif unread := coverage.unread():
            after, until, _ = unread[-1]  # the newest span is the most wanted
            if oldest is None or after.is_before(oldest):
                end = oldest if oldest and oldest.is_before(until) else until
                await self._give_up(after, end, "their files were deleted before they were read")
            else:
                await self._read(after, until)

    async def _read(self, after: Cursor, until: Cursor) -> None:
        """Reads the events between two cursors from the files, and writes them to the index.

        Events that the files no longer have are recorded as a gap. If the chain changed between the
        cursors, that is reported instead.
        """
        index, era = self._index, self._index.era
        reader = EventReader(self._files, self._backend, Reading(self._stream), after)
        batch: list[IndexEntry] = []
        rows, moved_at, give_way_at = 0, time.monotonic(), 0.0
        async with contextlib.aclosing(reader):
            while reader.cursor.is_before(until) and era == index.era:
                if time.perf_counter() > give_way_at:
                    await self._give_way()
                    give_way_at = time.perf_counter() + _SLICE_S
                previous, block = reader.cursor, await reader.next()
                reader.drain()  # its gaps are in the coverage
                if block is not None:
                    batch.append(entry_of(self._stream, previous, block, index.coins))
                    rows, moved_at = rows + len(batch[-1]), time.monotonic()
                elif reader.other_chain_ns or (
                    reader.is_at_end and time.monotonic() - moved_at > _PATIENCE_S
                ):
                    break
                else:
                    await reader.wait()
                if rows >= _BATCH_ROWS and era == index.era:
                    await index.write(batch)
                    batch, rows = [], 0
            chain_start_ns = await reader.other_chain_start_ns()
        if era != index.era or not await index.write(batch):
            return
        if max(self._files.chain_start_ns, after.time_ns) < chain_start_ns <= until.time_ns:
            self._on_other_chain(chain_start_ns)
        elif reader.cursor.is_before(until):
            await self._give_up(reader.cursor, until, "the files no longer have them")

    async def _give_up(self, after: Cursor, until: Cursor, cause: str) -> None:
        """Records a span that cannot be read as a gap, so that it is not tried again."""
        gap = Gap.because(cause, self._stream, after.height, until.height)
        before_ns = until.time_ns + NS_PER_MS * (until.last_index != BEFORE)
        gap = gap._replace(after_ns=after.time_ns - NS_PER_MS, before_ns=before_ns)
        await self._index.write([self._entry(after, until, gap)])

    def _entry(self, after: Cursor, until: Cursor, *gaps: Gap) -> IndexEntry:
        return IndexEntry(self._stream, HeldRange(after, until, self._index.coins), list(gaps))
