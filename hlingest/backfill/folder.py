"""The output folder: whose it is, and what finishes it."""

import fcntl
import hashlib
import heapq
import os
import pickle
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import orjson

from hlingest import __version__
from hlingest.backfill.books import closing_part
from hlingest.backfill.job import BOOK_DATASETS, WORK_VERSION, Job
from hlingest.errors import UsageError
from hlingest.files import publish, write_atomically
from hlingest.store.dump import join_markets

MANIFEST = "manifest.json"
CLOSING = "closing.json"
_FOLDERS = (*BOOK_DATASETS, "statuses", "trades", "incremental_book_L2", ".work")


def run_id(job: Job) -> str:
    """The same for runs that give the same rows."""
    request, settings = job.request, job.request.settings
    snapshot = settings.snapshot and (settings.snapshot.resolve(), settings.snapshot.stat().st_size)
    limits = asdict(settings.limits) | {"allowed_coins": sorted(settings.allowed_coins)}
    if checks := limits.pop("disabled_checks"):  # otherwise left out, as in the first datasets
        limits["disabled_checks"] = sorted(map(str, checks))
    inputs = sorted((file.path, file.size) for files in job.files.values() for file in files)
    options = (request.format, request.start, request.end, request.statuses, settings.depth)
    facts = (inputs, snapshot, settings.snapshot_height, options, settings.depth_interval_s, limits)
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


@contextmanager
def claimed(job: Job, overwrite: bool) -> Iterator[dict[str, Any] | None]:
    """Locks the folder. Gives the manifest if this very run has finished there already."""
    out = job.request.out
    with ExitStack() as stack:
        try:
            out.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(out, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UsageError(f"another backfill is writing to {out}") from None
        except OSError as error:
            raise UsageError(f"cannot use --out {out}: {error.strerror}") from error
        finished, begun = _read(out / MANIFEST), _read(job.work / "run.json")
        owner = (finished or begun).get("run_id")
        if not overwrite and owner != run_id(job) and _present(out):
            raise UsageError(
                f"{out} holds another run's data; choose another --out, or --overwrite"
            )
        if finished and not overwrite:
            shutil.rmtree(job.work, ignore_errors=True)
            yield finished
            return
        # Saved work is of use only if it was cut the same way.
        cut = [__version__, WORK_VERSION, job.engine, job.segments, job.shards, job.placed_coins]
        if overwrite or begun != {"run_id": run_id(job), "cut": cut}:
            _clear(out)
            job.work.mkdir()
            with write_atomically(job.work / "run.json") as file:
                file.write(orjson.dumps({"run_id": run_id(job), "cut": cut}))
        yield None


def write_closing(job: Job, height: int | None) -> None:
    with ExitStack() as stack:
        parts = [
            stack.enter_context(closing_part(job, shard).open("rb")) for shard in range(job.shards)
        ]
        markets = ([text] for _, text in heapq.merge(*map(_pickles, parts)) if text)
        with _appearing(job, CLOSING) as file:
            file.writelines(join_markets(height, markets))


def write_manifest(job: Job, manifest: dict[str, Any]) -> None:
    """The last step: with it, the run is whole."""
    with _appearing(job, MANIFEST) as file:
        file.write(orjson.dumps(manifest, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE))
    shutil.rmtree(job.work, ignore_errors=True)


@contextmanager
def _appearing(job: Job, name: str) -> Iterator[IO[bytes]]:
    """Written in the work folder, so that a kill leaves nothing half-made in the output."""
    with (job.work / name).open("wb") as file:
        yield file
    publish(job.work / name, job.request.out / name)


def _pickles(file: IO[bytes]) -> Iterator[tuple[str, bytes]]:
    with suppress(EOFError):
        while True:
            yield pickle.load(file)


def _read(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(orjson.loads(path.read_bytes()))
    return {}


def _present(out: Path) -> list[Path]:
    """A work folder that a kill left empty belongs to nobody."""
    paths = [out / name for name in (MANIFEST, CLOSING, *_FOLDERS)]
    return [path for path in paths if path.is_file() or any(path.glob("[!.]*"))]


def _clear(out: Path) -> None:
    # The manifest goes first and the work folder last, so that a kill in between misleads nobody.
    for name in (MANIFEST, CLOSING):
        (out / name).unlink(missing_ok=True)
    for name in _FOLDERS:
        if (out / name).exists():
            shutil.rmtree(out / name)


def discard_if_empty(job: Job) -> None:
    """A run that failed before its first file does not stand in the way of a corrected one."""
    if _present(job.request.out) == [job.work] and not any(job.work.glob("books-*.zst")):
        shutil.rmtree(job.work)
