"""Puts the event logs, their live feeds, the replays and the history index together."""

import asyncio
import contextlib
import sqlite3
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from enum import Enum, auto
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from hlingest.backend import Backend
from hlingest.config import Settings
from hlingest.engine.events import EventBlock
from hlingest.engine.fills import Fills
from hlingest.events.coverage import Coverage, HeldRange
from hlingest.events.errors import NotYetError
from hlingest.events.feed import LiveFeed
from hlingest.events.files import EventFiles
from hlingest.events.index.catch_up import IndexCatchUp
from hlingest.events.index.database import Database
from hlingest.events.index.history import Found, HistoryIndex
from hlingest.events.log import EventLog
from hlingest.events.order_search import OrderSearch
from hlingest.events.reader import EventReader
from hlingest.events.replays import Replays
from hlingest.events.series_reader import Reading
from hlingest.events.sources import SIDE_STREAMS
from hlingest.following.backlog import Backlog
from hlingest.following.node_files import NodeFiles
from hlingest.node.cursor import BEFORE, Cursor
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_MS, NS_PER_S
from hlingest.read.tally import ERROR_KINDS
from hlingest.tail.detect import Output

T = TypeVar("T")

_RECENT_TRADES = 5000
_OPENING_S = 2  # the longest that the feeds wait for the index
_SETTLING_S = 1  # the longest that a query waits for a stream that is a moment behind
_POLL_S = 0.005
_ABANDONED_NS = 600 * NS_PER_S
# These streams' errors are reported under kinds of their own, which do not trip the breaker.
_ERROR_KINDS_APART = {Stream.TWAPS: "bad_twap", Stream.MISC_EVENTS: "bad_misc_event"}
_COUNTED_APART = (
    "funding_payments",
    "ledger_updates",
    "unserved_misc_events",
    "unknown_misc_events",
)


class Health(Protocol):
    """The part of the daemon's health monitor that the event store uses."""

    output: Output | None
    stale_after_s: float

    @property
    def stale(self) -> bool: ...
    def record(self, counts: dict[str, int], problems: list[Problem]) -> None: ...
    def note(self, counts: dict[str, int], problems: list[Problem]) -> None: ...
    def report(self, problem: Problem) -> None: ...
    def give_way(self) -> Awaitable[None]: ...


class Presence(Enum):
    """Whether the node writes a stream, as far as the stream's files show."""

    UNKNOWN = auto()  # its files are yet to be looked for
    ABSENT = auto()
    ABANDONED = auto()  # its files end long before the books' last block
    WRITTEN = auto()

    @property
    def has_files(self) -> bool:
        return self in (Presence.ABANDONED, Presence.WRITTEN)


class RecentTrade(NamedTuple):
    """A trade as the web page lists it."""

    coin: str
    time_ms: int
    px: str
    sz: str
    is_buy: bool
    is_liquidation: bool


