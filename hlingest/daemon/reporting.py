"""Tells the log, gRPC health and systemd how the daemon is doing."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Awaitable, Callable

import structlog

from hlingest.daemon.feed import BooksFeed
from hlingest.daemon.systemd import Notifier
from hlingest.following.node_files import NodeFiles
from hlingest.node import novelties
from hlingest.node.paths import Stream
from hlingest.serve.hub import Hub
from hlingest.serve.status import status_of
from hlingest.serve.view import View

log = structlog.get_logger()

_TICK_S = 0.25
_DISK_S = 2
_FEWEST_JUDGED_EVENTS = 200
_SLOW_WARNING_S = 600


async def report_health(
    hub: Hub, feed: BooksFeed, set_serving: Callable[[bool], Awaitable[None]]
) -> None:
    """Keeps the gRPC health status current, and logs when the feed is ready, stale or stalled.

    It polls, because these conditions can change through the passing of time alone.
    """
    monitor, view = hub.view.monitor, hub.view
    ready, stale, stalled = False, False, list[Stream]()
    while True:
        hub.follow_freshness()
        hub.subscriptions.check_streams()
        if monitor.stale != stale:
            stale = monitor.stale
            if stale:
                waits: list[str] = []
                if feed.pipeline:
                    waits = [each.label for each in feed.pipeline.engine.source.wanted()]
                log.warning("stale: no new block", height=view.books.height, waiting_for=waits)
        stalled_before, stalled = stalled, view.events.stalled()
        for stream in set(stalled).difference(stalled_before):
            log.warning(
                f"the {stream.label} are behind the books, and late", height=view.books.height
            )
        if monitor.ready != ready:
            ready = monitor.ready
            await set_serving(ready)
            if ready:
                log.info("ready", height=view.books.height)
        await asyncio.sleep(_TICK_S)


async def watch_slow_path(counts: Counter[str]) -> None:
    """Logs a warning when many recent events needed pydantic, the slow fallback parser."""
    judged = Counter[str]()
    while True:
        await asyncio.sleep(1)
        if novelties.events_read(recent := counts - judged) >= _FEWEST_JUDGED_EVENTS:
            if warning := novelties.slow_path_warning(recent):
                log.warning(warning)
                await asyncio.sleep(_SLOW_WARNING_S)
            judged = counts.copy()


async def watch_disk(view: View, files: NodeFiles) -> None:
    """Regularly measures the space on the node's disk, and closes files that were deleted."""
    while True:
        with contextlib.suppress(OSError):  # the followers report it
            view.monitor.disk_space = await files.disk.space()
            await files.release_deleted()
        await asyncio.sleep(_DISK_S)


async def report_to_systemd(view: View, notifier: Notifier) -> None:
    """Sends systemd a status line every second, if the daemon runs under systemd."""
    while notifier.is_listened_to:
        books = view.books
        facts = (
            f"height {books.height}, lag {books.lag_ms} ms, {books.state.qualities.worst().label}"
        )
        notifier.send(f"STATUS={view.monitor.condition}: {facts}")
        await asyncio.sleep(1)


async def log_statistics(hub: Hub, interval_s: float) -> None:
    """Logs the height, lag, event rate and other main figures every `interval_s` seconds."""
    events_before = 0
    while True:
        await asyncio.sleep(interval_s)
        status = status_of(hub)
        shown = ("height", "lag_ms", "quality", "orders", "stops", "subscribers", "breaker")
        events, errors = status["counters"]["events"], status["counters"]["errors"]
        rate = round((events - events_before) / interval_s)
        events_before = events
        fields = {name: status[name] for name in shown}
        log.info("statistics", **fields, events=events, events_per_s=rate, errors=errors)
