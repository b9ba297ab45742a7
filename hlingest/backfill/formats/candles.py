"""Makes one-minute candles from the trades, rewriting a day's file whenever it gains trades."""

from collections import defaultdict
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hlingest.backfill.dataset.manifest import FILL_STREAMS, BlockRef, Manifest, Range, Written
from hlingest.backfill.formats.schemas import SCHEMAS, TIME, whole_numbers
from hlingest.backfill.formats.sinks import Finished, Staged
from hlingest.backfill.formats.table_writer import open_writer, part_path
from hlingest.backfill.job import Job
from hlingest.backfill.runner import OnProgress, Runner
from hlingest.node.times import NS_PER_S, format_time

_MINUTE_NS = 60 * NS_PER_S
_BATCH_ROWS = 1 << 20


class _DayOfTrades(NamedTuple):
    """The input for one day's candles: its trade files, and the times that may lack trades."""

    trades: list[Path]  # in order
    unknown: list[tuple[int, int]]  # between these times, trades may be missing


def with_candles(job: Job, runner: Runner, staged: Staged) -> Finished:
    """Stages new one-minute candles for each day whose trades have changed, as a run's last step.

    Returns all the files to commit, and the old candle files to delete.
    """
    before, new = staged.before, {each.path: each for each in staged.files}
    due = {_date(each) for each in staged.files if each.dataset == "trades"}
    if before and (covered := _covered(before)) and covered != _covered(staged.after):
        due.add(format_time(covered.last.time)[:10])  # its last minute may be complete now
    days: defaultdict[str, list[Path]] = defaultdict(list)
    files = {each.path: each for each in before.files} if before else {}
    for path, file in sorted((files | new).items()):
        if file.dataset == "trades" and _date(file) in due:
            days[_date(file)].append(Path(file.staged) if file.staged else staged.fetch(path))
    unknown = _unknown_times(staged.after)
    candles = runner.map(_write_day, [_DayOfTrades(paths, unknown) for paths in days.values()])
    old = [
        path for path, file in files.items() if file.dataset == "candles" and _date(file) in days
    ]
    return Finished([*staged.files, *candles], old, [])


def _date(file: Written) -> str:
    return file.path.split("/")[1].removeprefix("date=")


def _covered(manifest: Manifest) -> Range | None:
    """Returns the span of blocks for which the dataset has fills, if it has any."""
    ranges = [manifest.streams[name] for name in FILL_STREAMS if name in manifest.streams]
    return reduce(Range.__or__, ranges) if ranges else None


def _unknown_times(manifest: Manifest) -> list[tuple[int, int]]:
    """Returns the spans of block time, in ns, for which the dataset may lack trades.

    These are all time before its first fills, each gap in its fills, and all time after the last.
    The list is empty if the dataset has no fills.
    """
    if not (covered := _covered(manifest)):
        return []
    first, last = covered.first.time, covered.last.time
    gaps = [gap for gap in manifest.gaps if gap.is_in_fills]
    inside = [(gap.after_time or first, gap.before_time or last) for gap in gaps]
    return [(0, first), *inside, (last, np.iinfo(np.int64).max)]


def _write_day(job: Job, day: _DayOfTrades, on_progress: OnProgress) -> Written:
    """Stages one day's candles. A candle is `complete` if none of its trades can be missing."""
    partial_candles, firsts = [], []
    for path in day.trades:
        batches = pq.ParquetFile(path).iter_batches(
            _BATCH_ROWS, columns=["time", "height", "coin", "px", "sz"]
        )
        for trades in (pa.Table.from_batches([batch]) for batch in batches):
            times = whole_numbers(trades["time"])
            at = int(times.argmin())
            firsts.append(BlockRef(height=trades["height"][at].as_py(), time=int(times[at])))
            minutes = pa.array(times // _MINUTE_NS * _MINUTE_NS, TIME)
            prices = dict.fromkeys(("open", "high", "low", "close"), trades["px"])
            rest = {"volume": trades["sz"], "trades": np.ones(len(trades), np.int64)}
            partial_candles.append(
                _merge(pa.table({"time": minutes, "coin": trades["coin"]} | prices | rest))
            )
    candles = _merge(pa.concat_tables(partial_candles))
    starts, is_complete = whole_numbers(candles["time"]), np.ones(len(candles), bool)
    for after, before in day.unknown:
        is_complete &= (starts + _MINUTE_NS <= after) | (starts >= before)
    candles = candles.append_column("complete", pa.array(is_complete)).cast(SCHEMAS["candles"])
    with open_writer(staged := job.new_staged(), "candles", candles.schema) as writer:
        writer.write_table(candles)
    first = min(firsts, key=lambda block_ref: block_ref.rank)
    name = part_path("candles", first)
    return Written(dataset="candles", path=name, rows=len(candles), first=first, staged=str(staged))


def _merge(candles: pa.Table) -> pa.Table:
    """Combines partial candles, given in time order, into one candle for each coin and minute."""
    rules = [("row", "min"), ("row", "max"), ("high", "max"), ("low", "min")]
    groups = (
        candles.append_column("row", pa.array(np.arange(len(candles))))
        .group_by(["coin", "time"])
        .aggregate([*rules, ("volume", "sum"), ("trades", "sum")])
        .sort_by([("coin", "ascending"), ("time", "ascending")])
    )
    return pa.table(
        {
            "time": groups["time"],
            "coin": groups["coin"],
            "open": candles["open"].take(groups["row_min"]),
            "high": groups["high_max"],
            "low": groups["low_min"],
            "close": candles["close"].take(groups["row_max"]),
            "volume": groups["volume_sum"],
            "trades": groups["trades_sum"],
        }
    )