class EventStore:
    """The daemon's access to events: each stream's log, replays, order search and the index."""

    def __init__(
        self,
        settings: Settings,
        backend: Backend,
        node: NodeFiles,
        backlog: Backlog,
        health: Health,
    ) -> None:
        self._backend, self._health = backend, health
        self.files = files = EventFiles(node, backend.limits.max_line_bytes)
        self.logs = {
            stream: EventLog(stream, settings.history_bytes, settings.resume_window_s)
            for stream in (Stream.STATUSES, *SIDE_STREAMS)
        }
        self.replays = Replays(files, backend, settings.max_replays, health.give_way)
        self.orders = OrderSearch(node.disk, backend, settings.search_bytes, health.give_way)
        self.recent_trades: deque[RecentTrade] = deque(maxlen=_RECENT_TRADES)  # for the page
        side_logs = {stream: self.logs[stream] for stream in SIDE_STREAMS}
        database = Database(settings.state_dir, settings.index_bytes)
        self.index = HistoryIndex(database, side_logs, backend.limits.allowed_coins, health.report)
        self._settle_again_at = dict.fromkeys(SIDE_STREAMS, 0.0)
        self._in_step_at = dict.fromkeys(SIDE_STREAMS, 0.0)  # when each was last near the books
        self._seen_in_step: set[Stream] = set()
        self._feeds, self._catch_ups = {}, {}
        self.logs[Stream.STATUSES].listeners.append(self)
        for stream, log in side_logs.items():
            log.listeners.append(self)
            record = (
                health.record if stream is Stream.FILLS else partial(self._record_apart, stream)
            )
            self._feeds[stream] = LiveFeed(
                log, self.logs[Stream.STATUSES], files, backend, backlog, record, self.change_chain
            )
            self._catch_ups[stream] = IndexCatchUp(
                stream, self.index, files, backend, health.give_way, self.change_chain
            )

    def jobs(self) -> list[Coroutine[None, None, None]]:
        """Returns the coroutines that the daemon runs to keep the logs and the index current."""
        catch_ups = (catch_up.run() for catch_up in self._catch_ups.values())
        return [self._follow(), self.index.run(), *catch_ups]

    def presence(self, stream: Stream) -> Presence:
        """Returns whether the node writes a stream, such as the fills, going by its files."""
        feed, log = self._feeds[stream], self.logs[stream]
        if not feed.has_files:
            return Presence.ABSENT if feed.has_looked.is_set() else Presence.UNKNOWN
        is_silent = log.is_live and self._present_ns - log.known_to_ns > _ABANDONED_NS
        return Presence.ABANDONED if is_silent else Presence.WRITTEN

    async def known_presence(self, stream: Stream) -> Presence:
        """Returns whether the node writes a stream, after a brief wait for a file listing."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_OPENING_S + _SETTLING_S):
                await self._feeds[stream].has_looked.wait()
        return self.presence(stream)

    def is_stalled(self, stream: Stream) -> bool:
        """Returns whether a stream has stopped, or fallen behind, while the books continue.

        When a node starts, or a chain continues after a halt, the first block of statuses is at
        once far ahead of the other streams. So a stream counts as stalled only after it has had
        time to be written and read.
        """
        if not self._is_far_behind(stream):
            return False
        grace_s = _SETTLING_S if self.logs[stream].head else self._health.stale_after_s
        return time.monotonic() - self._in_step_at[stream] > grace_s

    def far_behind(self) -> list[Stream]:
        """Returns the streams, other than the books', that are still loading or lag far behind.

        An answer cannot count on these streams just now, even if they do not count as stalled yet.
        """
        return [
            each
            for each in SIDE_STREAMS
            if not self.logs[each].is_live or self._is_far_behind(each)
        ]

    def stalled(self) -> list[Stream]:
        """Returns the streams that an operator should be told have stopped."""
        stalled = list(filter(self.is_stalled, SIDE_STREAMS))
        misc = Stream.MISC_EVENTS
        # Files that were old from the start are left from a flag that the node no longer has.
        is_left_over = self.presence(misc) is Presence.ABANDONED and misc not in self._seen_in_step
        return [stream for stream in stalled if not (stream is misc and is_left_over)]

    async def settle(self, stream: Stream = Stream.FILLS) -> int:
        """Waits up to about a second for a stream and its index to reach the books' latest block.

        Returns that block's time in ms, whether or not they have reached it.
        """
        log, catch_up = self.logs[stream], self._catch_ups[stream]
        present_ms, deadline = self._present_ns // NS_PER_MS, time.monotonic() + _SETTLING_S
        is_expected = stream is Stream.FILLS or (
            stream is Stream.MISC_EVENTS and self.presence(stream).has_files
        )
        if log.head and not self.index.coverage[stream].ranges:
            with contextlib.suppress(NotYetError):
                await self.index.ask(lambda _: None)
        while not self.index.is_failing and time.monotonic() > self._settle_again_at[stream]:
            if time.monotonic() > deadline:  # many snapshots in a row must not each wait in vain
                self._settle_again_at[stream] = time.monotonic() + _SETTLING_S
                break
            is_behind = is_expected and log.known_to_ns // NS_PER_MS < present_ms
            if is_behind and not self.is_stalled(stream):
                self._feeds[stream].wake()
            elif stream is Stream.MISC_EVENTS and self.index.has_funding_to_write:
                pass
            elif catch_up.is_done or not (log.head and catch_up.has_just_begun):
                break
            await asyncio.sleep(_POLL_S)
        return present_ms

    async def ask(self, question: Callable[[sqlite3.Connection], T]) -> Found[T]:
        """Runs a query on the history index, after waiting briefly for the latest fills.

        Returns the query's result, with the coverage that tells whether it is complete.
        """
        return await self.ask_now(question, await self.settle())

    async def ask_now(
        self,
        question: Callable[[sqlite3.Connection], T],
        present_ms: int = 0,
        about: Stream = Stream.FILLS,
        *,
        needs_funding: bool = False,
    ) -> Found[T]:
        """Runs a query on the history index, over all that the logs have published by this call.

        The answer counts as complete if it reaches the block time `present_ms`. By default, that is
        the time up to which the stream `about` has been read. If that stream is far behind, the
        books' latest block time is used instead. Only with `needs_funding` does the query wait
        until all of an hour's funding is written; otherwise the coverage tells what is lacking.
        """
        stalled, is_stale = self.far_behind(), self._health.stale
        if about in stalled:
            present_ms = self._present_ns // NS_PER_MS
        present_ms = present_ms or self.logs[about].known_to_ns // NS_PER_MS
        catch_up = self._catch_ups[about]
        knew_start = catch_up.knows_start
        found = await self.index.ask(question, needs_funding=needs_funding)
        for coverage in (found.fills, found.candles, found.twaps, found.misc_events):
            if coverage.stream is about:  # the question itself may have found the index damaged
                coverage.is_start_known = knew_start and catch_up.knows_start
            if not is_stale:  # behind a stale node the chain has gone on, nobody knows how far
                coverage.present_ms = present_ms
        if Stream.TWAPS not in stalled:  # they come with the fills, and few blocks have any
            found.twaps.known_to_ms = found.fills.known_to_ms
        return found

    async def coverage(self, stream: Stream) -> Coverage:
        """Returns which of a stream's events a subscriber can have, as far as that is known."""
        log, coins = self.logs[stream], self._backend.limits.allowed_coins
        oldest = self.files.oldest(await self.files.series(stream))
        ranges = [HeldRange(oldest or log.head, log.head, coins)] if log.head else []
        return Coverage(stream, ranges, list(log.gaps))

    async def with_all_coins_counted(self, cursor: Cursor) -> Cursor:
        """Converts an earlier release's cursor so that its event number counts all coins' fills.

        In the plain layout, that release numbered only the fills of `allowed_coins`. The cursor is
        returned unchanged if the files do not have its fill.
        """
        if not self._backend.limits.allowed_coins:
            return cursor
        start, indexes = cursor._replace(last_index=BEFORE), list[int]()
        reader = EventReader(self.files, self._backend, Reading(Stream.FILLS), start)
        async with contextlib.aclosing(reader):
            while len(indexes) <= cursor.last_index and not reader.is_at_end:
                block = await reader.next()
                if reader.cursor.time_ms > cursor.time_ms or reader.other_chain_ns:
                    break
                if isinstance(block, Fills):
                    indexes += block.fills
                await reader.wait()
        is_found = len(indexes) > cursor.last_index
        return cursor._replace(last_index=indexes[cursor.last_index]) if is_found else cursor

    def change_chain(self, chain_start_ns: int) -> None:
        """Switches the index and the live feeds to a new chain that began at the given block time.

        The books and each stream may all report the same change, and only the first report counts.
        """
        if chain_start_ns > self.index.chain_start_ns:
            self.index.begin_chain(chain_start_ns)
            self.recent_trades.clear()
        self.files.chain_start_ns = max(self.files.chain_start_ns, chain_start_ns)
        for feed in self._feeds.values():
            feed.change_chain(chain_start_ns)

    def on_block(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Passes a new block of fills, TWAP statuses or misc_events to the history index.

        It also keeps the block's trades for the web page. A block of order statuses only updates
        the record of which streams keep up with the books.
        """
        if stream is Stream.STATUSES:
            self._note_streams_in_step(previous)
            return
        if previous is None and (held := self.index.coverage[stream].ranges):
            end = held[-1].until
            if block.time_ns > end.time_ns and end.is_of_other_chain(Cursor.after(block)):
                # The chain has changed while no daemon ran.
                self.files.chain_start_ns = max(self.files.chain_start_ns, end.time_ns + NS_PER_MS)
                self.index.begin_chain(self.files.chain_start_ns)
        self.index.add(stream, block, previous)
        if not isinstance(block, Fills):
            return
        for (_, leg), (_, maker_leg) in block.trades.values():
            is_buy = leg["side"] == "B"
            is_liquidation = bool(leg.get("liquidation") or maker_leg.get("liquidation"))
            self.recent_trades.append(
                RecentTrade(leg["coin"], leg["time"], leg["px"], leg["sz"], is_buy, is_liquidation)
            )

    def on_jump(self, stream: Stream) -> None: ...
    def on_live(self, stream: Stream) -> None: ...
    def on_chain(self, stream: Stream) -> None: ...

    @property
    def _present_ns(self) -> int:
        head = self.logs[Stream.STATUSES].head
        return head.time_ns if head else 0

    def _is_far_behind(self, stream: Stream) -> bool:
        """Returns whether a stream that the node should be writing lags far behind the books."""
        log, output = self.logs[stream], self._health.output
        if stream not in SIDE_STREAMS or not (output and log.is_live):
            return False
        has_all_blocks = output.layout.guarantees.one_line_per_block
        if stream is Stream.TWAPS:  # in the other layouts, nothing shows that one is missing
            is_expected = self.presence(stream).has_files and has_all_blocks
        elif stream is Stream.MISC_EVENTS:
            is_expected = self.presence(stream).has_files
        else:
            is_expected = stream in output.streams and (
                self.presence(stream).has_files or has_all_blocks
            )
        return is_expected and not self._is_near(stream, self._present_ns)

    def _is_near(self, stream: Stream, time_ns: int) -> bool:
        return time_ns - self.logs[stream].known_to_ns <= self._health.stale_after_s * NS_PER_S

    def _note_streams_in_step(self, previous: Cursor | None) -> None:
        """Records which streams are not lagging far behind the books, so that stalls can be timed.

        Each is compared with `previous`, the cursor before the newest block of order statuses.
        """
        for stream in SIDE_STREAMS:
            is_first_block = not self._in_step_at[stream]
            if is_near := bool(previous and self._is_near(stream, previous.time_ns)):
                self._seen_in_step.add(stream)
            if is_first_block or is_near:
                self._in_step_at[stream] = time.monotonic()

    async def _follow(self) -> None:
        """Runs the live feeds, after giving the index a moment to open."""
        # The index knows where the present chain began, and the feeds must not read before that.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_OPENING_S):
                await self.index.write([])
        self.files.chain_start_ns = max(self.files.chain_start_ns, self.index.chain_start_ns)
        async with asyncio.TaskGroup() as group:
            for feed in self._feeds.values():
                group.create_task(feed.run())

    def _record_apart(
        self, stream: Stream, counts: dict[str, int], problems: list[Problem]
    ) -> None:
        """Reports a stream's errors and counts without letting them trip the circuit breaker."""
        self._health.note({name: counts[name] for name in _COUNTED_APART if counts.get(name)}, [])
        for problem in problems:
            kind = _ERROR_KINDS_APART[stream] if problem.kind in ERROR_KINDS else problem.kind
            self._health.report(problem._replace(kind=kind))
