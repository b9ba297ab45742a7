"""Runs the real daemon beside a simulated node, with stand-ins for inotify and the info server."""

import asyncio
import contextlib
import functools
import gc
import os
import shutil
import time
from pathlib import Path
from unittest import mock

import structlog

from hlingest.backend import choose_backend
from hlingest.config import Settings
from hlingest.daemon import app
from hlingest.errors import InputError
from hlingest.following import node_files
from hlingest.node import funding
from hlingest.node.info import InfoClient
from hlingest.node.paths import Stream
from hlingest.node.schema import Limits
from hlingest.serve.api import history, ledger
from hlingest.serve.api.info import InfoEndpoint
from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.rpc.service import Service
from hlingest.tail import local
from hlingest.tail.disk import Wakeup
from hlingest.tail.follower import Follower
from tests.simulation.clock import PROCESS
from tests.simulation.node import MAX_STREAMING_SKIP

PAGE_FILLS = 12  # in place of 2,000, so that pages fill up
PAGE_ROWS = 5  # of funding and of ledger updates, in place of 500
STALE_AFTER_S = 1

_BATCH_PAYMENTS = 2  # in place of 500, so that a block's funding has several parts
_STARTING_S = 0.5
_GRACE_S = 0.01  # for the last messages
_SETTINGS = {
    "max_streaming_skip": MAX_STREAMING_SKIP,
    "stale_after_s": STALE_AFTER_S,
    "heartbeat_s": 0.5,
    "rollover_grace_s": 0.2,
    "breaker_min_errors": 20,
    "breaker_cooldown_s": 1,
    "breaker_probe_s": 0.3,
    "resync_min_interval_s": 0.5,
    "resync_max_interval_s": 2,
    "resync_timeout_s": 3,
    "checkpoint_interval_s": 2,
    "node_requests_per_s": 0,
}
_backend = functools.cache(choose_backend)


class Host:
    """A daemon that can be stopped, killed and started again.

    `books` says where its first books come from: the "node", a snapshot "file", or "nowhere".
    """

    def __init__(self, folder, node, engine, *, books="file", has_state=True, **settings):
        self.node = node
        self.hub = self.service = self.info = None  # while it runs
        self.coins = frozenset()  # that it is limited to
        self._folder, self._engine, self._books = folder, engine, books
        self._settings = _SETTINGS | settings
        self._state_dir = folder / "state" if has_state else None
        self._task = self._stopping = self._started_at = None
        self._is_up = asyncio.Event()
        folder.mkdir()

    @property
    def is_up(self):
        return self._is_up.is_set()

    @property
    def backend(self):
        return _backend(self._engine, Limits())

    @property
    def is_starting(self):
        """Whether it may still be loading, or has yet to read its first block."""
        has_block = self.hub.view.logs[Stream.STATUSES].proven_head
        return time.monotonic() < self._started_at + _STARTING_S or not has_block

    @property
    def books_time_ms(self):
        """The time of the block that the daemon shows as the present."""
        return self.hub.view.books.state.time_ns // 10**6

    @property
    def indexes_put_aside(self):
        return list(self._state_dir.glob("history-*")) if self._state_dir else []

    async def start(self, coins=None):
        if self._task:
            return
        self.coins = self.coins if coins is None else frozenset(coins)
        settings = self._make_settings()
        with (
            mock.patch.object(node_files, "LocalDisk", lambda _: _Disk(self.node)),
            mock.patch.object(app, "InfoClient", lambda _: _InfoServer(self.node)),
        ):
            daemon = app.Daemon(settings, _backend(self._engine, settings.limits))
        self.hub, self.service = daemon.hub, Service(daemon.hub)
        self.info = InfoEndpoint(daemon.hub, settings, None)
        self._stopping, self._started_at = asyncio.Event(), time.monotonic()
        self._task = watched(self.connect(self._run(daemon)))
        await self._is_up.wait()

    async def stop(self):
        """Does what SIGTERM does."""
        if self._task:
            self._stopping.set()
            await self._end()

    async def crash(self):
        """Does what `kill -9` does: the next run gets the state folder as it is at this moment."""
        if not self._task:
            return
        if old := self._state_dir:
            self._state_dir = old.with_name(old.name + "+")
            shutil.copytree(old, self._state_dir, ignore=shutil.ignore_patterns("*-shm"))
        self._is_up.clear()
        self._cancel_tasks()
        await self._end()

    def connect(self, job):
        """Runs a job in the daemon's process, so that it is cancelled when the daemon ends."""
        token = PROCESS.set(self)
        try:
            return asyncio.create_task(job)
        finally:
            PROCESS.reset(token)

    def _cancel_tasks(self):
        for task in sorted(asyncio.all_tasks(), key=hash):
            if task.process is self and task is not asyncio.current_task():
                task.cancel()

    async def _end(self):
        await asyncio.wait([self._task])
        self._task = None

    async def _run(self, daemon):
        async def set_serving(_):
            pass

        async with daemon.opened():
            async with daemon.working(set_serving):
                self._is_up.set()
                await self._stopping.wait()
                self._is_up.clear()
            await asyncio.sleep(_GRACE_S)
            self._cancel_tasks()

    def _make_settings(self):
        settings = {"data_dir": str(self.node.folder), "state_dir": self._state_dir}
        if self._books == "node":
            settings |= {"info_url": "http://node.invalid", "resync_dir": str(self._folder)}
        elif self._books == "file" and self.node.last:
            settings["snapshot"] = self._folder / "snapshot.json"
            settings["snapshot"].write_bytes(self.node.snapshot(back=3))
        # Unlike the constructor, this reads no environment variables.
        return Settings.model_construct(**self._settings, **settings, allowed_coins=self.coins)


