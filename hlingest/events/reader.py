"""Reads a stream's events from the node's files, for the live feed, replays and the index alike.

The reader continues from a cursor, whichever layout or file holds the next block. It yields no
event twice, and gives each block the gaps that lie before it. Nothing else decides what the files
hold.
"""

import time
from itertools import pairwise

from hlingest.backend import Backend
from hlingest.engine.events import EventBlock
from hlingest.engine.misc_events import MiscBlock
from hlingest.events.files import EventFiles, Series
from hlingest.events.gaps import date_gaps, gaps_after
from hlingest.events.series_reader import Reading, SeriesReader
from hlingest.following.driver import POLL_S
from hlingest.node.cursor import BEFORE, END, Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import FilePosition, Layout
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_MS
from hlingest.read.heights import SHORTEST_BLOCK_NS
from hlingest.read.tally import Tally

_MAX_LATE_GAPS = 100
_LACKS_CURSORS_BLOCK = "the files lack the cursor's own block"
_LULL_MS = 1000


class EventReader:
    """A reader of one stream's blocks after a cursor, across all of the node's files and layouts.

    `next` never waits for lines: after None, call `wait` and ask again.
    """

    def __init__(
        self, files: EventFiles, backend: Backend, reading: Reading, after: Cursor
    ) -> None:
        self.cursor = after
        self.is_at_end = False  # every file had been read to its end at the last `next`
        self.other_chain_ns: int | None = None  # where another chain shows; reading ends there
        self.position: tuple[Layout, FilePosition] | None = None  # where the last block ends
        self.wakeup = files.node.disk.wakeup()
        self._files, self._backend, self._reading = files, backend, reading
        self._tally = Tally()
        self._series: list[Series] = []
        self._open: dict[tuple[Layout, range], SeriesReader] = {}
        self._leader: SeriesReader | None = None  # the reader that gave the last block
        self._late_gaps: list[Gap] = []  # found in blocks that the cursor had passed
        self._list_at = 0.0
        self._changes_seen = -1
        self._notifications_seen = -1
        self._is_waiting = False

    async def next(self) -> EventBlock | None:
        """Reads a bounded amount, and returns the next block or None if it is not ready yet.

        Raises `OSError` if the files cannot be read.
        """
        self._notifications_seen = self.wakeup.notifications
        self.is_at_end = self._is_waiting = False
        disk = self._files.node.disk
        if time.monotonic() >= self._list_at or self._changes_seen != disk.folder_changes:
            await self._list()
        if (nearest := await self._nearest()) is None or self._finish_before(nearest):
            return None
        assert nearest.head is not None
        gaps = await self._gaps_before(nearest, nearest.head)
        if gaps is None:
            return None
        block = nearest.pop()
        if nearest is not self._leader:  # another series may have given a part of the block
            block.drop_through(self.cursor.index_in(block))
        block.gaps, self._late_gaps = gaps, []
        date_gaps(block, self.cursor)
        self.cursor, self._leader = Cursor.after(block), nearest
        self.position = (nearest.series.layout, block.end)
        return block

    async def wait(self) -> None:
        """Waits for the files to change if `next` ran out of lines, or else returns at once."""
        if self._is_waiting:
            poll_s = min((each.driver.poll_s for each in self._open.values()), default=5 * POLL_S)
            await self.wakeup.wait(self._notifications_seen, poll_s)

    async def known_to_ns(self) -> int:
        """Returns the block time up to which this reader has surely returned every event."""
        latest = self._leader or next(reversed(self._open.values()), None)
        if latest and latest.is_torn and not latest.series.layout.guarantees.one_line_per_block:
            return self.cursor.time_ns - NS_PER_MS  # that line may be of the last block
        if latest and latest.witness and self.is_at_end:
            return max(self.cursor.time_ns, await latest.witness.silent_until_ns(self.cursor))
        return self.cursor.time_ns

    async def other_chain_start_ns(self) -> int:
        """Returns the first block time of the other chain that stopped this reader, or else 0."""
        if not self.other_chain_ns:
            return 0
        places = [self.cursor, *(each.passed for each in self._open.values())]
        earlier = [
            each for each in places if each and each.height and each.time_ns < self.other_chain_ns
        ]
        old = max(earlier, key=lambda each: each.time_ns, default=self.cursor)
        return await self._files.start_of_chain(old, self.other_chain_ns)

    def drain(self) -> tuple[dict[str, int], list[Problem]]:
        """Returns and clears the counts and problems gathered since the last call."""
        counts, problems = self._tally.drain()
        for each in self._open.values():
            more_counts, more_problems = each.source.tally.drain()
            counts |= {name: counts.get(name, 0) + count for name, count in more_counts.items()}
            problems += more_problems
        return counts, problems

    async def aclose(self) -> None:
        while self._open:
            await self._open.popitem()[1].close()

    async def _list(self) -> bool:
        """Lists the files again, and returns whether the series (groups of hourly files) changed.

        It closes the readers of series that are gone, or that have grown since they were finished.
        """
        disk = self._files.node.disk
        self._changes_seen = disk.folder_changes
        before = {each.key for each in self._series}
        self._series = await self._files.series(self._reading.stream)
        self._list_at = time.monotonic() + (disk.relist_s if self._series else POLL_S)
        now = {each.key: each for each in self._series}
        has_changed = before != now.keys()
        for key, reader in list(self._open.items()):
            if key in now and reader.finished_at_size in (None, now[key].size):
                has_changed |= reader.series.start != now[key].start  # as after pruning
                reader.series = now[key]
            else:
                await self._open.pop(key).close()
                has_changed = True
        return has_changed

    async def _nearest(self) -> SeriesReader | None:
        """Returns the reader of the series (group of consecutive hourly files) that has the next
        block.

        Returns None if there is no next block yet, or if a series that might have it has not been
        read far enough. It opens readers and reads a bounded amount to find out, and sets
        `is_at_end`.
        """
        nearest: SeriesReader | None = None
        for series in self._series:
            if nearest and nearest.head is not None and nearest.head.time_ns < series.start.time_ns:
                break
            if not self._may_follow(series):
                continue
            if (reader := self._open.get(series.key)) is None:
                reader = self._open[series.key] = await SeriesReader.open(
                    self._files, self._backend, self._reading, series, self.cursor, self.wakeup
                )
            if self._skip_passed(reader) is None:
                was_read = await reader.driver.step()
                self._is_waiting = self._skip_passed(reader) is None and not was_read
            if self.other_chain_ns or not (reader.head is not None or reader.is_at_end):
                return None
            if reader.head is not None and (nearest is None or self._is_nearer(reader, nearest)):
                nearest = reader
        self.is_at_end = self._is_waiting = nearest is None
        return nearest

    def _may_follow(self, series: Series) -> bool:
        """Returns whether a series (a group of consecutive hourly files) can have blocks after the
        cursor.
        """
        if not series.layout.guarantees.heights and self.cursor.height and not self.cursor.time_ns:
            return False
        if series.key in self._open or not (series.files and series.files[-1].compressed):
            return True
        # Finding the end of a compressed file takes long, and a later hour settles the matter.
        return not any(
            other.files
            and other.files[0].hour > series.files[-1].hour
            and not self.cursor.is_before(other.start)
            for other in self._series
        )

    def _skip_passed(self, reader: SeriesReader) -> EventBlock | None:
        """Drops a reader's blocks that the cursor has passed, and returns its next block.

        Returns None if more lines are needed, or if the next block is another chain's, which sets
        `other_chain_ns`.
        """
        while (block := reader.peek()) is not None:
            end, is_leader = Cursor.after(block), reader is self._leader
            is_earlier_chain = block.time_ns < self._files.chain_start_ns and not reader.passed
            if not is_leader and not is_earlier_chain and self.cursor.is_of_other_chain(end):
                if self._leader is None or block.time_ns > self.cursor.time_ns:
                    self.other_chain_ns = block.time_ns
                    return None
            elif self.cursor.is_before(end):
                return block
            if is_leader:  # a height that was believed has turned out wrong
                self._late_gaps += block.gaps[: _MAX_LATE_GAPS - len(self._late_gaps)]
            reader.pop()
        self.other_chain_ns = self.other_chain_ns or reader.other_chain_ns
        return None

    def _is_nearer(self, one: SeriesReader, other: SeriesReader) -> bool:
        """Returns whether the first reader's next block should be taken before the second's.

        Where both have the same block, a copy without gaps wins, then the longer copy, then that of
        the reader which gave the last block.
        """
        assert one.head is not None and other.head is not None
        mine, theirs = (Cursor.after(each, BEFORE) for each in (one.head, other.head))
        if mine.is_before(theirs) or theirs.is_before(mine):
            return mine.is_before(theirs)

        def rank(reader: SeriesReader) -> tuple[bool, int, bool]:
            assert reader.head is not None
            is_sound = not gaps_after(self.cursor, reader.head)
            return is_sound, reader.head.last_index, reader is self._leader

        return rank(one) > rank(other)

    def _finish_before(self, nearest: SeriesReader) -> bool:
        """Ends each series (group of consecutive hourly files) that the node has stopped writing.

        Those are the series that are read to their end, and end before the next block, which the
        reader `nearest` has. Nothing else would complete their last block. Returns whether any
        series was ended.
        """
        assert nearest.head is not None
        left = [
            reader
            for reader in self._open.values()
            if reader.is_at_end
            and reader.finished_at_size is None
            and reader.time_ns // NS_PER_MS < nearest.head.time_ns // NS_PER_MS
        ]
        for reader in left:
            reader.finish(nearest.head.height)
        return bool(left)

    async def _gaps_before(self, reader: SeriesReader, block: EventBlock) -> list[Gap] | None:
        """Returns the gaps between the cursor and a block, and reports any that is newly found.

        If blocks may be missing, it lists the files again. It returns None if they have changed,
        since other files may now have those blocks.
        """
        is_leader = reader is self._leader
        gaps = list(block.gaps) if is_leader else gaps_after(self.cursor, block)
        gaps += [gap._replace(last=block.height) for gap in self._late_gaps]
        unseen, is_certain = await self._find_hidden_gap(reader, block, gaps)
        is_certain &= reader.series.is_in_turn(block.end.hour, block.time_ns)
        if (gaps or unseen or not is_certain) and await self._list():
            return None
        if unseen:
            self._tally.report(unseen.problem)
        return [*gaps, unseen] if unseen else gaps

    async def _find_hidden_gap(
        self, reader: SeriesReader, block: EventBlock, known_gaps: list[Gap]
    ) -> tuple[Gap | None, bool]:
        """Looks for a gap between the cursor and a block, where the lines themselves show none.

        Returns that gap or None, and whether every block between the two is accounted for.
        """
        after, before = self.cursor, Cursor.after(block, BEFORE)
        has_own_block = reader.has_passed(after)
        is_time_only = block.height and not after.height
        if is_time_only and reader.passed and (has_own_block or not self._leader):
            after, has_own_block = reader.passed, True  # these files tell the cursor's height
        first = after.height + (after.last_index != BEFORE)
        if not after.height:  # as far back as the fastest blocks would reach
            first = max(block.height - 1 - (block.time_ns - after.time_ns) // SHORTEST_BLOCK_NS, 1)
        heights = range(first, block.height) if block.height else range(0)
        # The stream may have stopped in the middle of the cursor's block.
        lowest = after.height if after.height and after.last_index != END else first
        if block.height and after.height:
            if any(gap.first <= lowest and gap.last >= block.height - 1 for gap in known_gaps):
                return None, True
            if lowest < min(first, block.height) and not (self._leader or has_own_block):
                return self._missing(lowest, block.height - 1, _LACKS_CURSORS_BLOCK), False
            if not heights:
                return None, True
        elif not 0 < after.time_ms < before.time_ms or any(
            gap.coin is None and gap.user is None for gap in known_gaps
        ):
            return None, True
        elif after.last_index not in (BEFORE, END) and not (self._leader or has_own_block):
            return self._missing(0, 0, _LACKS_CURSORS_BLOCK), False

        cause = None
        # Without heights, only the time tells a missing hour from a step of the node's clock.
        may_lack_blocks = bool(block.height) or before.time_ms - after.time_ms > _LULL_MS
        if (reader.skips_hours and may_lack_blocks) or self._has_jumped(reader):
            cause = "no file has them"
        is_certain = not (reader.witness and heights)
        involved = [reader] if reader is self._leader else self._open.values()
        witnesses = [each.witness for each in involved if each.witness]
        evidence = [await witness.between(after, before) for witness in witnesses]
        if any(each.has_filled for each in evidence):
            cause = "the statuses show that orders were filled"
        elif any(each.full_hours > _has_funding(block) for each in evidence):
            cause = "a full hour has passed without funding"
        elif evidence and block.height:
            shown = set().union(*(each.heights for each in evidence))
            is_certain = len(shown) >= len(heights)
            # A cursor from another daemon may lie inside a hole.
            height_before = 0 if self._leader else max(each.height_before for each in evidence)
            start = [height_before or first - 1] if after.height else []
            steps = pairwise([*start, *sorted(shown), block.height])
            max_skip = self._backend.limits.max_streaming_skip
            leaps = set().union(*(each.leaps for each in evidence))
            if is_certain:
                cause = None
            elif any(
                high - low > (1 if low in leaps else max_skip) and high > first
                for low, high in steps
            ):
                cause = "the statuses lack them too"
        if not cause:
            return None, is_certain
        first_missing, last_missing = (lowest, heights[-1]) if heights else (0, 0)
        return self._missing(first_missing, last_missing, cause), False

    def _missing(self, first: int, last: int, cause: str) -> Gap:
        """Makes the gap for a range of missing heights. A `last` of 0 means they are unknown."""
        stream, what = self._reading.stream, f"heights {first} to {last}" if last else "some blocks"
        message = f"{what} are missing from the {stream.label}: {cause}"
        return Gap.because(message, stream, first, last)

    def _has_jumped(self, reader: SeriesReader) -> bool:
        """Returns whether `reader` takes over with files that lack the block at the current cursor.

        Blocks may then be missing in between. The live feed's start in its first series of files
        does not count.
        """
        if reader is self._leader:
            return False
        if self._leader is None or self._leader.series.key not in self._open:
            # The live feed begins wherever the files do. For others, files have been pruned.
            is_beginning = self._reading.is_live and self._leader is None
            is_first = is_beginning and reader.series is self._series[0]
            return self.cursor.is_before(reader.series.start) and not is_first
        return not reader.has_passed(self.cursor)


def _has_funding(block: EventBlock) -> bool:
    """Returns whether a block has funding payments.

    The first block after a halt of the chain may bring the funding that fell due meanwhile.
    """
    return isinstance(block, MiscBlock) and block.has_funding
