"""Converts staged Parquet rows to order-level events by coin and hour, for the backtesters.

The backtesters' formats have no room for a quality, so a damaged book is shown as empty until a
snapshot repairs it.
"""

import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.schemas import NUMBER, whole_numbers
from hlingest.backfill.formats.sinks import Finished, Staged
from hlingest.backfill.formats.table_writer import NS_PER_HOUR
from hlingest.backfill.job import Job
from hlingest.backfill.runner import OnProgress, Runner

EventArray = NDArray[np.void]

_WIDE = np.dtype([("low", "<u8"), ("high", "<i8")])  # a scaled number, as Arrow stores it
_EVENT = np.dtype(
    [
        *[("kind", "u1"), ("is_bid", "?"), ("px", _WIDE), ("sz", _WIDE)],
        *[(name, "<i8") for name in ("time", "local_time", "height", "oid", "tid", "index")],
    ]
)
_BATCH_ROWS = 1 << 20
_READ = {"time", "local_time", "height", "coin", "quality", "kind", "side", "px", "sz"}
_READ |= {"oid", "maker_oid", "tid", "index"}


class EventKind(IntEnum):
    """The kind of an event in a backtester's output, such as a placed order or a trade.

    Within a block, `CLEAR`, `RESTING` and `WITHHOLD` sort before the other kinds.
    """

    CLEAR = 0
    RESTING = 1  # an order of the book that follows a clear
    WITHHOLD = 2  # the book is damaged, and is to be cleared
    PLACE = 3
    RESIZE = 4
    REMOVE = 5
    TRADE = 6  # with the taker's side and the maker's oid


# The tables whose rows all give the same kind of event.
_KIND_OF_TABLE = {
    "orders": EventKind.RESTING,
    "bbo": EventKind.WITHHOLD,
    "trades": EventKind.TRADE,
}


class CoinHour(NamedTuple):
    """One coin's book events and trades for one hour, which a backtester's format writes out."""

    coin: str
    hour: int  # since the epoch
    book: EventArray
    trades: EventArray
    old: dict[str, Path]  # the dataset's files that are to be written anew


class _Hour(NamedTuple):
    """The input of the task that converts one hour's staged rows to a backtester's format.

    `openings` has the blocks at which a full copy of the books was stored, and `old` has the
    dataset's existing files for the hour.
    """

    hour: int
    files: list[Written]
    openings: list[tuple[int, int]]  # time and height
    old: dict[str, Path]


Writer = Callable[[Job, CoinHour, list[str]], list[Written]]


def export(write: Writer, job: Job, runner: Runner, staged: Staged) -> Finished:
    """Converts the staged rows to a backtester's format, calling `write` for each coin and hour."""
    by_hour: defaultdict[int, list[Written]] = defaultdict(list)
    for file in staged.files:
        assert file.first
        by_hour[file.first.time // NS_PER_HOUR].append(file)
    hours = {hour: _Hour(hour, files, [], {}) for hour, files in by_hour.items()}
    for opening in staged.openings:
        if hour := hours.get(opening.time // NS_PER_HOUR):
            hour.openings.append(opening.rank)
    old_files = staged.before.files if staged.before else []
    for file in old_files:
        is_hourly = file.dataset == "hftbacktest" and file.first
        if is_hourly and file.first and (hour := hours.get(file.first.time // NS_PER_HOUR)):
            hour.old[file.path] = staged.fetch(file.path)
    done = runner.map(partial(_export_hour, write), hours.values())
    files = {file.path: file for each in done for file in each.files}
    return Finished(list(files.values()), [], [text for each in done for text in each.warnings])


def _export_hour(write: Writer, job: Job, hour: _Hour, on_progress: OnProgress) -> Finished:
    """Sorts one hour's rows into a temporary file for each coin, and then writes each coin."""
    (spool := job.new_staged()).mkdir()
    spools: dict[str, Path] = {}
    for file in hour.files:
        for coin, events in _by_coin(file):
            with spools.setdefault(coin, spool / str(len(spools))).open("ab") as out:
                events.tofile(out)
    done = Finished([], [], [])
    for coin, path in spools.items():
        events = np.fromfile(path, _EVENT)
        is_trade = events["kind"] == EventKind.TRADE
        book = _in_order(events[~is_trade], hour.openings)
        part = CoinHour(coin, hour.hour, book, events[is_trade], hour.old)
        done.files.extend(write(job, part, done.warnings))
    shutil.rmtree(spool)
    return done


def _by_coin(file: Written) -> Iterator[tuple[str, EventArray]]:
    """Yields a staged Parquet file's rows as events, in batches of one coin.

    Rows of damaged books are dropped. From the `bbo` table only the rows of damaged books are kept,
    and each becomes an event that clears the book.
    """
    source = pq.ParquetFile(file.staged)
    columns = [name for name in source.schema_arrow.names if name in _READ]
    for batch in source.iter_batches(_BATCH_ROWS, columns=columns):
        table = pa.Table.from_batches([batch])
        if "quality" in columns:
            is_damaged = pc.equal(table["quality"], "damaged")
            if file.dataset == "bbo":  # a book that a heal has emptied has no other row
                yield from (
                    (coin, np.zeros(0, _EVENT)) for coin in table["coin"].unique().to_pylist()
                )
            table = table.filter(is_damaged if file.dataset == "bbo" else pc.invert(is_damaged))
        table = table.sort_by("coin").combine_chunks()
        events, start = _events(file.dataset, table), 0
        for each in pc.value_counts(table["coin"]).to_pylist():
            yield each["values"], events[start : start + each["counts"]]
            start += each["counts"]


def _events(dataset: str, table: pa.Table) -> EventArray:
    """Converts rows of the named table to an array of order-level events."""
    events = np.zeros(len(table), _EVENT)
    if not len(table):
        return events
    for column in table.column_names:
        values = table[column]
        if column in ("px", "sz"):
            numbers = values.cast(NUMBER, safe=False).chunk(0)
            events[column] = np.frombuffer(numbers.buffers()[1], _WIDE, len(table))
        elif column == "side":
            events["is_bid"] = pc.equal(values, "B")
        elif column == "kind":
            names = pa.array([kind.name.lower() for kind in EventKind])
            events["kind"] = pc.index_in(values, names)
        elif column not in ("coin", "quality"):
            events[column.removeprefix("maker_")] = whole_numbers(values)
    if kind := _KIND_OF_TABLE.get(dataset):
        events["kind"] = kind
    return events


def _in_order(events: EventArray, openings: list[tuple[int, int]]) -> EventArray:
    """Sorts a coin's book events by block, and inserts a `CLEAR` before each full copy of the book.

    `openings` has the time and height of each copy. A `WITHHOLD` event, which hides a damaged book,
    becomes a `CLEAR` too. Of consecutive `CLEAR` events only the first is kept.
    """
    clears = np.zeros(len(openings), _EVENT)
    clears["time"], clears["height"] = np.array(openings, np.int64).reshape(-1, 2).T
    events = np.concatenate([clears, events])
    phases = np.minimum(events["kind"], EventKind.PLACE)
    events = events[np.lexsort((phases, events["height"], events["time"]))]
    is_clear = np.isin(events["kind"], (EventKind.CLEAR, EventKind.WITHHOLD))
    events["kind"][is_clear] = EventKind.CLEAR
    return np.delete(events, is_clear & np.append(False, is_clear[:-1]))
