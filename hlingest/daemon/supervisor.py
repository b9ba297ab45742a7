"""Decides which books the feed follows: at the start, and when the node's output changes."""

import asyncio
import time

import structlog

from hlingest.daemon.feed import Feed
from hlingest.daemon.pipeline import POLL_S, Pipeline
from hlingest.daemon.retrying import retrying
from hlingest.daemon.snapshots import load_snapshot
from hlingest.errors import UsageError
from hlingest.ingest.backend import Backend
from hlingest.ingest.loader import require_height, settle_height
from hlingest.ingest.state import State
from hlingest.node.paths import Layout, Stream
from hlingest.serve.hub import Hub
from hlingest.tail.detect import Output, detect
from hlingest.tail.disk import Disk
from hlingest.tail.local import LocalDisk

log = structlog.get_logger()

_SETTLE_S = 0.3  # a starting node creates its folders one after the other
_REDETECT_S = 2
_SNAPSHOT_REUSE_S = 600


class Supervisor:
    def __init__(self, hub: Hub, feed: Feed, disk: Disk, backend: Backend) -> None:
        self._hub = hub
        self._settings = hub.view.settings
        self._monitor = hub.view.monitor
        self._feed = feed
        self._disk = disk
        self._backend = backend
        self._started_at = time.monotonic()

    async def run(self) -> None:
        state = await self._first_state()
        self._hub.serve(state)
        output = await self._await_output()
        if self._settings.snapshot:
            require_height(state, str(self._settings.snapshot), output.layout)
        await self._follow(output, state)
        while True:
            await asyncio.sleep(_REDETECT_S)
            changed = await self._changed_output(output)
            if changed:
                output = changed
                await self._follow(output, await self._state_for_new_output())

    async def _first_state(self) -> State:
        path = self._settings.snapshot
        if path is None:
            return State(self._backend.table())
        try:
            state = await load_snapshot(LocalDisk(""), str(path), self._backend, self._monitor)
        except OSError as error:
            raise UsageError(f"cannot read the snapshot {path}: {error.strerror}") from error
        settle_height(state, str(path), self._settings.snapshot_height)
        log.info(
            "snapshot loaded", height=state.height, orders=len(state.table), stops=len(state.stops)
        )
        return state

    async def _detect(self) -> tuple[Output, list[Layout]] | None:
        found = await retrying(lambda: detect(self._disk, self._settings.layout))
        if found and self._settings.statuses_only:
            return Output(found[0].layout, found[0].streams - {Stream.DIFFS}), found[1]
        return found

    async def _await_output(self) -> Output:
        if not (found := await self._detect()):
            log.warning(
                "no order statuses yet; waiting for the node to write them",
                data_dir=self._disk.data_dir,
                node_flag=Stream.STATUSES.node_flag,
            )
            while not found:
                await asyncio.sleep(POLL_S * 2)
                if await self._detect():
                    await asyncio.sleep(_SETTLE_S)
                    found = await self._detect()
        return self._announce(*found)

    async def _changed_output(self, output: Output) -> Output | None:
        found = await self._detect()
        if not found:
            return None
        if found[0].layout is output.layout:
            # A stream that has vanished is waited for, like one that is silent.
            is_news = not found[0].streams <= output.streams
        else:
            is_news = self._monitor.stale
        return self._announce(*found) if is_news else None

    def _announce(self, output: Output, other_layouts: list[Layout]) -> Output:
        streams = sorted(stream.label for stream in output.streams)
        others = {"older_layouts_ignored": list(map(str, other_layouts))} if other_layouts else {}
        log.info("following the node's files", layout=str(output.layout), streams=streams, **others)
        needs = [] if Stream.DIFFS in output.streams else [Stream.DIFFS.node_flag]
        needs += [] if output.layout.has_heights else ["--batch-by-block"]
        if needs:
            log.warning(
                f"books are at best approximate; for exact ones run the node with {' '.join(needs)}"
            )
        if not self._settings.snapshot:
            log.warning("books are partial; for whole ones give --snapshot")
        return output

    async def _state_for_new_output(self) -> State:
        if time.monotonic() - self._started_at < _SNAPSHOT_REUSE_S:
            return await self._first_state()
        return State(self._backend.table())

    async def _follow(self, output: Output, state: State) -> None:
        disk, settings, backend = self._disk, self._settings, self._backend
        pipeline = await retrying(lambda: Pipeline.open(disk, settings, backend, output, state))
        self._feed.switch_to(pipeline)
