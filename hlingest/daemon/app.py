"""Puts the daemon together, runs it, and takes it down."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Coroutine
from pathlib import Path
from typing import NamedTuple

import structlog

from hlingest.config import Address, Settings, expand_home
from hlingest.daemon import chores
from hlingest.daemon.feed import Feed
from hlingest.daemon.fill_feed import FillFeed
from hlingest.daemon.parts import Parts
from hlingest.daemon.resync import Resync
from hlingest.daemon.state_dir import StateDir
from hlingest.daemon.supervisor import Supervisor
from hlingest.daemon.systemd import Notifier
from hlingest.errors import HlingestError, UsageError
from hlingest.ingest.backend import Backend
from hlingest.ingest.state import State
from hlingest.node.info import InfoClient
from hlingest.node.markets import read_markets
from hlingest.node.paths import FOLDERS
from hlingest.serve.access import Access
from hlingest.serve.hub import Hub
from hlingest.serve.monitor import Monitor
from hlingest.serve.rpc.server import GrpcServer
from hlingest.serve.view import View
from hlingest.serve.web.server import HttpServer
from hlingest.signals import until_signalled
from hlingest.tail.disk import Disk
from hlingest.tail.docker import DockerDisk
from hlingest.tail.local import LocalDisk

log = structlog.get_logger()

_CONTAINER_DATA_DIR = "/home/hluser/hl/data"


class Running(NamedTuple):
    grpc: Address
    http: Address


@contextlib.asynccontextmanager
async def running(settings: Settings, backend: Backend) -> AsyncIterator[Running]:
    """Serves while the body runs. A job that fails ends the body."""
    parts = _parts(settings, backend)
    access, notifier = Access(settings), Notifier()
    feed, fills = Feed(parts, notifier.beat), FillFeed(parts)
    async with contextlib.AsyncExitStack() as stack:
        state_dir = (
            StateDir(settings.state_dir, backend, parts.monitor) if settings.state_dir else None
        )
        if state_dir:
            stack.enter_context(state_dir.locked())
        await parts.disk.start()
        stack.push_async_callback(parts.disk.stop)
        grpc, http = GrpcServer(parts.hub, access), HttpServer(parts.hub, access)
        grpc_address = await stack.enter_async_context(grpc.serving())
        http_address = await stack.enter_async_context(http.serving())
        stack.callback(parts.hub.close)
        log.info("listening", grpc=str(grpc_address), http=str(http_address), engine=backend.name)
        notifier.send("READY=1")

        info, resync = parts.hub.view.info, None
        jobs = [feed.run(), fills.run(), chores.report_health(parts, feed, grpc)]
        jobs += [chores.report_to_systemd(parts, notifier), chores.log_statistics(parts)]
        jobs.append(chores.trim_memory())
        if info:
            token = (state_dir and state_dir.token) or secrets.token_hex(8)
            resync = Resync(parts, feed, info, token)
            jobs.append(chores.refresh_markets(parts, info))
        if checkpointer := state_dir and chores.Checkpointer(parts, feed, state_dir):
            jobs.append(checkpointer.run())
        async with _jobs([*jobs, Supervisor(parts, feed, fills, state_dir, resync).run()]):
            yield Running(grpc_address, http_address)

        notifier.send("STOPPING=1")
        parts.hub.close()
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


def _parts(settings: Settings, backend: Backend) -> Parts:
    monitor = Monitor(settings, backend.name)
    view = View(settings, monitor, State(backend.table()))
    if settings.meta:
        view.markets = read_markets(settings.meta)
    if settings.info_url:
        view.info = InfoClient(settings.info_url)
    if settings.snapshot and not settings.state_dir and not settings.snapshot.exists():
        raise UsageError(f"cannot read the snapshot {settings.snapshot}: no such file")
    return Parts(settings, backend, _disk(settings), monitor, Hub(view))


def _disk(settings: Settings) -> Disk:
    if settings.docker:
        return DockerDisk(settings.docker, settings.data_dir or _CONTAINER_DATA_DIR)
    path = expand_home(Path(settings.data_dir or "~/hl/data")).absolute()
    try:
        if path.exists() and not path.is_dir():
            raise UsageError(f"--data-dir {path} is not a folder")
    except OSError as error:
        raise UsageError(f"cannot read --data-dir {path}: {error.strerror}") from error
    # A folder below the data folder can only mean the data folder.
    stream_folder = next((each for each in (path, *path.parents) if each.name in FOLDERS), None)
    return LocalDisk(str(stream_folder.parent if stream_folder else path))
