"""Recognises runs that wrote dataset format version 1, and upgrades their datasets."""

import gzip
import hashlib
import re
from pathlib import Path

import orjson

from hlingest.backfill.dataset.folder import DatasetFolder, LocalFolder
from hlingest.backfill.dataset.manifest import (
    BOOK_STREAMS,
    BlockRef,
    Inexact,
    Manifest,
    Range,
    Resume,
    StoredCursor,
    Written,
)
from hlingest.backfill.job import BackfillRequest, Job, Window
from hlingest.backfill.plan import between
from hlingest.backfill.sources import VERSION_1_LIMITS, Snapshots, identifying_limits
from hlingest.errors import UsageError
from hlingest.inputs.archive import Archive
from hlingest.inputs.listing import local_path
from hlingest.node.cursor import END, Cursor
from hlingest.node.paths import Stream, hour_of
from hlingest.offline.moments import Moment, literal_moment

_PARTS = re.compile(
    r"(order_events|depth|bbo|stop_events|statuses|trades)/date=[-0-9]{10}/"
    r"part-[0-9]{5}(-[0-9]{3})?\.parquet"
)
_WORK = re.compile(
    r"\.work/(run\.json|job\.pickle|(books|trades|share|closing)[-.].*|\..*\.[0-9a-f]{12}\.tmp(/.*)?)"
)


def run_id(request: BackfillRequest, archive: Archive, snapshots: Snapshots) -> str:
    """Returns the id that format version 1 would have given this run.

    The id is a hash of the options and of the files that version 1 would have chosen. Stored
    datasets bear it, so the hashed text must not change.
    """
    settings, guarantees = request.settings, archive.layout.guarantees
    start, end = (
        (each and literal_moment(each, "")) or None for each in (request.start, request.end)
    )
    snapshot, height = None, None
    if snapshots.found and (path := local_path(snapshots.found[0].path)):
        snapshot = (path.resolve(), snapshots.sizes[snapshots.found[0].path])
        height = snapshots.found[0].height if guarantees.heights else None
    inputs = []
    for stream, files in archive.files.items():
        if stream is Stream.MISC_EVENTS:  # version 1 passed them over
            continue
        files = [file for file in files if hour_of(file.path)] or files
        needs_all = snapshot and stream is not Stream.FILLS
        first = start if start and not needs_all else Moment(height, True) if height else None
        if guarantees.heights or stream is not Stream.DIFFS:
            files = between(files, Window(first, end), archive.open)
        inputs += [(file.path, file.size) for file in files]
    limits = identifying_limits(settings.limits, always=VERSION_1_LIMITS)
    options = (request.format, start, end, request.statuses, settings.depth)
    facts = (sorted(inputs), snapshot, settings.snapshot_height, options, settings.depth_interval_s)
    return hashlib.sha256(ascii((*facts, limits)).encode()).hexdigest()[:16]


def unfinished(folder: DatasetFolder) -> tuple[str, set[str]] | None:
    """Returns the id and the files of a killed version 1 run in the folder, or None.

    Version 1 wrote its files straight into the dataset, without staging them.
    """
    try:
        begun = orjson.loads(folder.read(".work/run.json") or b"")
    except orjson.JSONDecodeError:
        return None
    is_ours = isinstance(begun, dict) and begun.keys() == {"run_id", "cut"}
    if not (is_ours and isinstance(folder, LocalFolder)):
        return None
    found = [*folder.root.glob("*/*/part-*"), *folder.root.glob(".work/**/*")]
    names = (path.relative_to(folder.root).as_posix() for path in found if path.is_file())
    return begun["run_id"], {
        name for name in names if _PARTS.fullmatch(name) or _WORK.fullmatch(name)
    }


def migrate(folder: DatasetFolder, old: Manifest, job: Job) -> tuple[Resume, list[Written]]:
    """Upgrades a version 1 dataset so that `--append` can continue it.

    Adds to the manifest what version 1 did not record. Returns the state to resume from, and the
    rewritten trade files that are to replace the old ones.
    """
    if old.closing_snapshot and not old.layout.guarantees.heights:
        raise UsageError(
            f"{folder} has format version 1, which did not record where its plain files ended; "
            "write it anew with --overwrite, and append to that"
        )
    trades = sorted((each for each in old.files if each.dataset == "trades"), key=lambda e: e.path)
    rewritten = []
    if old.output == "parquet":
        rewritten = [_with_new_decimals(folder, each, job) for each in trades]
        last = _last_parquet_trade(rewritten)
    else:
        day = [each for each in trades if each.path.split("/")[1] == trades[-1].path.split("/")[1]]
        times = [_last_tardis_time(folder.fetch(each.path, job.work)) for each in day]
        last = BlockRef(height=None, time=max(times)) if times else None
    labels = {each.stream for each in old.inputs}
    resume = Resume(streams=[each for each in Stream if each.label in labels & {*BOOK_STREAMS}])
    if old.first and old.last:
        whole = Range(first=old.first, last=old.last)
        old.streams = {each.label: whole for each in resume.streams}
        old.streams |= {"fills": Range(first=old.first, last=last)} if last else {}
        if old.quality not in (None, "exact"):
            old.inexact = [
                Inexact.model_validate({**dict(whole), "coin": None, "quality": old.quality})
            ]
        height = max((old.first.height or 0) - 1, 0)
        before_first = Cursor(height, old.first.time - 10**6, END)
        cursor = Cursor(last.height or 0, last.time, END) if last else before_first
        resume.fills = StoredCursor.of(cursor, is_read=False)
    return resume, rewritten


def _with_new_decimals(folder: DatasetFolder, file: Written, job: Job) -> Written:
    """Stages a copy of a version 1 trades file with the current number of decimals.

    One table cannot hold files with different numbers of decimals.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    from hlingest.backfill.formats.schemas import SCHEMAS
    from hlingest.backfill.formats.table_writer import open_writer

    try:
        table = pq.read_table(folder.fetch(file.path, job.work), partitioning=None)
        table = table.cast(SCHEMAS["trades"])
    except pa.ArrowException as error:
        raise UsageError(f"cannot take {folder}/{file.path} to version 2: {error}") from error
    with open_writer(staged := job.new_staged(), "trades", table.schema) as writer:
        writer.write_table(table, 1 << 14)
    return file.model_copy(update={"staged": str(staged)})


def _last_parquet_trade(files: list[Written]) -> BlockRef | None:
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    if not files:
        return None
    table = pq.read_table(files[-1].staged, columns=["time", "height"])
    return BlockRef(height=pc.max(table["height"]).as_py(), time=pc.max(table["time"]).value)


def _last_tardis_time(path: Path) -> int:
    with gzip.open(path) as file:
        *_, line = file
    return int(line.rsplit(b",", 6)[1]) * 1000
