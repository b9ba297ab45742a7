"""Checks the order statuses to tell whether another stream was quiet or has lost events.

Only the by-block layout writes a line for a block without events. In the others, a silent stream
may be quiet or may have stopped. A hole in the statuses' own heights shows a loss. So does a
`filled` status for the fills, and for the misc_events a new hour, which always brings funding.
"""

import asyncio
import re
import sys
import time
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from hlingest.events.files import EventFiles, Series
from hlingest.node.cursor import BEFORE, END, Cursor
from hlingest.node.misc_events import FUNDING_INTERVAL_NS
from hlingest.node.paths import Break, Layout, Stream
from hlingest.node.schema import Limits
from hlingest.node.times import NS_PER_MS, NS_PER_S
from hlingest.read.lines import LineBuffer
from hlingest.tail.follower import Follower
from hlingest.tail.locate import (
    HEAD_BYTES,
    chain_height_key,
    height_key,
    locate,
    time_key,
)

# A search is quickest for a pattern that begins with a rare letter. It must not find a key.
_FILLED = re.compile(rb'filled"(?<="filled")(?!\s*:)')
_MAX_BLOCKS = 200_000  # four hours of silence
_FAR_NS = 20 * NS_PER_S  # this far ahead, a search is quicker than reading on
_PATIENCE_S = 2
_FUNDING_DELAY_NS = 5 * NS_PER_S  # the latest that an hour's first block is expected
_POLL_S = 0.02


class Testimony(NamedTuple):
    """What the order statuses show about a span of blocks in which another stream has no events."""

    heights: set[int]  # the heights in the span that have a status
    has_filled: bool  # an order was filled in the span
    height_before: int  # the last height with a status before the span, or 0
    # The heights that a hole follows in the files. A restarted node may have filled a part of it.
    leaps: set[int]
    full_hours: int  # how many hours began in the span, and should have brought funding


