"""Loads book snapshots, from the operator or the node, without blocking the event loop."""

import contextlib
import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import structlog

from hlingest.backend import Backend
from hlingest.config import Settings, SnapshotSettings
from hlingest.engine.state import State
from hlingest.errors import HlingestError, InputError, UsageError
from hlingest.node.info import InfoClient
from hlingest.node.paths import LayoutGuarantees
from hlingest.offline.snapshots import peek_snapshot_height
from hlingest.serve.monitor import Monitor
from hlingest.store.snapshot import SnapshotLoader, require_height, settle_height
from hlingest.tail.compression import CorruptFileError
from hlingest.tail.disk import Disk, read_whole
from hlingest.tail.local import LocalDisk

log = structlog.get_logger()

_CHUNK_BYTES = 256 << 10


async def read_into(feed: Callable[[bytes], None], disk: Disk, path: str) -> None:
    """Reads a whole file, passing each chunk to `feed`. Raises `InputError` if it is corrupt."""
    try:
        async with contextlib.aclosing(read_whole(disk, path, _CHUNK_BYTES)) as chunks:
            async for chunk in chunks:
                feed(chunk)
    except CorruptFileError as error:
        raise InputError(f"{path}: {error}") from error


async def _load(disk: Disk, path: str, backend: Backend, monitor: Monitor) -> State:
    loader = SnapshotLoader(backend, path)
    await read_into(loader.feed, disk, path)
    state = loader.finish()
    monitor.note(*loader.tally.drain())
    return state


class GivenSnapshot:
    """The snapshot file that the operator named with `--snapshot`, if any."""

    def __init__(self, settings: SnapshotSettings, backend: Backend, monitor: Monitor) -> None:
        self._settings = settings
        self._path = settings.snapshot
        self._backend = backend
        self._monitor = monitor

    async def load(self) -> State | None:
        """Returns the books in the snapshot file, or None if `--snapshot` is unset.

        Raises `UsageError` if the file cannot be read, or contradicts `--snapshot-height`.
        """
        if (path := self._path) is None:
            return None
        try:
            state = await _load(LocalDisk(""), str(path), self._backend, self._monitor)
        except OSError as error:
            raise UsageError(f"cannot read the snapshot {path}: {error.strerror}") from error
        settle_height(state, str(path), self._settings.snapshot_height)
        counts = {"orders": len(state.table), "stops": len(state.stops)}
        log.info("snapshot loaded", height=state.height, **counts)
        if not state.lists_stops:
            log.warning("the snapshot has no trigger orders, so older stops are missing")
        return state

    async def unless_older(self, saved: State) -> State:
        """Returns the snapshot's state, or the checkpoint's state `saved` if that is newer.

        At equal heights the snapshot wins. Without heights, it must be later in time to win.
        `saved` is also returned if `--snapshot` is unset, or its height cannot be read.
        """
        if self._path is None:
            return saved
        try:
            height = peek_snapshot_height(self._settings)
        except HlingestError as error:
            log.warning("cannot read --snapshot; going on from the checkpoint", cause=str(error))
            return saved
        if height and saved.height:
            given = await self.load() if height >= saved.height else None
        elif (given := await self.load()) and given.resume_ns <= saved.resume_ns:
            given = None
        if given is None:
            log.info("the checkpoint is newer than --snapshot, and is used")
        return given or saved

    def require_height(self, state: State, guarantees: LayoutGuarantees) -> None:
        """Raises if the node's files have block heights and the given snapshot has none."""
        if self._path:
            require_height(state, str(self._path), guarantees)


class SnapshotPaths(NamedTuple):
    """The path of the node's snapshot file, as hlingest sees it and as the node sees it."""

    ours: str
    nodes: str


def snapshot_paths(settings: Settings, token: str = "") -> SnapshotPaths:
    """Chooses the file to which the node is asked to write its snapshots.

    The same `token` always gives the same name, so that a file which could not be deleted is
    overwritten. Without a token the name is random.
    """
    folder = settings.resync_dir or ("/tmp" if settings.docker else tempfile.gettempdir())
    name = f"hlingest-snapshot-{token or secrets.token_hex(8)}.json"
    folders = (folder, settings.node_resync_dir or folder)
    return SnapshotPaths(*(str(Path(each).absolute() / name) for each in folders))


class NodeSnapshots:
    """Gets snapshots of the books from the node, through its info server and a temporary file."""

    def __init__(
        self, info: InfoClient, paths: SnapshotPaths, disk: Disk, backend: Backend, monitor: Monitor
    ) -> None:
        self._info = info
        self._path, self._nodes_path = paths
        self._disk = disk
        self._backend = backend
        self._monitor = monitor

    async def node_time(self) -> object:
        """Returns the node's `exchangeStatus`, which changes as long as it executes blocks."""
        return await self._info.ask({"type": "exchangeStatus"})

    async def fetch(self, timeout_s: float) -> State:
        """Has the node write a snapshot file, loads it, deletes it, and returns its books."""
        try:
            await self._info.write_snapshot(self._nodes_path, timeout_s)
            state = await _load(self._disk, self._path, self._backend, self._monitor)
            if state.height is None:
                raise InputError("the node's snapshot has no height")
            return state
        except OSError as error:
            hint = (
                "resync_dir must be a folder that the node can write and hlingest can read; "
                "set node_resync_dir if the node sees it under another path"
            )
            raise InputError(f"cannot read the node's snapshot ({error}); {hint}") from error
        finally:
            try:
                await self._disk.remove(self._path)
            except OSError as error:
                log.warning("cannot delete the node's snapshot", file=self._path, cause=str(error))
