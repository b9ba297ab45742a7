"""Finds the files that hold a stream's blocks, in every layout that the node has written.

Files are sorted into series, in each of which the blocks run in order. There is one series, until
the node changes its layout, or its clock steps and it writes to an hour out of order.
"""

import contextlib
from itertools import pairwise
from typing import NamedTuple

from hlingest.following.node_files import NodeFiles
from hlingest.node.cursor import BEFORE, Cursor
from hlingest.node.paths import ALL_HOURS, HourFile, Layout, Stream
from hlingest.tail.line_chunks import forwards, last_line_heads
from hlingest.tail.locate import believed_time_key, height_key, key_at, line_heads, locate, time_key

_MAX_KNOWN_FILES = 10_000
_SHORT_BYTES = 16 << 10
_LAST_LINES = 3  # more than one, since a line may have a corrupt height


class Series(NamedTuple):
    """A group of consecutive hourly files of one layout, whose blocks are in order.

    A stream's first series has no lower bound on its `hours`, and its last has no upper bound.
    """

    layout: Layout
    hours: range
    files: list[HourFile]
    start: Cursor  # where its blocks begin
    last_file_start_ns: int

    @property
    def key(self) -> tuple[Layout, range]:
        """An identity for the series, which stays the same as hourly files are added and pruned."""
        return self.layout, self.hours

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    def is_in_turn(self, hour: int, time_ns: int) -> bool:
        """Returns whether a line's block time fits `hour`, the hour of the file that has the line.

        Returns False only if the file is an earlier one and the line is later than the start of the
        series' last file, which means that the node went back to the earlier file.
        """
        is_in_earlier_file = bool(self.files) and 0 < hour < self.files[-1].hour
        return not (is_in_earlier_file and 0 < self.last_file_start_ns < time_ns)