class Witness:
    """A reader of the order statuses, which looks for signs that another stream has lost events.

    It reads the status files of the same layout and hours as that stream, and only ever forwards.
    """

    def __init__(self, stream: Stream, files: EventFiles, series: Series, limits: Limits) -> None:
        self._stream = stream
        self._files, self._series = files, series
        self._max_line_bytes, self._max_skip = limits.max_line_bytes, limits.max_streaming_skip
        self._wakeup = files.node.disk.wakeup()
        self._follower: Follower | None = None
        self._lines = LineBuffer(self._max_line_bytes)
        self._after = Cursor(0, 0, END)  # the stream's last event; only later blocks are remembered
        self._read_to: Cursor | None = None
        self._height_before = 0
        self._blocks: deque[Cursor] = deque(maxlen=_MAX_BLOCKS)
        self._filled: list[Cursor] = []
        self._leaps: set[int] = set()

    @staticmethod
    def can_judge(stream: Stream, layout: Layout) -> bool:
        """Returns whether statuses can reveal lost events that a stream's own lines cannot."""
        if stream is Stream.STATUSES or layout.guarantees.one_line_per_block:
            return False
        return stream is not Stream.TWAPS or layout.guarantees.heights

    async def between(self, after: Cursor, before: Cursor) -> Testimony:
        """Returns what the statuses show of the blocks between two cursors, both left out."""
        await self._read(after, before)
        heights = {each.height for each in self._blocks if _is_earlier(each, before)}
        has_filled = any(_is_earlier(each, before) for each in self._filled)
        full_hours = self._full_hours(after, before.time_ns)
        return Testimony(heights, has_filled, self._height_before, self._leaps, full_hours)

    async def silent_until_ns(self, after: Cursor) -> int:
        """Returns the block time up to which the statuses show no sign of an event after a cursor.

        The signs are a filled order for the fills, and the start of an hour for the misc_events.
        """
        await self._read(after, None)
        if self._filled:
            return min(each.time_ns for each in self._filled) - NS_PER_MS
        read_to_ns = self._read_to.time_ns if self._read_to else 0
        if self._stream is Stream.MISC_EVENTS:
            next_funding_ns = (after.time_ns // FUNDING_INTERVAL_NS + 1) * FUNDING_INTERVAL_NS
            return min(read_to_ns, next_funding_ns - NS_PER_MS)
        return read_to_ns

    def _full_hours(self, after: Cursor, until_ns: int) -> int:
        """Counts the hourly fundings that fell due between a cursor and a block time.

        It counts only as far as the statuses have been read, and gives 0 for any stream but the
        misc_events.
        """
        if not (self._stream is Stream.MISC_EVENTS and after.time_ns and self._read_to):
            return 0
        end_ns = min(until_ns, self._read_to.time_ns) - _FUNDING_DELAY_NS
        return max(end_ns // FUNDING_INTERVAL_NS - after.time_ns // FUNDING_INTERVAL_NS, 0)

    async def close(self) -> None:
        if self._follower:
            await self._follower.close()

    async def _read(self, after: Cursor, before: Cursor | None) -> None:
        """Reads statuses from `after` until `before`, a sign of a lost event, or the files' end."""
        self._forget_up_to(after)
        is_far = self._read_to and after.time_ns - self._read_to.time_ns > _FAR_NS
        if self._follower is None or is_far:
            await self._seek(after)
        assert self._follower
        deadline = time.monotonic() + _PATIENCE_S
        while not (self._filled or self._has_reached(before)):
            if before is None and self._full_hours(after, sys.maxsize):
                return
            notifications_seen = self._wakeup.notifications
            if chunk := await self._follower.read():
                self._lines.feed(chunk)
                self._skim()
                deadline = time.monotonic() + _PATIENCE_S
                await asyncio.sleep(0)
            elif self._follower.at_end or before is None or time.monotonic() > deadline:
                return
            else:
                await self._wakeup.wait(notifications_seen, _POLL_S)

    def _has_reached(self, place: Cursor | None) -> bool:
        return bool(place and self._read_to and not _is_earlier(self._read_to, place))

    async def _seek(self, after: Cursor) -> None:
        """Reopens the status files shortly before a cursor."""
        await self.close()
        node, (layout, hours) = self._files.node, self._series.key
        folder, chain_start_ns = layout.folder(Stream.STATUSES), self._files.chain_start_ns
        files = [file for file in await node.disk.hours(folder) if file.hour in hours]
        if after.height and layout.guarantees.heights:
            key, last = chain_height_key(chain_start_ns, None), after.height - 1
        else:
            key, last = time_key, max(after.time_ns, chain_start_ns) - 1
        start = await locate(node.disk, files, key, last)
        self._follower = node.follower(folder, start, self._wakeup, hours, is_live=False)
        self._lines, self._read_to = LineBuffer(self._max_line_bytes), None

    def _forget_up_to(self, after: Cursor) -> None:
        """Forgets the heights, missing heights and filled orders that were seen up to a cursor."""
        if after.last_index != BEFORE:
            after = after._replace(last_index=END)  # a block with some events is no silence
        if after == self._after:
            return
        self._after = after
        blocks, self._blocks = self._blocks, deque(maxlen=_MAX_BLOCKS)
        self._note_blocks(list(blocks))
        self._filled = [each for each in self._filled if self._is_new(each)]
        self._leaps = {height for height in self._leaps if height >= self._height_before}

    def _skim(self) -> None:
        """Consumes the buffered statuses, and records their heights and which have filled orders.

        It also records where heights are missing.
        """
        while self._lines.spans:
            span = self._lines.spans.popleft()
            if isinstance(span, Break):
                continue
            data, end, before = span.data, span.end - 1, self._read_to
            if last := _block_at(data, end):
                self._read_to = last
            if last and last.time_ns < self._after.time_ns:
                self._note_blocks([last])
                continue
            has_heights = self._series.layout.guarantees.heights
            blocks = list(dict.fromkeys(_blocks_in(data, span.start, end))) if has_heights else []
            self._note_blocks(blocks)
            for low, high in pairwise([before, *blocks] if before else blocks):
                if high.height - low.height > self._max_skip:
                    self._leaps.add(low.height)
            if self._stream is Stream.FILLS and (not blocks or any(map(self._is_new, blocks))):
                matches = _FILLED.finditer(data, span.start, end)
                filled = dict.fromkeys(_block_at(data, match.start()) for match in matches)
                self._filled += filter(self._is_new, filter(None, filled))

    def _note_blocks(self, blocks: list[Cursor]) -> None:
        for block in blocks:
            if self._is_new(block):
                self._blocks.append(block)
            elif block.height <= self._after.height:
                self._height_before = max(self._height_before, block.height)

    def _is_new(self, block: Cursor) -> bool:
        """Returns whether a block is on this chain and after the checked stream's last event."""
        # The times keep out an earlier chain, and an old line with a corrupt height.
        is_old = block.time_ns < max(self._after.time_ns, self._files.chain_start_ns)
        return not is_old and self._after.is_before(block)


def _is_earlier(one: Cursor, other: Cursor) -> bool:
    """Returns whether the first cursor lies in an earlier block than the second."""
    if one.height and other.height:
        return one.height < other.height
    return one.time_ms < other.time_ms


def _blocks_in(lines: bytes, first: int, last: int) -> Iterator[Cursor]:
    """Yields a cursor for each block in the lines between two byte offsets, some of them twice.

    A block has a thousand lines, so this bisects, and skips all between two lines of one block.
    """
    ends = _block_at(lines, first), _block_at(lines, last)
    middle = lines.find(b"\n", (first + last) // 2, last)
    middle = lines.rfind(b"\n", first, last) if middle < 0 else middle
    if middle < 0 or (ends[0] and ends[0] == ends[1]):
        yield from filter(None, ends)
    else:
        yield from _blocks_in(lines, first, middle)
        yield from _blocks_in(lines, middle + 1, last)


def _block_at(lines: bytes, offset: int) -> Cursor | None:
    """Returns the cursor after the block whose line holds a byte offset.

    Returns None if that line shows no time.
    """
    start = lines.rfind(b"\n", 0, offset) + 1
    head = lines[start : start + HEAD_BYTES].partition(b"\n")[0]
    time_ns = time_key(head)
    return Cursor(height_key(head) or 0, time_ns, END) if time_ns else None
