"""Assembles the daemon from its parts, runs it, and shuts it down."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import NamedTuple

import structlog

from hlingest.backend import Backend
from hlingest.config import Address, Settings
from hlingest.daemon import reporting
from hlingest.daemon.feed import BooksFeed
from hlingest.daemon.market_ids import refresh_markets
from hlingest.daemon.recovery.checkpoints import Checkpointer, StateDir
from hlingest.daemon.recovery.hourly import HourlySnapshots
from hlingest.daemon.recovery.resync import Resync
from hlingest.daemon.recovery.snapshots import GivenSnapshot, NodeSnapshots, snapshot_paths
from hlingest.daemon.supervisor import Supervisor
from hlingest.daemon.systemd import Notifier
from hlingest.engine.state import State
from hlingest.errors import HlingestError, UsageError
from hlingest.events.store import EventStore
from hlingest.following.backlog import Backlog
from hlingest.following.node_files import NodeFiles
from hlingest.memory import keep_returning_freed_memory
from hlingest.node.info import InfoClient
from hlingest.node.markets import Markets, read_markets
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
from hlingest.serve.served_books import ServedBooks
from hlingest.serve.view import View
from hlingest.serve.web.server import HttpServer
from hlingest.signals import until_signalled

log = structlog.get_logger()

BackgroundJob = Coroutine[None, None, None]


class ListenAddresses(NamedTuple):
    """The addresses on which a running daemon serves gRPC and HTTP."""

    grpc: Address
    http: Address


class Daemon:
    """The daemon's state and background jobs, without its gRPC and HTTP servers."""

    def __init__(self, settings: Settings, backend: Backend) -> None:
        self._settings, self._backend = settings, backend
        self.notifier = Notifier()
        self._files = NodeFiles(settings)
        self._backlog = Backlog(self._files)
        monitor = Monitor(settings, backend.name)
        events = EventStore(settings, backend, self._files, self._backlog, monitor)
        markets = read_markets(settings.meta) if settings.meta else Markets()
        info = InfoClient(settings.info_url) if settings.info_url else None
        limits, state = backend.limits, State(backend.table())
        books = ServedBooks(state, limits, settings, monitor, markets, can_resync=bool(info))
        view = View(limits, settings, monitor, books, events, markets, info)
        if settings.snapshot and not settings.state_dir and not settings.snapshot.exists():
            raise UsageError(f"cannot read the snapshot {settings.snapshot}: no such file")
        self.hub = Hub(view)
        self._feed = BooksFeed(self.hub, self._files, self._backlog, backend, self.notifier.beat)
        folder = settings.state_dir
        self._state_dir = StateDir(folder, backend, monitor) if folder else None
        self._checkpointer = self._state_dir and Checkpointer(view, self._feed, self._state_dir)

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Locks the state folder and opens the node's files for the length of the `with` block."""
        settings, view = self._settings, self.hub.view
        async with contextlib.AsyncExitStack() as stack:
            if self._state_dir:
                stack.enter_context(self._state_dir.locked())
            if settings.snapshot_dir:
                hourly = HourlySnapshots(
                    settings.snapshot_dir, settings.allowed_coins, view.monitor
                )
                self._feed.before_block = hourly.before_block
                stack.push_async_callback(hourly.finish)
            await self._files.disk.start()
            stack.push_async_callback(self._files.disk.stop)
            stack.push_async_callback(view.events.index.close)
            await self._backlog.measure()
            yield

    @contextlib.asynccontextmanager
    async def working(self, set_serving: Callable[[bool], Awaitable[None]]) -> AsyncIterator[None]:
        """Runs the background jobs, including the ingest loop, during the `with` block.

        On a normal exit it tells systemd, ends the subscriptions and writes a last checkpoint.
        `set_serving` sets the gRPC health status.
        """
        async with _in_background(self._jobs(set_serving)):
            yield
        self.notifier.send("STOPPING=1")
        self.hub.subscriptions.close()
        await set_serving(False)
        if self._checkpointer:
            await self._checkpointer.save()

    def _jobs(self, set_serving: Callable[[bool], Awaitable[None]]) -> list[BackgroundJob]:
        """Returns the background jobs that the settings call for, not yet started."""
        settings, hub, feed, files = self._settings, self.hub, self._feed, self._files
        view, state_dir = hub.view, self._state_dir
        jobs = [
            feed.run(),
            feed.renew_backlog(),
            *view.events.jobs(),
            reporting.report_health(hub, feed, set_serving),
            reporting.watch_disk(view, files),
            reporting.watch_slow_path(view.monitor.counts),
            reporting.report_to_systemd(view, self.notifier),
            reporting.log_statistics(hub, settings.stats_interval_s),
            keep_returning_freed_memory(),
        ]
        resync = None
        if view.info:
            paths = snapshot_paths(settings, state_dir.token if state_dir else "")
            snapshots = NodeSnapshots(view.info, paths, files.disk, self._backend, view.monitor)
            resync = Resync(settings, snapshots, files, feed)
            jobs.append(refresh_markets(view, view.info, settings.markets_refresh_s))
        if self._checkpointer:
            jobs.append(self._checkpointer.run(settings.checkpoint_interval_s))
        given = GivenSnapshot(settings, self._backend, view.monitor)
        return [*jobs, Supervisor(files, feed, view.events, given, state_dir, resync).run()]


@contextlib.asynccontextmanager
async def running(settings: Settings, backend: Backend) -> AsyncIterator[ListenAddresses]:
    """Runs the daemon and its servers during the `with` block, and yields their addresses.

    If a background job fails, the block is cancelled and the job's error is raised.
    """
    settings = _within_descriptors(settings)
    daemon, access = Daemon(settings, backend), Access(settings)
    async with daemon.opened(), contextlib.AsyncExitStack() as stack:
        grpc, http = GrpcServer(daemon.hub, access), HttpServer(daemon.hub, access, settings)
        grpc_address = await stack.enter_async_context(grpc.serving())
        http_address = await stack.enter_async_context(http.serving())
        stack.callback(daemon.hub.subscriptions.close)
        log.info("listening", grpc=str(grpc_address), http=str(http_address), engine=backend.name)
        daemon.notifier.send("READY=1")
        async with daemon.working(grpc.set_serving):
            yield ListenAddresses(grpc_address, http_address)


async def run_daemon(settings: Settings, backend: Backend) -> None:
    """Runs the daemon until the process gets a signal to stop."""
    signalled = asyncio.create_task(until_signalled())
    async with running(settings, backend):
        await signalled
        log.info("stopping")


@contextlib.asynccontextmanager
async def _in_background(jobs: list[BackgroundJob]) -> AsyncIterator[None]:
    """Runs jobs as tasks during the `with` block, and cancels them when it ends.

    A job's `HlingestError` is raised by itself, not in an exception group.
    """
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield
            for task in tasks:
                task.cancel()
    except* HlingestError as errors:
        raise errors.exceptions[0] from None


def _within_descriptors(settings: Settings) -> Settings:
    """Returns the settings with `max_connections` lowered to fit the limit on open files.

    It first raises that limit if it can, and raises `UsageError` if the limit stays too low.
    """
    limit = raise_descriptor_limit(settings)
    if limit < LEAST_DESCRIPTORS:
        raise UsageError(f"only {limit} files may be open; raise LimitNOFILE or ulimit -n")
    if (connections := connections_within(limit, settings)) < settings.max_connections:
        log.warning(
            f"max_connections is lowered to {connections}, as only {limit} files may be open; "
            f"raise LimitNOFILE or ulimit -n to {descriptors_needed(settings)}"
        )
    return settings.model_copy(update={"max_connections": connections})
