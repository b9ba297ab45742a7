"""How far a daemon's checkpoints have got, read beside the running daemon."""

from pathlib import Path

from hlingest.errors import InputError, cause_of
from hlingest.store.checkpoint import CURRENT_NAME, PREVIOUS_NAME, Progress, read_progress
from hlingest.tail.compression import CorruptFileError, read_chunks


def saved_progress(state_dir: Path) -> list[Progress]:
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
