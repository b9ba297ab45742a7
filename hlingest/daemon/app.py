"""Puts the daemon together, runs it, and takes it down."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Coroutine
from typing import NamedTuple

import structlog

from hlingest.backend import Backend
from hlingest.config import Address, Settings
from hlingest.daemon import reporting
from hlingest.daemon.events.backlog import Backlog
from hlingest.daemon.events.fill_feed import FillFeed
from hlingest.daemon.events.replays import FileReplays
from hlingest.daemon.events.searches import FileSearches
from hlingest.daemon.events.twap_feed import TwapFeed
from hlingest.daemon.feed import Feed
from hlingest.daemon.market_ids import refresh_markets
from hlingest.daemon.node_files import NodeFiles
from hlingest.daemon.recovery.checkpoints import Checkpointer, StateDir
from hlingest.daemon.recovery.hourly import HourlySnapshots
from hlingest.daemon.recovery.resync import Resync
from hlingest.daemon.recovery.snapshots import GivenSnapshot, NodeSnapshots, snapshot_paths
from hlingest.daemon.supervisor import Supervisor
from hlingest.daemon.systemd import Notifier
from hlingest.engine.state import State
from hlingest.errors import HlingestError, UsageError
from hlingest.memory import keep_returning_freed_memory
from hlingest.node.info import InfoClient
from hlingest.node.markets import read_markets
from hlingest.serve.access import Access
from hlingest.serve.descriptors import (
    LEAST_DESCRIPTORS,
    connections_within,
    descriptors_needed,
    raise_descriptor_limit,
)
from hlingest.serve.hub import Hub
from hlingest.serve.monitor import Monitor
from hlingest.serve.rpc.server import GrpcServer
from hlingest.serve.view import View
from hlingest.serve.web.server import HttpServer
from hlingest.signals import until_signalled

log = structlog.get_logger()


class Running(NamedTuple):
    grpc: Address
    http: Address


@contextlib.asynccontextmanager
async def running(settings: Settings, backend: Backend) -> AsyncIterator[Running]:
    """Serves while the body runs. A job that fails ends the body."""
    settings = _within_descriptors(settings)
    view = _view(settings, backend)
    if settings.snapshot and not settings.state_dir and not settings.snapshot.exists():
        raise UsageError(f"cannot read the snapshot {settings.snapshot}: no such file")
    hub, monitor, files = Hub(view), view.monitor, NodeFiles(settings)
    access, notifier = Access(settings), Notifier()
    view.replays = replays = FileReplays(files, backend, view)
    view.searches, backlog = FileSearches(files.disk, replays, backend, view), Backlog(files)
    feed = Feed(hub, files, backlog, backend, notifier.beat)
    fills = FillFeed(hub, files, backlog, backend)
    async with contextlib.AsyncExitStack() as stack:
        state_dir = StateDir(settings.state_dir, backend, monitor) if settings.state_dir else None
        if state_dir:
            stack.enter_context(state_dir.locked())
        if settings.snapshot_dir:
            hourly = HourlySnapshots(settings.snapshot_dir, settings.allowed_coins, monitor)
            feed.before_block = hourly.before_block
            stack.push_async_callback(hourly.finish)
        await files.disk.start()
        stack.push_async_callback(files.disk.stop)
        await backlog.measure()
        grpc, http = GrpcServer(hub, access), HttpServer(hub, access, settings)
        grpc_address = await stack.enter_async_context(grpc.serving())
        http_address = await stack.enter_async_context(http.serving())
        stack.callback(hub.subscriptions.close)
        log.info("listening", grpc=str(grpc_address), http=str(http_address), engine=backend.name)
        notifier.send("READY=1")

        jobs = [
            feed.run(),
            fills.run(),
            TwapFeed(hub, files).run(),
            backlog.keep_up(hub),
            reporting.report_health(hub, feed, grpc),
            reporting.watch_disk(view, files),
            reporting.report_to_systemd(view, notifier),
            reporting.log_statistics(hub, settings.stats_interval_s),
            keep_returning_freed_memory(),
        ]
        resync = None
        if view.info:
            paths = snapshot_paths(settings, state_dir.token if state_dir else "")
            snapshots = NodeSnapshots(view.info, paths, files.disk, backend, monitor)
            resync = Resync(settings, snapshots, files, feed)
            jobs.append(refresh_markets(view, view.info, settings.markets_refresh_s))
        if checkpointer := state_dir and Checkpointer(view, feed, state_dir):
            jobs.append(checkpointer.run(settings.checkpoint_interval_s))
        given = GivenSnapshot(settings, backend, monitor)
        jobs.append(Supervisor(files, feed, fills, given, state_dir, resync).run())
        async with _jobs(jobs):
            yield Running(grpc_address, http_address)

        notifier.send("STOPPING=1")
        hub.subscriptions.close()
        await grpc.set_serving(False)
        if checkpointer:
            await checkpointer.save()


async def run_daemon(settings: Settings, backend: Backend) -> None:
    signalled = asyncio.create_task(until_signalled())
    async with running(settings, backend):
        await signalled
        log.info("stopping")


@contextlib.asynccontextmanager
async def _jobs(jobs: list[Coroutine[None, None, None]]) -> AsyncIterator[None]:
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield
            for task in tasks:
                task.cancel()
    except* HlingestError as errors:
        raise errors.exceptions[0] from None


def _view(settings: Settings, backend: Backend) -> View:
    view = View(backend.limits, settings, Monitor(settings, backend.name), State(backend.table()))
    if settings.meta:
        view.markets = read_markets(settings.meta)
    if settings.info_url:
        view.info = InfoClient(settings.info_url)
    return view


def _within_descriptors(settings: Settings) -> Settings:
    limit = raise_descriptor_limit(settings)
    if limit < LEAST_DESCRIPTORS:
        raise UsageError(f"only {limit} files may be open; raise LimitNOFILE or ulimit -n")
    if (connections := connections_within(limit, settings)) < settings.max_connections:
        log.warning(
            f"max_connections is lowered to {connections}, as only {limit} files may be open; "
            f"raise LimitNOFILE or ulimit -n to {descriptors_needed(settings)}"
        )
    return settings.model_copy(update={"max_connections": connections})
