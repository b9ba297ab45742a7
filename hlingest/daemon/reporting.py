"""Tells the log, gRPC health and systemd how the daemon is doing."""

import asyncio

import structlog

from hlingest.daemon.feed import Feed
from hlingest.daemon.systemd import Notifier
from hlingest.serve.hub import Hub
from hlingest.serve.rpc.server import GrpcServer
from hlingest.serve.status import status_of
from hlingest.serve.view import View

log = structlog.get_logger()

_TICK_S = 0.25


async def report_health(hub: Hub, feed: Feed, grpc: GrpcServer) -> None:
    """Passes on what time alone can change."""
    monitor, view = hub.view.monitor, hub.view
    ready, stale = False, False
    while True:
        hub.follow_freshness()
        if monitor.stale != stale:
            stale = monitor.stale
            if stale:
                waits = (
                    [each.label for each in feed.pipeline.engine.source.wanted()]
                    if feed.pipeline
                    else []
                )
                log.warning("stale: no new block", height=view.height, waiting_for=waits)
        if monitor.ready != ready:
            ready = monitor.ready
            await grpc.set_serving(ready)
            if ready:
                log.info("ready", height=view.height)
        await asyncio.sleep(_TICK_S)


async def report_to_systemd(view: View, notifier: Notifier) -> None:
    while notifier.is_listened_to:
        facts = f"height {view.height}, lag {view.lag_ms} ms, {view.state.qualities.worst().label}"
        notifier.send(f"STATUS={view.monitor.condition}: {facts}")
        await asyncio.sleep(1)


async def log_statistics(hub: Hub, interval_s: float) -> None:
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
