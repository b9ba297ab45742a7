"""Decides whether a command may append to a dataset, or reuse a killed run's work."""

import shutil
from pathlib import Path

import orjson

from hlingest import __version__
from hlingest.backfill.dataset.commit import discard_work
from hlingest.backfill.dataset.folder import DatasetFolder
from hlingest.backfill.dataset.manifest import (
    RESUME,
    VERSION,
    DatasetOptions,
    Manifest,
    Resume,
    parse_resume,
)
from hlingest.backfill.job import SHARES_VERSION, WORK_VERSION, BackfillRequest, Job, Window
from hlingest.backfill.sources import Sources
from hlingest.errors import UsageError, printable
from hlingest.files import write_atomically

_INPUT_COPIES = ("fetched", "unpacked", "kept")
_RELEASE_IN_CUT = "0.1.0"  # release 7845479 began the `cut` in run.json with its own version
_FLAGS = {"coins": "--coin", "depth": "--depth", "depth_interval_s": "--depth-interval-s"}


def another_run(folder: DatasetFolder) -> UsageError:
    """Returns the error for an output folder that holds a different run's data."""
    return UsageError(
        f"{folder} holds another run's data; choose another --out, or --append, or --overwrite"
    )


def new_manifest(request: BackfillRequest, window: Window, job: Job) -> Manifest:
    """Returns an empty manifest that records the request's options."""
    settings = request.settings
    options = DatasetOptions(
        snapshot=request.snapshot and printable(request.snapshot, 1000),
        start=window.start and window.start.formatted(),
        end=window.end and window.end.formatted(),
        coins=sorted(settings.allowed_coins),
        depth=settings.depth,
        depth_interval_s=settings.depth_interval_s,
        statuses=request.statuses,
    )
    return Manifest(
        format="hlingest-backfill",
        version=VERSION,
        hlingest=__version__,
        run_id="",
        output=request.format,
        layout=job.layout,
        options=options,
    )


def check_append(folder: DatasetFolder, old: Manifest, new: Manifest) -> None:
    """Raises `UsageError` if `--append` has other options than the dataset was written with.

    A dataset's rows must mean the same throughout.
    """
    had_statuses = old.options.statuses or "statuses" in old.rows
    pairs: dict[str, tuple[object, object]] = {"--format": (old.output, new.output)}
    if old.output == "parquet":
        pairs["--statuses"] = (had_statuses, new.options.statuses)
    pairs |= {
        flag: (getattr(old.options, name), getattr(new.options, name))
        for name, flag in _FLAGS.items()
    }
    for flag, (had, given) in pairs.items():
        if had != given:
            raise UsageError(
                f"{folder} was written with {flag} {printable(str(had or 'unset'))}; "
                "--append needs the same"
            )


def read_resume(folder: DatasetFolder) -> Resume:
    if (data := folder.read(RESUME)) is None:
        raise UsageError(f"{folder}/{RESUME} has gone, and --append cannot go on without it")
    return parse_resume(data, f"{folder}/{RESUME}")


def missing_files(folder: DatasetFolder, manifest: Manifest) -> list[str]:
    """Returns the files that the manifest lists but the dataset's folder lacks."""
    names = manifest.own_paths()
    return sorted(names - folder.existing(names))


def take_over_work(job: Job, folder: DatasetFolder, sources: Sources, *, may_discard: bool) -> None:
    """Keeps a killed run's work if it had the same command, input and division into tasks.

    Otherwise deletes that work, and records this run in the work folder. If another command has
    saved books there, raises `UsageError` instead, unless `may_discard` is set. Any release may
    have done the work: `WORK_VERSION` and `SHARES_VERSION` say whether it can be used.
    """
    cut = [WORK_VERSION, job.engine, job.segments, job.shards, job.placed_coins]
    cut += [
        job.settings.orders_interval_s,
        job.resume.header,
        job.resume.fills and [*job.resume.fills],
    ]
    cut += [SHARES_VERSION] if job.shards > 1 else []
    this_run = {"command": sources.command_id, "run": sources.run_id, "cut": cut}
    path = job.work / "run.json"
    begun = orjson.loads(path.read_bytes()) if path.exists() else {}
    if begun in (this_run, this_run | {"cut": [_RELEASE_IN_CUT, *cut]}):
        return
    if begun.get("command") != sources.command_id and has_progress(job.work) and not may_discard:
        raise another_run(folder)
    for each in job.work.iterdir():
        if each.name in _INPUT_COPIES:
            continue
        if each.is_dir():
            shutil.rmtree(each)
        else:
            each.unlink()
    with write_atomically(path) as file:
        file.write(orjson.dumps(this_run))


def has_progress(work: Path) -> bool:
    """Returns whether the work folder holds saved books that a run could resume from."""
    return any(work.glob("books-*/*.zst"))


def tidy(folder: DatasetFolder, work: Path) -> None:
    """Deletes a failed run's work folder, unless it holds saved books that a run could resume from.

    This leaves the output folder free for a corrected command.
    """
    if not has_progress(work):
        discard_work(folder, work)
