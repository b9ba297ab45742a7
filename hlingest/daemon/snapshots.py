"""Loads snapshots without holding up the event loop."""

import contextlib
from collections.abc import Callable

from hlingest.errors import InputError
from hlingest.ingest.backend import Backend
from hlingest.ingest.loader import SnapshotLoader
from hlingest.ingest.state import State
from hlingest.serve.monitor import Monitor
from hlingest.tail.compression import CorruptFileError
from hlingest.tail.disk import Disk, read_whole

_PIECE_BYTES = 256 << 10


async def read_into(feed: Callable[[bytes], None], disk: Disk, path: str) -> None:
    try:
        async with contextlib.aclosing(read_whole(disk, path, _PIECE_BYTES)) as pieces:
            async for piece in pieces:
                feed(piece)
    except CorruptFileError as error:
        raise InputError(f"{path}: {error}") from error


async def load_snapshot(disk: Disk, path: str, backend: Backend, monitor: Monitor) -> State:
    loader = SnapshotLoader(backend, path)
    await read_into(loader.feed, disk, path)
    state = loader.finish()
    monitor.note(*loader.tally.drain())
    return state
