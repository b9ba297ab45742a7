"""Loads the snapshot that a run over finished files starts from."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from hlingest.backend import Backend
from hlingest.config import SnapshotSettings
from hlingest.engine.state import State
from hlingest.errors import InputError, UsageError
from hlingest.node.paths import LayoutGuarantees
from hlingest.offline.drive import Totals
from hlingest.store.snapshot import SnapshotLoader, require_height, settle_height
from hlingest.tail.archive import Opener, open_local
from hlingest.tail.compression import CHUNK_BYTES, CorruptFileError, read_chunks

_HEIGHT = re.compile(rb"[^\[]{0,20}\[\s*([0-9]{1,18})\s*,")


def read_snapshot(
    backend: Backend,
    path: Path | str,
    totals: Totals,
    keeps: Callable[[str], bool] = bool,
    opener: Opener = open_local,
) -> State:
    """Loads a snapshot file into a new state, with only the coins that `keeps` accepts.

    The counts and problems from reading the file are added to `totals`.
    """
    loader = SnapshotLoader(backend, str(path), keeps)
    for data in snapshot_chunks(str(path), opener):
        loader.feed(data)
    state = loader.finish()
    totals.absorb(loader.tally)
    return state


def height_in(head: bytes) -> int | None:
    """Returns the height in the first bytes of a snapshot, or None if they hold no height."""
    match = _HEIGHT.match(head)
    return int(match[1]) if match else None


def peek_snapshot_height(settings: SnapshotSettings) -> int | None:
    """Returns the height of the configured snapshot, if known, without loading its books."""
    if settings.snapshot is None:
        return None
    return settings.snapshot_height or height_in(next(snapshot_chunks(str(settings.snapshot)), b""))


def snapshot_chunks(
    path: str, opener: Opener = open_local, chunk_bytes: int = CHUNK_BYTES
) -> Iterator[bytes]:
    """Yields the bytes of a snapshot file in chunks, decompressed if need be."""
    try:
        with opener(path) as raw:
            yield from read_chunks(raw, chunk_bytes)
    except OSError as error:
        raise UsageError(f"cannot read the snapshot {path}: {error.strerror}") from error
    except CorruptFileError as error:
        raise InputError(f"snapshot {path}: {error}") from error


def opening_state(
    backend: Backend, settings: SnapshotSettings, guarantees: LayoutGuarantees, totals: Totals
) -> State:
    """Returns the state that a run starts from: the configured snapshot, or else empty books."""
    snapshot, height = settings.snapshot, settings.snapshot_height
    if snapshot is None:
        if height is not None:
            raise UsageError("--snapshot-height needs --snapshot")
        return State(backend.table())
    state = read_snapshot(backend, snapshot, totals)
    settle_height(state, str(snapshot), height)
    require_height(state, str(snapshot), guarantees)
    return state
