"""Reads the blocks of one series (a group of consecutive hourly files in block order), from a
cursor on.
"""

from typing import NamedTuple

from hlingest.backend import Backend
from hlingest.engine.events import EventBlock
from hlingest.events.files import EventFiles, Series
from hlingest.events.gaps import GapCarrier
from hlingest.events.sources import SIDE_STREAMS, EventSource, StatusSource
from hlingest.events.witness import Witness
from hlingest.following.driver import Driver
from hlingest.node.cursor import Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import FilePosition, Layout, Stream, hour_start_s
from hlingest.node.times import NS_PER_MS
from hlingest.read.heights import Start
from hlingest.tail.disk import Wakeup
from hlingest.tail.locate import chain_height_key, locate, time_key


class Reading(NamedTuple):
    """The options of an event reader: which stream it reads, with diffs or not, live or not."""

    stream: Stream
    needs_diffs: bool = False  # the statuses are to come with the book diffs of their block
    is_live: bool = False  # if False, the live feed has read these files, so no line comes late


class SeriesReader:
    """A reader of the blocks in one group of consecutive hourly files, which can peek at the next
    block.
    """

    def __init__(self, series: Series, source: EventSource, driver: Driver, hour: int) -> None:
        self.series = series
        self.source = source
        self.driver = driver
        self.witness: Witness | None = None
        self.head: EventBlock | None = None  # the next block
        self.passed: Cursor | None = None  # the end of the last block that was popped
        self.finished_at_size: int | None = None  # the series' size when `finish` was called
        self._passed_hour = hour
        self._cut_height: int | None = None  # the height of a last block that may be incomplete
        self._carrier = GapCarrier()

    @classmethod
    async def open(
        cls,
        files: EventFiles,
        backend: Backend,
        reading: Reading,
        series: Series,
        after: Cursor,
        wakeup: Wakeup,
    ) -> "SeriesReader":
        """Opens a reader on a series of files, at the block that the cursor `after` lies in.

        That block is read again because its time shows whether the cursor belongs to this chain.
        """
        layout, node = series.layout, files.node
        height = after.height - 1 if after.height and layout.guarantees.heights else None
        start = Start(height, chain_start_ns=files.chain_start_ns)
        if reading.stream is Stream.STATUSES:
            # In the streaming layout, only the diffs show that some blocks' statuses are missing.
            wants_diffs = reading.needs_diffs or layout is Layout.STREAMING
            with_diffs = (
                wants_diffs and layout.guarantees.heights and await _has_diffs(files, series)
            )
            source: EventSource = StatusSource(backend, layout, start, with_diffs=with_diffs)
        else:
            source = SIDE_STREAMS[reading.stream](backend, layout, start)
        feeders = {}
        for stream, reader in source.readers.items():
            position = await _locate(files, series, stream, after)
            feeder = node.feeder(
                layout, reader, position, wakeup, series.hours, is_live=reading.is_live
            )
            if not layout.guarantees.one_line_per_block:
                feeder.lacking_hours = await files.lacking_hours(layout, stream)
            feeders[stream] = feeder
        first_hour = feeders[reading.stream].follower.position.hour
        opened = cls(series, source, Driver(source, feeders), first_hour)
        if Witness.can_judge(reading.stream, layout):
            opened.witness = Witness(reading.stream, files, series, backend.limits)
        return opened

    @property
    def is_at_end(self) -> bool:
        return self.head is None and (self.driver.is_at_end or self.finished_at_size is not None)

    @property
    def is_torn(self) -> bool:
        return any(reader.is_torn for reader in self.source.readers.values())

    @property
    def time_ns(self) -> int:
        """The block time of the last line that was read from these files."""
        return max(reader.time_ns for reader in self.source.readers.values())

    @property
    def other_chain_ns(self) -> int | None:
        """The block time of the first line from another chain, or None if none has been read."""
        times = (reader.other_chain_ns for reader in self.source.readers.values())
        return min(filter(None, times), default=None)

    @property
    def skips_hours(self) -> bool:
        """Whether an hourly file is missing between the last block and the next one."""
        hours = (self._passed_hour, self.head.end.hour if self.head is not None else 0)
        return all(hours) and hour_start_s(hours[1]) - hour_start_s(hours[0]) > 3600

    def has_passed(self, cursor: Cursor) -> bool:
        """Returns whether this reader has consumed some of the cursor's block, or a later block."""
        return bool(self.passed and not self.passed.is_before(cursor._replace(last_index=0)))

    def peek(self) -> EventBlock | None:
        """Returns the next block without consuming it, or None if more lines must be read first."""
        while self.head is None and (block := self.source.next()) is not None:
            if block.height == self._cut_height:
                cause = f"the node may have stopped in the middle of block {block.height}"
                block.gaps.append(Gap.because(cause, Stream.STATUSES, block.height, block.height))
            self._carrier.carry(block)
            # A block with neither a height nor a time can have no cursor.
            self.head = block if block.height or block.time_ns else None
        return self.head

    def pop(self) -> EventBlock:
        block, self.head = self.head, None
        assert block is not None
        self.passed, self._passed_hour = Cursor.after(block), block.end.hour or self._passed_hour
        return block

    def finish(self, next_height: int) -> None:
        """Treats these files and their last block as complete, since the stream goes on elsewhere.

        `next_height` is the first height in the files that continue the stream. Unless it is the
        very next height, an unfinished block of statuses gets a gap, since the node may have
        stopped in the middle of it.
        """
        self.finished_at_size = self.series.size
        statuses = self.source.readers.get(Stream.STATUSES)
        if statuses and (last := statuses.open) and statuses.guarantees.heights:
            self._cut_height = last.key if next_height != last.key + 1 else None
        for reader in self.source.readers.values():
            reader.finish()

    async def close(self) -> None:
        await self.driver.close()
        if self.witness:
            await self.witness.close()


async def _has_diffs(files: EventFiles, series: Series) -> bool:
    """Returns whether the diff files reach as far as a series' statuses, to within an hour."""
    if files.node.ignores_diffs:
        return False
    diffs = await files.node.disk.hours(series.layout.folder(Stream.DIFFS))
    hours = [file.hour for file in diffs if file.hour in series.hours]
    return bool(hours) and hour_start_s(series.files[-1].hour) - hour_start_s(hours[-1]) <= 3600


async def _locate(files: EventFiles, series: Series, stream: Stream, after: Cursor) -> FilePosition:
    """Returns a position in a stream's files at or shortly before the cursor's block."""
    disk, layout = files.node.disk, series.layout
    listed = await disk.hours(layout.folder(stream))
    own = [file for file in listed if file.size and file.hour in series.hours]
    if after.height and layout.guarantees.heights:
        key = chain_height_key(files.chain_start_ns, None)
        return await locate(disk, own, key, after.height - 1)
    return await locate(disk, own, time_key, max(after.time_ns, files.chain_start_ns) - NS_PER_MS)