class EventFiles:
    """A catalogue of the node's files, which groups them into series and notices a new chain.

    A series is a group of consecutive hourly files of one layout whose blocks are in order.
    """

    def __init__(self, node: NodeFiles, max_line_bytes: int) -> None:
        self.node = node
        self.chain_start_ns = 0  # lines before this time are another chain's
        self._max_line_bytes = max_line_bytes
        self._firsts: dict[tuple[str, int, int], Cursor] = {}  # by path, inode and size
        self._lasts: dict[tuple[str, int], Cursor | None] = {}  # by path and size

    async def series(self, stream: Stream) -> list[Series]:
        """Lists a stream's series of files that may hold the present chain, oldest first.

        It also moves `chain_start_ns` forward if the files show that a new chain has begun.
        """
        folders = await self.node.disk.folders()
        found = []
        for layout in self.node.layouts:
            if layout.folder(stream) in folders:
                found += await self._series_in(layout, stream)
        await self._notice_other_chain(found)
        found.sort(key=lambda each: each.start.time_ns)
        return found

    def oldest(self, found: list[Series]) -> Cursor | None:
        """Returns the cursor at which the present chain's blocks begin in a list of file series.

        Returns None if the list is empty.
        """
        if not found:
            return None
        if found[0].start.time_ns < self.chain_start_ns:
            return Cursor(0, self.chain_start_ns, BEFORE)
        return found[0].start

    async def newest(self, found: list[Series]) -> Cursor | None:
        """Returns a cursor near the newest block of the series in `found` (groups of hourly files).

        It looks only at each series' last file, and returns None if none of those files shows a
        time.
        """
        last_files = [each.files[-1] for each in found if each.files]
        ends = [
            await self._last_cursor(file) or await self._first_cursor(file) for file in last_files
        ]
        return max(filter(None, ends), key=lambda end: end.time_ns, default=None)

    async def lacking_hours(self, layout: Layout, stream: Stream) -> set[int]:
        """Returns the finished hours that have a status or diff file but none of this stream."""
        streams = {stream, Stream.STATUSES, Stream.DIFFS}
        hours = {each: {file.hour for file in await self._list(layout, each)} for each in streams}
        # The last hour's file may be yet to come.
        finished = sorted(set().union(*hours.values()))[:-1]
        return set(finished) - hours[stream]

    async def start_of_chain(self, old: Cursor, new_ns: int) -> int:
        """Returns the block time at which a new chain began.

        `old` is a cursor on the old chain, and `new_ns` any block time on the new one, such as that
        of its first fill. The new chain's order statuses may begin before `new_ns`, so they are
        searched. Returns `new_ns` if they show no earlier start.
        """
        if not (old.height and old.time_ns):
            return new_ns
        starts_ns = [new_ns]
        for layout in self.node.layouts:
            if layout.guarantees.heights:
                starts_ns.append(await self._start_in_statuses(layout, old, new_ns))
        return min(starts_ns)

    async def _start_in_statuses(self, layout: Layout, old: Cursor, new_ns: int) -> int:
        """Returns the block time of the new chain's first order status in one layout's files.

        `old` is a cursor on the old chain, and `new_ns` a block time on the new one. Returns
        `new_ns` if no status of the new chain is earlier.
        """

        def side(lines: bytes) -> int:
            """Returns 1 if the lines are from after the node changed chains, and 0 if before."""
            time_ns, height = time_key(lines) or 0, height_key(lines) or old.height
            return int(time_ns >= new_ns or (time_ns > old.time_ns and height < old.height))

        # A compressed file cannot be searched, and takes too long to read through.
        files = [file for file in await self._list(layout, Stream.STATUSES) if not file.compressed]
        disk, start_ns, last = self.node.disk, new_ns, old
        chunks = forwards(disk, files, await locate(disk, files, side, 0), self._max_line_bytes)
        async with contextlib.aclosing(chunks):
            async for chunk in chunks:
                for head in reversed(line_heads(chunk.data, len(chunk.data))):
                    if (time_ns := time_key(head) or 0) >= new_ns:
                        return start_ns
                    if not (time_ns and (height := height_key(head))):
                        continue
                    if not side(head):  # a low height that old ones follow was only corrupt
                        start_ns = new_ns
                    elif start_ns == new_ns or (height < last.height and time_ns > last.time_ns):
                        start_ns = time_ns  # of several chains, the last one counts
                    last = Cursor(height, time_ns, BEFORE)
        return start_ns

    async def _list(self, layout: Layout, stream: Stream) -> list[HourFile]:
        return [file for file in await self.node.disk.hours(layout.folder(stream)) if file.size]

    async def _series_in(self, layout: Layout, stream: Stream) -> list[Series]:
        """Splits a stream's files of one layout into series, wherever their times go back."""
        files = await self._list(layout, stream)
        groups = [files[:1]]
        for older, newer in pairwise(files):
            end, start = await self._last_cursor(older), await self._first_cursor(newer)
            if end and start and start.time_ns < end.time_ns:
                groups.append([])
            groups[-1].append(newer)
        bounds = [ALL_HOURS.start, *(group[0].hour for group in groups[1:]), ALL_HOURS.stop]
        # The blocks before a stream's first line may have been empty, which the statuses show.
        has_all_blocks = layout.guarantees.one_line_per_block or stream is Stream.STATUSES
        statuses = [] if has_all_blocks else await self._list(layout, Stream.STATUSES)
        found = []
        for group, (first_hour, stop_hour) in zip(groups, pairwise(bounds), strict=True):
            hour = group[0].hour if group else max((file.hour for file in statuses), default=0)
            firsts = [await self._first_cursor(file) for file in statuses if file.hour == hour]
            firsts.append(await self._first_cursor_among(group))
            if start := min(filter(None, firsts), key=lambda each: each.time_ns, default=None):
                last = await self._first_cursor_among(group[-1:])
                hours = range(first_hour, stop_hour)
                found.append(Series(layout, hours, group, start, last.time_ns if last else 0))
        return found

    async def _notice_other_chain(self, found: list[Series]) -> None:
        """Moves `chain_start_ns` forward if the files show that a new chain has begun.

        The sign is a file that begins later than the one before it, but with a lower height.
        """
        firsts = [await self._first_cursor(file) for each in found for file in each.files]
        in_order = sorted(filter(None, firsts), key=lambda first: first.time_ns)
        for older, newer in pairwise(in_order):
            is_restart = 0 < newer.height < older.height and older.time_ns < newer.time_ns
            if is_restart and self.chain_start_ns <= older.time_ns:
                start_ns = await self.start_of_chain(older, newer.time_ns)
                self.chain_start_ns = max(self.chain_start_ns, start_ns)

    async def _first_cursor_among(self, files: list[HourFile]) -> Cursor | None:
        for file in files:
            if first := await self._first_cursor(file):
                return first
        return None

    async def _first_cursor(self, file: HourFile) -> Cursor | None:
        """Returns the cursor before a file's first block, or None if its start shows no time."""
        # While a file is short, its next lines may yet show that the first height is corrupt.
        if (key := (file.path, file.inode, min(file.size, _SHORT_BYTES))) not in self._firsts:
            disk = self.node.disk
            if not (time_ns := await key_at(disk, file, 0, believed_time_key)):
                return None
            if len(self._firsts) >= _MAX_KNOWN_FILES:
                self._firsts.clear()
            height = await key_at(disk, file, 0, height_key)
            self._firsts[key] = Cursor(height or 0, time_ns, BEFORE)
        return self._firsts[key]

    async def _last_cursor(self, file: HourFile) -> Cursor | None:
        """Returns the cursor before a file's last block, or None if its last lines show no time.

        A compressed file also gives None, since its end is slow to reach. Such a file is then taken
        to be in order with the next file.
        """
        if file.compressed:
            return None
        if (key := (file.path, file.size)) not in self._lasts:
            heads = await last_line_heads(self.node.disk, file, _LAST_LINES, self._max_line_bytes)
            times = [time_ns for time_ns in map(time_key, heads) if time_ns]
            height = min(filter(None, map(height_key, heads)), default=0)
            if len(self._lasts) >= _MAX_KNOWN_FILES:
                self._lasts.clear()
            self._lasts[key] = Cursor(height, times[0], BEFORE) if times else None
        return self._lasts[key]
