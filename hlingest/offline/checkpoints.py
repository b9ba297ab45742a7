"""Reads a daemon's checkpoints beside the running daemon, and changes nothing."""

from pathlib import Path

from hlingest.backend import Backend
from hlingest.engine.state import State
from hlingest.errors import InputError, LimitError, cause_of
from hlingest.store.checkpoint import (
    CURRENT_NAME,
    PREVIOUS_NAME,
    CheckpointLoader,
    CheckpointProgress,
    read_progress,
)
from hlingest.tail.compression import CorruptFileError, read_chunks


def saved_progress(state_dir: Path) -> list[CheckpointProgress]:
    """Newest first. A restart can need either."""
    found = []
    for path in (state_dir / CURRENT_NAME, state_dir / PREVIOUS_NAME):
        try:
            with path.open("rb") as file:
                found.append(read_progress(read_chunks(file), str(path)))
        except FileNotFoundError:
            continue
        except (OSError, CorruptFileError) as error:
            raise InputError(f"cannot read {path}: {cause_of(error)}") from error
    return found


def saved_state(backend: Backend, state_dir: Path) -> State | None:
    """Of the newest checkpoint that is whole. Raises where the daemon would not start."""
    for path in (state_dir / CURRENT_NAME, state_dir / PREVIOUS_NAME):
        loader = CheckpointLoader(backend, str(path))
        try:
            with path.open("rb") as file:
                for piece in read_chunks(file):
                    loader.feed(piece)
            return loader.finish().state
        except (LimitError, PermissionError) as error:
            raise InputError(f"cannot load {path}: {cause_of(error)}") from error
        except (InputError, OSError):
            continue
    return None
