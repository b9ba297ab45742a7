"""Turns the files that the tasks have left into those that the dataset gets."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from hlingest.backfill.dataset.manifest import Manifest, Opening, Written
from hlingest.backfill.job import Job
from hlingest.backfill.runner import Runner


class Staged(NamedTuple):
    files: list[Written]  # each coin's in order of time
    openings: list[Opening]
    before: Manifest | None  # of the dataset that they are added to
    after: Manifest  # without its files
    fetch: Callable[[str], Path]  # a file of that dataset


class Finished(NamedTuple):
    files: list[Written]  # one of an old name replaces the old file
    obsolete: list[str]
    warnings: list[str]


def finish(job: Job, runner: Runner, staged: Staged) -> Finished:
    if job.request.format == "parquet":
        from hlingest.backfill.formats.candles import with_candles

        return with_candles(job, runner, staged)
    if job.request.format == "tardis":
        from hlingest.backfill.formats.tardis_days import join_parts

        return join_parts(runner, staged)
    from hlingest.backfill.formats.order_level import export

    return export(job, runner, staged)