def watched(task):
    """Has a task's exception, if any, go to the loop's handler at once."""

    def report(task):
        if not task.cancelled() and task.exception():
            task.get_loop().call_exception_handler({"exception": task.exception()})

    task.add_done_callback(report)
    return task


@contextlib.contextmanager
def stand_ins(loop):
    """Takes threads, logging, full collections and chance out of the daemon."""

    def drop(*_):
        raise structlog.DropEvent

    with contextlib.ExitStack() as stack:
        stack.callback(structlog.configure, **structlog.get_config())
        structlog.configure(processors=[drop])
        patches = [
            (local, "on_append", lambda *_: contextlib.nullcontext()),
            (history, "_PAGE_FILLS", PAGE_FILLS),
            (ledger, "_PAGE_ROWS", PAGE_ROWS),
            (funding, "BATCH_PAYMENTS", _BATCH_PAYMENTS),
            (app, "keep_returning_freed_memory", lambda: asyncio.sleep(0)),
            *((gc, name, lambda: None) for name in ("collect", "freeze", "unfreeze")),
            *(
                (kind, "__hash__", lambda self: loop.serial_of(self))
                for kind in (Subscriber, Wakeup, Follower)
            ),
        ]
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


class _Disk(local.LocalDisk):
    """Hears of changes from the node, and lists a folder only once between two of them."""

    def __init__(self, node):
        super().__init__(str(node.folder))
        self._node = node
        self._listings = {}
        self._tails = []

    async def start(self):
        self._node.listeners.append(self._on_change)

    async def stop(self):
        self._node.listeners.remove(self._on_change)
        for tail in self._tails:  # as the end of the process would
            await tail.close()

    async def hours(self, folder):
        return await asyncio.get_running_loop().run_in_executor(None, self._list, folder)

    async def probe(self, path, offset, size):
        return await asyncio.get_running_loop().run_in_executor(None, _read, path, offset, size)

    async def tail(self, path, offset, wakeup):
        self._tails.append(tail := await super().tail(path, offset, wakeup))
        return tail

    def _list(self, folder):
        if folder not in self._listings:
            self._listings[folder] = local.list_hours(f"{self.data_dir}/{folder}/hourly")
        return list(self._listings[folder])

    def _on_change(self, is_listing_changed):
        self._listings.clear()
        self.folder_changes += is_listing_changed
        for wakeup in self._wakeups:
            wakeup.notify()


def _read(path, offset, size):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.pread(descriptor, size, offset)
    finally:
        os.close(descriptor)


class _InfoServer(InfoClient):
    """Writes snapshots, and answers nothing else."""

    def __init__(self, node):
        self.url, self._node = "the simulated node", node

    async def _post(self, request, timeout_s):
        await asyncio.sleep(0.02)
        if request["type"] != "fileSnapshot" or not self._node.last:
            raise InputError("the simulated node has no answer")
        Path(request["outPath"]).write_bytes(self._node.snapshot())
        return b""
