"""Reads a daemon's checkpoints without changing them, so the daemon may be running."""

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
    """Returns the height and file positions of the current and the previous checkpoint.

    The newest comes first, and a missing one is left out. A restart can need either, since it falls
    back to the previous checkpoint. Raises `InputError` if one cannot be read.
    """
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
    """Returns the state in the newest intact checkpoint, or None if there is no such checkpoint.

    Raises `InputError` where the daemon would refuse to start: if a checkpoint exceeds the
    configured limits, or permission to read it is denied.
    """
    for path in (state_dir / CURRENT_NAME, state_dir / PREVIOUS_NAME):
        loader = CheckpointLoader(backend, str(path))
        try:
            with path.open("rb") as file:
                for chunk in read_chunks(file):
                    loader.feed(chunk)
            return loader.finish().state
        except (LimitError, PermissionError) as error:
            raise InputError(f"cannot load {path}: {cause_of(error)}") from error
        except (InputError, OSError):
            continue
    return None
