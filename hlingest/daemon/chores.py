"""The daemon's periodic jobs."""

import asyncio
import time

import structlog

from hlingest.daemon.feed import Feed
from hlingest.daemon.parts import Parts
from hlingest.daemon.state_dir import StateDir
from hlingest.daemon.systemd import Notifier
from hlingest.errors import InputError
from hlingest.ingest.state import Spares
from hlingest.memory import return_freed_memory
from hlingest.node.info import InfoClient
from hlingest.serve.rpc.server import GrpcServer
from hlingest.serve.status import status_of

log = structlog.get_logger()

_TRIM_S = 10
_TICK_S = 0.25
_MARKETS_RETRY_S = 5


async def report_health(parts: Parts, feed: Feed, grpc: GrpcServer) -> None:
    """Passes on what time alone can change."""
    monitor, view = parts.monitor, parts.hub.view
    ready, stale = False, False
    while True:
        if monitor.stale != stale:
            stale = monitor.stale
            parts.hub.refresh_snapshots()
            if stale:
                waits = (
                    [each.label for each in feed.pipeline.engine.wanted()] if feed.pipeline else []
                )
                log.warning("stale: no new block", height=view.height, waiting_for=waits)
        if monitor.ready != ready:
            ready = monitor.ready
            await grpc.set_serving(ready)
            if ready:
                log.info("ready", height=view.height)
        await asyncio.sleep(_TICK_S)


async def report_to_systemd(parts: Parts, notifier: Notifier) -> None:
    view = parts.hub.view
    while notifier.is_listened_to:
        facts = f"height {view.height}, lag {view.lag_ms} ms, {view.state.qualities.worst().label}"
        notifier.send(f"STATUS={parts.monitor.condition}: {facts}")
        await asyncio.sleep(1)


async def log_statistics(parts: Parts) -> None:
    interval_s = parts.settings.stats_interval_s
    events_before = 0
    while True:
        await asyncio.sleep(interval_s)
        status = status_of(parts.hub)
        shown = ("height", "lag_ms", "quality", "orders", "stops", "subscribers", "breaker")
        events, errors = status["counters"]["events"], status["counters"]["errors"]
        rate = round((events - events_before) / interval_s)
        events_before = events
        fields = {name: status[name] for name in shown}
        log.info("statistics", **fields, events=events, events_per_s=rate, errors=errors)


async def refresh_markets(parts: Parts, info: InfoClient) -> None:
    """Asks at the usual interval, and sooner after a failure or for a coin that is new."""
    view, interval_s = parts.hub.view, parts.settings.markets_refresh_s
    known: set[str] = set()
    due = asked_at = 0.0
    while True:
        coins, now = set(view.state.table.coins()), time.monotonic()
        is_news = now - asked_at > _MARKETS_RETRY_S and coins - known - view.markets.ids.keys()
        if now >= due or is_news:
            known, asked_at = coins, now
            try:
                view.markets = await info.markets()
                due = now + interval_s
            except InputError as error:
                log.warning("cannot refresh the market ids", cause=str(error))
                due = now + (interval_s if view.markets.ids else _MARKETS_RETRY_S)
        await asyncio.sleep(min(1, interval_s))


async def trim_memory() -> None:
    while True:
        await asyncio.sleep(_TRIM_S)
        return_freed_memory()


class Checkpointer:
    def __init__(self, parts: Parts, feed: Feed, state_dir: StateDir) -> None:
        self._parts = parts
        self._view = parts.hub.view
        self._feed = feed
        self._state_dir = state_dir
        self._saved: object = None
        self._saving = asyncio.Lock()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._parts.settings.checkpoint_interval_s)
            if self._progress() == self._saved:
                continue
            # Most of a copy's time goes into first touching its memory, so that is done in steps.
            spares: Spares = {}
            for coin in self._view.state.table.coins():
                spares[coin] = self._view.state.table.freeze(coin)
                await asyncio.sleep(0)
            # The rest fits between two blocks.
            await self._parts.monitor.next_block(timeout_s=0.2)
            # A shutdown waits for this one, as its threads cannot be stopped half-way.
            await asyncio.shield(self.save(spares))

    async def save(self, spares: Spares | None = None) -> None:
        """Unless nothing has changed since the last one."""
        async with self._saving:
            checkpoint, progress = self._feed.checkpoint(), self._progress()
            if checkpoint is None or progress == self._saved:
                return
            if await self._state_dir.save(checkpoint, spares or {}):
                self._saved = progress

    def _progress(self) -> object:
        return self._view.epoch, dict(self._view.state.positions)
