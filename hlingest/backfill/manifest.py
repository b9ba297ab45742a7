"""Sums a run up."""

import re
from collections import Counter
from typing import Any

from hlingest import __version__
from hlingest.backfill.folder import CLOSING, run_id
from hlingest.backfill.job import VERSION, Job
from hlingest.backfill.outcome import Outcome, Written
from hlingest.book.quality import QUALITY_BY_LABEL
from hlingest.errors import printable
from hlingest.node.problems import Problem
from hlingest.node.times import spell_time
from hlingest.offline.moments import Moment
from hlingest.read.tally import ERROR_KINDS, errors_in, events_in

# Every shard counts these, each for the same lines.
_SHARED_COUNTS = (*ERROR_KINDS, "gap", "rewinds", "filtered")


def total(books: list[list[Outcome]], trades: list[Outcome]) -> Outcome:
    """`books` holds each segment's outcomes, by shard."""
    whole = Outcome()
    for shard, outcome in [
        *(each for shards in books for each in enumerate(shards)),
        *((0, each) for each in trades),
    ]:
        counts = {
            name: count
            for name, count in outcome.counts.items()
            if not (shard and name in _SHARED_COUNTS)
        }
        whole.note(counts, outcome.problems + outcome.gaps)
        whole.files += outcome.files
        for block in filter(None, (outcome.first, outcome.last)):
            whole.cover(*block)
        if outcome.quality:
            whole.height = outcome.height
            whole.quality = _worst([outcome.quality, whole.quality or "exact"])
            whole.coin_quality |= outcome.coin_quality
            whole.warnings = outcome.warnings
    whole.counts["bad_event"] += whole.counts.pop("snapshot_errors", 0)
    whole.seconds = sum(max(each.seconds for each in shards) for shards in books)
    whole.seconds += sum(each.seconds for each in trades)
    return whole


def manifest(job: Job, whole: Outcome, files: list[Written]) -> dict[str, Any]:
    request, settings = job.request, job.request.settings
    rows: Counter[str] = Counter()
    for file in files:
        rows[file.dataset] += file.rows
    return {
        "format": "hlingest-backfill",
        "version": VERSION,
        "hlingest": __version__,
        "run_id": run_id(job),
        "output": request.format,
        "layout": job.layout.value,
        "options": {
            "snapshot": settings.snapshot and printable(str(settings.snapshot), 1000),
            "from": _moment(request.start),
            "to": _moment(request.end),
            "coins": sorted(settings.allowed_coins),
            "depth": settings.depth,
            "depth_interval_s": settings.depth_interval_s,
        },
        "inputs": [
            {"stream": stream.label, "path": printable(file.path, 1000), "bytes": file.size}
            for stream, each in job.files.items()
            for file in each
        ],
        "first": _block(whole.first),
        "last": _block(whole.last),
        "events": events_in(whole.counts),
        "rows": dict(sorted(rows.items())),
        "files": [
            file.model_dump(exclude_none=True) for file in sorted(files, key=lambda file: file.path)
        ],
        "closing_snapshot": whole.quality and CLOSING,
        "quality": whole.quality and _worst([whole.quality, *whole.coin_quality.values()]),
        "coin_quality": dict(sorted(whole.coin_quality.items())),
        "gaps": [_gap(problem) for problem in sorted(whole.gaps)],
        "error_count": errors_in(whole.counts),
        "errors": [problem._asdict() for problem in whole.problems],
    }


def _worst(labels: list[str]) -> str:
    return max(QUALITY_BY_LABEL[label] for label in labels).label


def _moment(moment: Moment | None) -> int | str | None:
    if moment is None:
        return None
    return moment.value if moment.is_height else spell_time(moment.value) + "Z"


def _block(block: tuple[int, int] | None) -> dict[str, Any] | None:
    return {"height": block[0] or None, "time": spell_time(block[1]) + "Z"} if block else None


def _gap(problem: Problem) -> dict[str, Any]:
    heights = re.match(r"heights? (\d+)(?: to (\d+))?", problem.cause)
    assert heights
    ends = {"first_height": int(heights[1]), "last_height": int(heights[2] or heights[1])}
    return {**ends, "file": problem.file, "offset": problem.offset, "cause": problem.cause}
