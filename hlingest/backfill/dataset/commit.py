"""Commits new files to a dataset so that a crash cannot leave it half changed for good.

The files are first copied beside the dataset, and a journal then says where they go. Once the
journal is written, the next run finishes the change if this one is killed.
"""

import fcntl
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pydantic import BaseModel, ValidationError

from hlingest.backfill.dataset.folder import WORK, DatasetFolder, LocalFolder
from hlingest.backfill.dataset.manifest import MANIFEST, InnerPath
from hlingest.errors import InputError, UsageError, cause_of, printable
from hlingest.node.problems import describe

JOURNAL = f"{WORK}/journal.json"
_AT_ONCE = 16


class _Journal(BaseModel):
    """The record of a commit in progress: the files to move into the dataset or to delete."""

    names: list[InnerPath]  # of the new files, which wait under their index
    obsolete: list[InnerPath]


@contextmanager
def locked(folder: DatasetFolder, work: Path) -> Iterator[None]:
    """Locks a dataset against other backfills, or raises `UsageError` if another holds the lock.

    A dataset at a URL cannot be locked itself, so its lock keeps out only this host's other runs.
    """
    path = folder.root if isinstance(folder, LocalFolder) else work.parent
    with ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"another backfill is writing to {folder}") from None
        except OSError as error:
            raise UsageError(f"cannot use {path}: {cause_of(error)}") from error
        yield


def refuse_foreign(folder: DatasetFolder, names: Collection[str], ours: Collection[str]) -> None:
    """Raises `UsageError` if writing the named files would replace a file that is not hlingest's.

    `ours` names the existing files that may be replaced.
    """
    if foreign := folder.existing(set(names).difference(ours)):
        raise UsageError(
            f"{folder}/{printable(min(foreign), 400)} is in the way, and no manifest lists it; "
            "move it, or choose another --out"
        )


def commit(
    folder: DatasetFolder, work: Path, new: Mapping[str, Path], ours: set[str], kept: set[str]
) -> None:
    """Moves the `new` files into the dataset, and deletes the old files that are no longer needed.

    `new` maps names in the dataset to staged files. `ours` names the existing files that may be
    replaced or deleted, and `kept` those of them that are to stay.
    """
    refuse_foreign(folder, new, ours)
    journal = _Journal(names=list(new), obsolete=sorted(ours - kept - new.keys()))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(folder.take, new.values(), map(_waiting, range(len(new)))))
    (local := work / "journal.new").write_text(journal.model_dump_json())
    folder.take(local, JOURNAL)
    finish_commit(folder, work)


def finish_commit(folder: DatasetFolder, work: Path) -> bool:
    """Completes a commit by making the moves and deletions that its journal file lists.

    Then deletes the journal and the work folder. Returns False if there is no journal, which means
    that no commit was under way.
    """
    if (data := folder.read(JOURNAL)) is None:
        return False
    try:
        journal = _Journal.model_validate_json(data)
    except ValidationError as error:
        raise InputError(f"{folder}/{JOURNAL} is damaged: {describe(error)}") from error
    moves = {name: _waiting(index) for index, name in enumerate(journal.names)}
    manifest = moves.pop(MANIFEST)
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(folder.move, moves.values(), moves))
    folder.move(manifest, MANIFEST)
    for name in journal.obsolete:
        folder.delete(name)
    (work / "run.json").unlink(missing_ok=True)
    folder.delete(JOURNAL)
    discard_work(folder, work)
    return True


def discard_work(folder: DatasetFolder, work: Path) -> None:
    shutil.rmtree(work, ignore_errors=True)
    folder.clear_work()


def _waiting(index: int) -> str:
    """Returns the temporary name under which a new file waits to be moved into the dataset."""
    return f"{WORK}/new/{index}"
