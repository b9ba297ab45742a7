"""Whose the output folder is, and what a command may do with what it holds."""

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
    return UsageError(
        f"{folder} holds another run's data; choose another --out, or --append, or --overwrite"
    )


def new_manifest(request: BackfillRequest, window: Window, job: Job) -> Manifest:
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
    """A dataset's rows must mean the same throughout."""
    had_statuses = old.options.statuses or "statuses" in old.rows
    pairs: dict[str, tuple[object, object]] = {"--format": (old.output, new.output)}
    pairs |= {"--statuses": (had_statuses, new.options.statuses)} if old.output == "parquet" else {}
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
    names = manifest.own_paths()
    return sorted(names - folder.existing(names))


def take_over_work(job: Job, folder: DatasetFolder, sources: Sources, *, may_discard: bool) -> None:
    """Keep a killed run's work if it had the same command, input and division into tasks.

    Any release may have done that work: the versions in `job` say whether it can be used.
    """
    cut = [WORK_VERSION, job.engine, job.segments, job.shards, job.placed_coins]
    cut += [
        job.settings.orders_interval_s,
        job.resume.header,
        job.resume.fills and [*job.resume.fills],
    ]
    cut += [SHARES_VERSION] if job.shards > 1 else []
    mine = {"command": sources.command_id, "run": sources.run_id, "cut": cut}
    begun = orjson.loads(path.read_bytes()) if (path := job.work / "run.json").exists() else {}
    if begun in (mine, mine | {"cut": [_RELEASE_IN_CUT, *cut]}):
        return
    if begun.get("command") != sources.command_id and has_progress(job.work) and not may_discard:
        raise another_run(folder)
    for each in job.work.iterdir():
        if each.name not in _INPUT_COPIES:
            shutil.rmtree(each) if each.is_dir() else each.unlink()
    with write_atomically(path) as file:
        file.write(orjson.dumps(mine))


def has_progress(work: Path) -> bool:
    return any(work.glob("books-*/*.zst"))


def tidy(folder: DatasetFolder, work: Path) -> None:
    """A run that failed early does not stand in the way of a corrected one."""
    if not has_progress(work):
        discard_work(folder, work)
