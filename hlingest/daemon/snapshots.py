"""Loads a snapshot without holding up the event loop."""

import contextlib

from hlingest.errors import InputError
from hlingest.ingest.backend import Backend
from hlingest.ingest.loader import SnapshotLoader
from hlingest.ingest.state import State
from hlingest.serve.monitor import Monitor
from hlingest.tail.compression import CorruptFileError
from hlingest.tail.disk import Disk, read_whole

_PIECE_BYTES = 256 << 10


async def load_snapshot(disk: Disk, path: str, backend: Backend, monitor: Monitor) -> State:
    loader = SnapshotLoader(backend, path)
    try:
        async with contextlib.aclosing(read_whole(disk, path, _PIECE_BYTES)) as pieces:
            async for piece in pieces:
                loader.feed(piece)
    except CorruptFileError as error:
        raise InputError(f"snapshot {path}: {error}") from error
    state = loader.finish()
    monitor.note(*loader.tally.drain())
    return state
