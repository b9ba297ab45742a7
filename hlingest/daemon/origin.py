"""Chooses the books that a run starts from."""

import structlog

from hlingest.daemon.parts import Parts
from hlingest.daemon.snapshots import load_snapshot
from hlingest.errors import HlingestError, UsageError
from hlingest.ingest.checkpoint import Checkpoint
from hlingest.ingest.loader import settle_height
from hlingest.ingest.state import State
from hlingest.offline import peek_snapshot_height
from hlingest.tail.local import LocalDisk

log = structlog.get_logger()


async def given_snapshot(parts: Parts) -> State | None:
    path = parts.settings.snapshot
    if path is None:
        return None
    try:
        state = await load_snapshot(LocalDisk(""), str(path), parts.backend, parts.monitor)
    except OSError as error:
        raise UsageError(f"cannot read the snapshot {path}: {error.strerror}") from error
    settle_height(state, str(path), parts.settings.snapshot_height)
    counts = {"orders": len(state.table), "stops": len(state.stops)}
    log.info("snapshot loaded", height=state.height, **counts)
    if not state.lists_stops:
        log.warning("the snapshot has no trigger orders, so older stops are missing")
    return state


async def newer_of(parts: Parts, checkpoint: Checkpoint) -> State:
    """The checkpoint's state, or --snapshot if that is at least as new."""
    path, saved = parts.settings.snapshot, checkpoint.state
    if path is None:
        return saved
    try:
        height = peek_snapshot_height(parts.settings)
    except HlingestError as error:
        log.warning("cannot read --snapshot; going on from the checkpoint", cause=str(error))
        return saved
    if height and saved.height:
        given = await given_snapshot(parts) if height >= saved.height else None
    elif (given := await given_snapshot(parts)) and given.resume_ns <= saved.resume_ns:
        given = None
    if given is None:
        log.info("the checkpoint is newer than --snapshot, and is used")
    return given or saved
