"""Puts the daemon together, runs it, and takes it down."""

import asyncio
import contextlib
import signal
import time
from collections.abc import AsyncIterator
from pathlib import Path

import structlog

from hlingest.config import Settings
from hlingest.daemon.feed import Feed
from hlingest.daemon.supervisor import Supervisor
from hlingest.errors import HlingestError, InputError, UsageError
from hlingest.ingest.backend import Backend
from hlingest.ingest.state import State
from hlingest.node.info import InfoClient
from hlingest.node.markets import read_markets
from hlingest.node.paths import FOLDERS
from hlingest.serve.hub import Hub
from hlingest.serve.monitor import Monitor
from hlingest.serve.rpc.server import GrpcServer
from hlingest.serve.status import status_of
from hlingest.serve.view import View
from hlingest.tail.disk import Disk
from hlingest.tail.docker import DockerDisk
from hlingest.tail.local import LocalDisk

log = structlog.get_logger()

_CONTAINER_DATA_DIR = "/home/hluser/hl/data"
_TICK_S = 0.1
_MARKETS_RETRY_S = 5


class Daemon:
    def __init__(self, settings: Settings, backend: Backend) -> None:
        self._settings = settings
        self._backend = backend
        self._disk = _disk(settings)
        self._monitor = Monitor(settings, backend.name)
        self._view = View(settings, self._monitor, State(backend.table()))
        self._info = InfoClient(settings.info_url) if settings.info_url else None
        self.hub = Hub(self._view)
        self.feed = Feed(self.hub, self._disk, backend)
        self.grpc_address = settings.grpc

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Serves while the body runs. A task that fails ends the body."""
        if self._settings.meta:
            self._view.markets = read_markets(self._settings.meta)
        if self._settings.snapshot and not self._settings.snapshot.exists():
            raise UsageError(f"cannot read the snapshot {self._settings.snapshot}: no such file")
        async with contextlib.AsyncExitStack() as stack:
            await self._disk.start()
            stack.push_async_callback(self._disk.stop)
            grpc = GrpcServer(self.hub)
            self.grpc_address = await grpc.start()
            stack.push_async_callback(grpc.stop)
            stack.callback(self.hub.close)
            log.info("listening", grpc=str(self.grpc_address), engine=self._backend.name)
            supervisor = Supervisor(self.hub, self.feed, self._disk, self._backend)
            jobs = [self.feed.run(), supervisor.run(), self._tick(grpc), self._log_statistics()]
            if self._info:
                jobs.append(self._refresh_markets(self._info))
            try:
                async with asyncio.TaskGroup() as group:
                    tasks = [group.create_task(job) for job in jobs]
                    yield
                    for task in tasks:
                        task.cancel()
            except* HlingestError as errors:
                raise errors.exceptions[0] from None

    async def _tick(self, grpc: GrpcServer) -> None:
        """Passes on what time alone changes."""
        monitor = self._monitor
        ready, stale = False, False
        while True:
            if monitor.stale != stale:
                stale = monitor.stale
                self.hub.refresh_snapshots()
                if stale:
                    log.warning("stale: no new block", height=self._view.height)
            if monitor.ready != ready:
                ready = monitor.ready
                await grpc.set_serving(ready)
                if ready:
                    log.info("ready", height=self._view.height)
            await asyncio.sleep(_TICK_S)

    async def _log_statistics(self) -> None:
        interval_s = self._settings.stats_interval_s
        events_before = 0
        while True:
            await asyncio.sleep(interval_s)
            status = status_of(self.hub)
            shown = ("height", "lag_ms", "quality", "orders", "stops", "subscribers", "breaker")
            events, errors = status["counters"]["events"], status["counters"]["errors"]
            rate = round((events - events_before) / interval_s)
            events_before = events
            fields = {name: status[name] for name in shown}
            log.info("statistics", **fields, events=events, events_per_s=rate, errors=errors)

    async def _refresh_markets(self, info: InfoClient) -> None:
        """Asks at the usual interval, and sooner after a failure or for a coin that is new."""
        known: set[str] = set()
        due = 0.0
        while True:
            coins = set(self._view.state.table.coins())
            if time.monotonic() >= due or coins - known - self._view.markets.ids.keys():
                known = coins
                try:
                    self._view.markets = await info.markets()
                    due = time.monotonic() + self._settings.markets_refresh_s
                except InputError as error:
                    log.warning("cannot refresh the market ids", cause=str(error))
                    due = time.monotonic() + _MARKETS_RETRY_S
            await asyncio.sleep(min(1, self._settings.markets_refresh_s))


async def until_signalled() -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await stop.wait()


async def run_daemon(settings: Settings, backend: Backend) -> None:
    signalled = asyncio.create_task(until_signalled())
    async with Daemon(settings, backend).running():
        await signalled
        log.info("stopping")


def _disk(settings: Settings) -> Disk:
    if settings.docker:
        return DockerDisk(settings.docker, settings.data_dir or _CONTAINER_DATA_DIR)
    path = Path(settings.data_dir or "~/hl/data").expanduser().absolute()
    try:
        if path.exists() and not path.is_dir():
            raise UsageError(f"--data-dir {path} is not a folder")
    except OSError as error:
        raise UsageError(f"cannot read --data-dir {path}: {error.strerror}") from error
    # A folder below the data folder can only mean the data folder.
    stream_folder = next((each for each in (path, *path.parents) if each.name in FOLDERS), None)
    return LocalDisk(str(stream_folder.parent if stream_folder else path))
