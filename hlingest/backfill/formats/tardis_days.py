"""Joins the tasks' partial Tardis files into daily files, keeping the rows of earlier runs.

A file is one gzip member (a single compressed stream), since some readers, NautilusTrader among
them, stop after the first member.
"""

import gzip
import shutil
import zlib
from collections import Counter, defaultdict
from io import BufferedIOBase
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.sinks import Finished, Staged
from hlingest.backfill.job import Job
from hlingest.backfill.runner import OnProgress, Runner
from hlingest.errors import InputError, UsageError, cause_of
from hlingest.tail.compression import CorruptFileError, read_chunks, zstd

_COLUMNS = "exchange,symbol,timestamp,local_timestamp,{},side,price,amount"
_HEADERS = {"incremental_book_L2": _COLUMNS.format("is_snapshot"), "trades": _COLUMNS.format("id")}
_FIELDS_AFTER_LOCAL_TIME = 4
_FILES_A_TASK = 32
_HEAD_BYTES = _TAIL_BYTES = 4096
_EARLY_RELEASES = "0.1.0"  # the first of which wrote the header as a gzip member of its own


class _DayFile(NamedTuple):
    """The inputs for one coin's Tardis file of one day: any existing file, and new rows."""

    file: Written  # as it is so far; without rows if it is new
    old: Path | None
    parts: list[Written]
    least_local_us: int  # the highest local time in the coin's earlier files; no row may be lower


def join_parts(runner: Runner, staged: Staged) -> Finished:
    """Joins the tasks' partial Tardis files into staged daily files, after any existing rows.

    Also rewrites files in which an early release compressed the CSV header separately, since some
    readers stop after that header.
    """
    old = {each.path: each for each in staged.before.files} if staged.before else {}
    parts: defaultdict[str, list[Written]] = defaultdict(list)
    for part in staged.files:
        parts[part.path].append(part)
    may_be_split = bool(staged.before and staged.before.hlingest == _EARLY_RELEASES)
    days, last_local_us = [], Counter[tuple[str, str]]()
    for path in sorted(old.keys() | parts.keys()):
        dataset, _, coin_file = path.split("/")
        least_us, own = last_local_us[dataset, coin_file], parts.get(path, [])
        if own or (may_be_split and _has_header_apart(staged, path)):
            file = old.get(path) or own[0].model_copy(update={"rows": 0, "last_local_us": None})
            days.append(_DayFile(file, staged.fetch(path) if path in old else None, own, least_us))
        known = [each.last_local_us or 0 for each in (old.get(path), *own) if each]
        last_local_us[dataset, coin_file] = max(least_us, *known)
    tasks = [days[at : at + _FILES_A_TASK] for at in range(0, len(days), _FILES_A_TASK)]
    return Finished(list(chain(*runner.map(_write_all, tasks))), [], [])


def _has_header_apart(staged: Staged, path: str) -> bool:
    """Returns whether an existing gzip file has its CSV header compressed separately from its rows.

    Returns False if the file has gone or is not valid gzip.
    """
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    try:
        with staged.fetch(path).open("rb") as file:
            inflater.decompress(file.read(_HEAD_BYTES))
    except (UsageError, zlib.error):  # the user has moved or changed it
        return False
    return bool(inflater.unused_data)


def _write_all(job: Job, days: list[_DayFile], on_progress: OnProgress) -> list[Written]:
    return [_write(each, job.new_staged()) for each in days]


def _write(day: _DayFile, staged: Path) -> Written:
    least_us = max(day.least_local_us, day.file.last_local_us or 0)
    with staged.open("wb") as raw, gzip.GzipFile("", "wb", 3, raw, mtime=0) as out:
        if day.old:
            least_us = max(least_us, _copy_old(day.file, day.old, out))
        else:
            out.write(f"{_HEADERS[day.file.dataset]}\n".encode())
        for part in day.parts:
            _copy_part(part, least_us, out)
            least_us = max(least_us, part.last_local_us or 0)
    rows = day.file.rows + sum(part.rows for part in day.parts)
    return day.file.model_copy(
        update={"rows": rows, "staged": str(staged), "last_local_us": least_us}
    )


def _copy_old(file: Written, path: Path, out: BufferedIOBase) -> int:
    """Copies an existing daily file's text to `out`, and returns its last `local_timestamp`."""
    tail = b""
    try:
        with path.open("rb") as old:
            for chunk in read_chunks(old):
                out.write(chunk)
                tail = (tail + chunk[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        return int(_around_local_time(tail.splitlines()[-1])[1])
    except (CorruptFileError, ValueError, IndexError) as error:
        raise InputError(f"cannot add to {file.path}: {cause_of(error)}") from error


def _copy_part(part: Written, least_us: int, out: BufferedIOBase) -> None:
    """Copies a task's CSV rows to `out`, raising any lower `local_timestamp` to `least_us`.

    That column never decreases within a task's file, so only the first rows can be below
    `least_us`.
    """
    with zstd.open(str(part.staged), "rb") as rows:
        while row := rows.readline():
            before, local_us, *after = _around_local_time(row)
            if int(local_us) >= least_us:
                out.write(row)
                break
            out.write(b",".join([before, b"%d" % least_us, *after]))
        shutil.copyfileobj(rows, out)


def _around_local_time(row: bytes) -> list[bytes]:
    """Splits a CSV row into the text before `local_timestamp`, that field, and the later fields."""
    # From the right, since a quoted symbol can hold a comma.
    return row.rsplit(b",", _FIELDS_AFTER_LOCAL_TIME + 1)
