"""Loads the snapshot that a run over finished files starts from."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from hlingest.backend import Backend
from hlingest.config import SnapshotSettings
from hlingest.engine.state import State
from hlingest.errors import InputError, UsageError
from hlingest.node.paths import Promises
from hlingest.offline.drive import Totals
from hlingest.store.snapshot import SnapshotLoader, require_height, settle_height
from hlingest.tail.compression import CorruptFileError, read_chunks

_HEIGHT = re.compile(rb"[^\[]{0,20}\[\s*([0-9]{1,18})\s*,")


def read_snapshot(
    backend: Backend, path: Path, totals: Totals, keeps: Callable[[str], bool] = bool
) -> State:
    loader = SnapshotLoader(backend, str(path), keeps)
    for data in _snapshot_chunks(path):
        loader.feed(data)
    state = loader.finish()
    totals.absorb(loader.tally)
    return state


def peek_snapshot_height(settings: SnapshotSettings) -> int | None:
    """Without loading the snapshot."""
    if settings.snapshot is None:
        return None
    match = _HEIGHT.match(next(_snapshot_chunks(settings.snapshot), b""))
    return settings.snapshot_height or (int(match[1]) if match else None)


def _snapshot_chunks(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as raw:
            yield from read_chunks(raw)
    except OSError as error:
        raise UsageError(f"cannot read the snapshot {path}: {error.strerror}") from error
    except CorruptFileError as error:
        raise InputError(f"snapshot {path}: {error}") from error


def opening_state(
    backend: Backend,
    settings: SnapshotSettings,
    promises: Promises,
    totals: Totals,
    keeps: Callable[[str], bool] = bool,
) -> State:
    snapshot, height = settings.snapshot, settings.snapshot_height
    if snapshot is None:
        if height is not None:
            raise UsageError("--snapshot-height needs --snapshot")
        return State(backend.table())
    state = read_snapshot(backend, snapshot, totals, keeps)
    settle_height(state, str(snapshot), height)
    require_height(state, str(snapshot), promises)
    return state
