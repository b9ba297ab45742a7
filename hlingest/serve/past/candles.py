"""Candles of any interval. None is kept until somebody asks; then the files give the older ones."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from hlingest.engine.fills import Fills
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS
from hlingest.serve.events.cursor import BEFORE, Cursor
from hlingest.serve.events.log import OutOfRangeError, Replays
from hlingest.serve.past.minutes import MINUTE_MS, Candle, Minutes, joined

_UNITS = {"m": 1, "h": 60, "d": 1440, "w": 7 * 1440, "M": 30 * 1440}
_NAMES = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "8h", "12h", "1d", "3d", "1w", "1M")
INTERVALS_MS = {name: int(name[:-1]) * _UNITS[name[-1]] * MINUTE_MS for name in _NAMES}
_MAX_SUMS = 20_000
_PATIENCE_S = 30


class Candles:
    def __init__(self, max_bytes: int) -> None:
        self.minutes: Minutes | None = None
        self.loading: asyncio.Task[None] | None = None
        self._max_bytes = max_bytes
        self._is_wanted = False
        self._head: Cursor | None = None  # of the fills
        self._begins_after = Cursor(0, 0, BEFORE)
        self._wanted_ms = 0
        self._sums: dict[tuple[str, int, int], tuple[int, Candle | None]] = {}

    def add(self, block: Fills) -> None:
        self._head = self._head or Cursor.after(block, BEFORE)
        if self._is_wanted and (minutes := self._begin()):
            done = self._head.index_in(block)  # a reader that takes over repeats a block's start
            minutes.add(block, (trade for index, trade in block.trades.items() if index > done))
        self._head = Cursor.after(block)

    def want(self, since_ms: int | None, replays: Replays, on_loaded: Callable[[], None]) -> None:
        """Has all from that time on read, which must not be before the files begin."""
        self._is_wanted = True
        minutes = self._begin()
        if minutes and since_ms is not None and since_ms < minutes.since_ms and not minutes.is_full:
            self._wanted_ms = min(since_ms, self._wanted_ms if self.loading else since_ms)
            self.loading = self.loading or asyncio.create_task(
                self._load(minutes, replays, on_loaded)
            )

    def candle(self, coin: str, start_ms: int, interval_ms: int) -> Candle | None:
        if (minutes := self.minutes) is None:
            return None
        first = max(start_ms, minutes.since_ms) // MINUTE_MS
        end = min((start_ms + interval_ms) // MINUTE_MS, minutes.current + 1)
        key = (coin, start_ms, interval_ms)
        summed_to, known = self._sums.get(key, (first, None))
        closed_to = max(summed_to, min(end, minutes.current))
        known = joined([known, *(minutes.get(each, coin) for each in range(summed_to, closed_to))])
        if closed_to - first > 5:
            if len(self._sums) >= _MAX_SUMS:
                self._sums.clear()
            self._sums[key] = (closed_to, known)
        return joined([known, minutes.get(closed_to, coin)]) if closed_to < end else known

    def _begin(self) -> Minutes | None:
        if self.minutes is None and (head := self._head):
            self._begins_after = head
            time_ms = head.time_ns // NS_PER_MS
            self.minutes = Minutes(time_ms + (head.last_index != BEFORE), self._max_bytes)
            self.minutes.last_ms = time_ms
        return self.minutes

    async def _load(
        self, minutes: Minutes, replays: Replays, on_loaded: Callable[[], None]
    ) -> None:
        try:
            with contextlib.suppress(OutOfRangeError, TimeoutError):  # they are pruned, or stall
                while self._wanted_ms < minutes.since_ms and not minutes.is_full:
                    start = Cursor(0, self._wanted_ms * NS_PER_MS, BEFORE)
                    minutes.put_after(await self._read(replays, start))
                    self._begins_after = start
                    self._sums.clear()
        finally:
            replays.close(self)
            self.loading = None
        on_loaded()

    async def _read(self, replays: Replays, cursor: Cursor) -> Minutes:
        older, end = Minutes(cursor.time_ns // NS_PER_MS, self._max_bytes), self._begins_after
        replays.close(self)
        moved_at = time.monotonic()
        while cursor.is_before(end):
            block = await replays.next(self, Stream.FILLS, cursor, with_diffs=False)
            if isinstance(block, Fills) and cursor.is_before(Cursor.after(block)):
                done, last = cursor.index_in(block), end.index_in(block)
                if last != BEFORE:
                    older.add(
                        block, (each for at, each in block.trades.items() if done < at <= last)
                    )
                elif block.gaps:
                    older.gaps.append((older.last_ms, block.time_ns // NS_PER_MS + 1))
                cursor, moved_at = Cursor.after(block), time.monotonic()
            elif time.monotonic() - moved_at > _PATIENCE_S:
                raise TimeoutError
        return older
