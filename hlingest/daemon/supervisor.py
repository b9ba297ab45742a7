"""Decides which books the ingest loop keeps: at the start, and when the node or books change."""

import asyncio
import time

import structlog

from hlingest.book.quality import Quality
from hlingest.daemon.feed import BooksFeed
from hlingest.daemon.pipeline import Pipeline
from hlingest.daemon.recovery.checkpoints import StateDir
from hlingest.daemon.recovery.resync import Resync
from hlingest.daemon.recovery.snapshots import GivenSnapshot
from hlingest.engine.state import State
from hlingest.events.store import EventStore
from hlingest.following.driver import POLL_S
from hlingest.following.node_files import NodeFiles
from hlingest.node.cursor import END, Cursor
from hlingest.node.paths import MAIN_STREAMS, Layout, Stream
from hlingest.tail.detect import Output
from hlingest.tail.retrying import retrying

log = structlog.get_logger()

_SETTLE_S = 0.3  # a starting node creates its folders one after the other
_NEW_NODE_S = 5  # and some only with their first event
_EARLY_S = 600  # for this long, new streams are looked for often and --snapshot is still of use


class Supervisor:
    """Picks the first live books, and replaces them when the node changes or they go wrong."""

    def __init__(
        self,
        files: NodeFiles,
        feed: BooksFeed,
        events: EventStore,
        given: GivenSnapshot,
        state_dir: StateDir | None,
        resync: Resync | None,
    ) -> None:
        self._files = files
        self._given = given
        self._feed = feed
        self._events = events
        self._state_dir = state_dir
        self._resync = resync
        self._early_until = time.monotonic() + _EARLY_S

    async def run(self) -> None:
        """Starts the feed, then watches for another chain, changed files and the need to resync."""
        await self._start()
        detected_at = time.monotonic()
        while live := self._feed.pipeline:
            now = time.monotonic()
            expects_streams = now < self._early_until and _lacks_streams(live.output)
            detect_interval_s = 2 if expects_streams else 10
            if chain_start_ns := live.other_chain_ns:
                await self._change_chain(live, chain_start_ns)
            elif now - detected_at > detect_interval_s:
                detected_at = now
                if output := await self._changed_output(live.output):
                    await self._change_output(live.engine.state, live.output, output)
            elif self._resync:
                await self._resync.attend(live)
            del live  # or replaced books would stay in memory
            await asyncio.sleep(2 * POLL_S if self._resync else 5 * POLL_S)

    async def _start(self) -> None:
        """Loads the first books, waits for the node's files, and has the feed follow them."""
        checkpoint = self._state_dir and await self._state_dir.load()
        if checkpoint:
            state = await self._given.unless_older(checkpoint.state)
        else:
            state = await self._fresh_state()
        self._feed.serve(state)
        output = await self._await_output(had_diffs=Stream.DIFFS in state.positions)
        if checkpoint and state is checkpoint.state:
            self._feed.monitor.backdate(0)  # only a block that it has not seen is a sign of life
            state = await self._carry_over(state, Output(checkpoint.layout, output.streams), output)
        await self._follow(output, state)

    async def _change_chain(self, live: Pipeline, chain_start_ns: int) -> None:
        """Drops the books, and starts again with empty ones on the node's new chain."""
        log.error("the node is on another chain; the books are dropped and begin afresh")
        state = self._feed.empty_state()
        state.chain_start_ns = chain_start_ns
        state.old_chain_end_ns = min(live.engine.state.time_ns, time.time_ns())
        self._feed.change_chain()
        self._events.change_chain(chain_start_ns)
        await self._follow(live.output, state)

    async def _change_output(self, state: State, old: Output, new: Output) -> None:
        """Has the feed follow the node's new layout or streams, keeping the books if possible."""
        statuses, start = self._events.logs[Stream.STATUSES], state.start
        if start.time_ns and not (statuses.proven_head or new.layout.guarantees.heights):
            # The log has only the snapshot's height, which would not keep old plain lines out.
            statuses.continue_from(Cursor(0, start.time_ns, END))
        await self._follow(new, await self._carry_over(state, old, new))

    async def _fresh_state(self) -> State:
        """Returns books from `--snapshot`, or else from the node, or else empty books."""
        state = await self._given.load()
        if state is None and self._resync:
            state = await self._resync.first_state()
        if state is None:
            log.warning("books are partial; whole ones need --snapshot or --info-url")
        return state or self._feed.empty_state()

    async def _carry_over(self, state: State, old: Output, new: Output) -> State:
        """Returns the state to continue from after the node's layout or streams have changed.

        That is the same state where possible, with its file positions cleared if the layout is new.
        Otherwise it is the books of `--snapshot`, or empty books.
        """
        if old.layout.guarantees.heights != new.layout.guarantees.heights:
            log.warning(f"books from {old.layout} files cannot go on in {new.layout} ones")
            return self._feed.empty_state()
        if Stream.DIFFS in new.streams - old.streams and time.monotonic() < self._early_until:
            return await self._given.load() or self._feed.empty_state()
        if old.layout is not new.layout:
            state.positions.clear()
            state.left_files.clear()
        return state

    async def _follow(self, output: Output, state: State) -> None:
        if state.qualities.shared is not Quality.PARTIAL:
            self._given.require_height(state, output.layout.guarantees)
        files = self._events.files
        files.chain_start_ns = max(files.chain_start_ns, state.chain_start_ns)
        await retrying(lambda: self._feed.follow(output, state))

    async def _await_output(self, *, had_diffs: bool) -> Output:
        """Waits until the node writes order statuses, and returns its layout and streams."""
        if not (found := await self._files.detect(had_diffs=had_diffs)):
            log.warning(
                "no order statuses yet; waiting for the node to write them",
                data_dir=self._files.disk.data_dir,
                node_flag=Stream.STATUSES.node_flag,
            )
        while not found:
            await asyncio.sleep(2 * POLL_S)
            if await self._files.detect():
                await asyncio.sleep(_SETTLE_S)
                found = await self._files.detect()
                self._feed.monitor.node_is_new_until = time.monotonic() + _NEW_NODE_S
        return _announce(*found)

    async def _changed_output(self, output: Output) -> Output | None:
        """Returns the node's layout and streams if the daemon should switch to them, or else None.

        It switches when a stream is added, or when the books are stale and another layout is found.
        """
        found = await self._files.detect()
        if not found:
            return None
        if found[0].layout is output.layout:
            # A stream that has vanished is waited for, like one that is silent.
            has_changed = not found[0].streams <= output.streams
        else:
            has_changed = self._feed.monitor.stale
        return _announce(*found) if has_changed else None


def _lacks_streams(output: Output) -> bool:
    return len(output.streams) < len(MAIN_STREAMS)


def _announce(output: Output, other_layouts: list[Layout]) -> Output:
    """Logs which files are followed, warns if books cannot be exact, and returns `output`."""
    streams = sorted(stream.label for stream in output.streams)
    others = {"older_layouts_ignored": list(map(str, other_layouts))} if other_layouts else {}
    log.info("following the node's files", layout=str(output.layout), streams=streams, **others)
    flags = [] if Stream.DIFFS in output.streams else [Stream.DIFFS.node_flag]
    if not output.layout.guarantees.heights:
        flags.append("--batch-by-block")
    if flags:
        log.warning(f"books are at best approximate; exact ones need the node's {' '.join(flags)}")
    return output
