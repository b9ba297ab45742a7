"""Writes `--format hftbacktest`: level-3 events in one NumPy file for each coin and hour."""

import zipfile
import zlib
from collections import defaultdict, deque
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hlingest.backfill.dataset.manifest import BlockRef, Written
from hlingest.backfill.formats.book_rows import ParquetBooks
from hlingest.backfill.formats.fill_rows import ParquetFills
from hlingest.backfill.formats.names import file_stem
from hlingest.backfill.formats.order_level import CoinHour, EventArray, EventKind, export
from hlingest.backfill.formats.table_writer import NS_PER_HOUR
from hlingest.backfill.job import Job
from hlingest.errors import InputError, cause_of
from hlingest.node.numbers import SCALE
from hlingest.node.times import NS_PER_MS, format_time

_FIELDS = "ev:u8 exch_ts:i8 local_ts:i8 px:f8 qty:f8 order_id:u8 ival:i8 fval:f8"
_EVENT = np.dtype([tuple(each.split(":")) for each in _FIELDS.split()], align=True)

_TRADE, _CLEAR, _ADD, _CANCEL, _MODIFY, _FILL = 2, 3, 10, 11, 12, 13
_TYPE_BITS = 0xFF
_BOTH_CLOCKS, _BUY, _SELL = 3 << 30, 1 << 29, 1 << 28
_TYPES = {
    EventKind.CLEAR: _CLEAR,
    EventKind.RESTING: _ADD,
    EventKind.WITHHOLD: _CLEAR,
    EventKind.PLACE: _ADD,
    EventKind.RESIZE: _MODIFY,
    EventKind.REMOVE: _CANCEL,
    EventKind.TRADE: _TRADE,
}


def write_events(job: Job, part: CoinHour, warnings: list[str]) -> list[Written]:
    """Stages the file for one coin and hour, including any events that the dataset already has."""
    start = format_time(part.hour * NS_PER_HOUR)
    path = f"hftbacktest/{start[:10]}/{file_stem(part.coin)}-{start[11:13]}.npz"
    book, trades = _converted(part.book), _converted(part.trades)
    if path in part.old:  # its books and its trades may have ended at different blocks
        try:
            old = np.load(part.old[path])["data"]
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"cannot add to {path}: {cause_of(error)}") from error
        types = old["ev"] & _TYPE_BITS
        book = np.concatenate([old[(types != _TRADE) & (types != _FILL)], book])
        trades = np.concatenate([old[types == _TRADE], trades])
    events = _with_trades(book, trades)
    if not len(events):
        return []
    events["exch_ts"] = np.maximum.accumulate(events["exch_ts"])
    events["local_ts"] = np.maximum.accumulate(np.maximum(events["local_ts"], events["exch_ts"]))
    staged = job.new_staged()
    with (
        zipfile.ZipFile(staged, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("data.npy", "w", force_zip64=True) as file,
    ):
        np.save(file, events)
    first = BlockRef(height=int(events["ival"][0]) or None, time=int(events["exch_ts"][0]))
    facts = {"rows": len(events), "coin": part.coin, "first": first, "staged": str(staged)}
    return [Written.model_validate({"dataset": "hftbacktest", "path": path} | facts)]


def _converted(events: EventArray) -> EventArray:
    """Converts our order-level events to hftbacktest's record layout."""
    out = np.zeros(len(events), _EVENT)
    types = np.array([_TYPES[kind] for kind in EventKind])[events["kind"]]
    sides = np.where(events["is_bid"], _BUY, _SELL) * (types != _CLEAR)
    out["ev"] = types | sides | _BOTH_CLOCKS
    out["exch_ts"], out["local_ts"] = events["time"], events["local_time"]
    out["px"], out["qty"] = _floats(events["px"]), _floats(events["sz"])
    out["order_id"], out["ival"] = events["oid"], events["height"]
    return out


def _floats(numbers: EventArray) -> NDArray[np.float64]:
    return np.asarray((numbers["high"] * 2.0**64 + numbers["low"]) / SCALE)


def _with_trades(book: EventArray, trades: EventArray) -> EventArray:
    """Inserts each trade among the book's events, just before the change to its maker's order.

    A fill event for that order goes with the trade, since hftbacktest advances a simulated order in
    the queue on fills. If the maker's order has no such change the fill is left out, since
    hftbacktest treats a fill of an order that is not resting as an error.
    """
    changes: defaultdict[tuple[int, int], deque[int]] = defaultdict(deque)
    is_change = np.isin(book["ev"] & _TYPE_BITS, (_CANCEL, _MODIFY))
    for at in np.flatnonzero(is_change & np.isin(book["order_id"], trades["order_id"])):
        changes[book["exch_ts"][at] // NS_PER_MS, book["order_id"][at]].append(int(at))
    places = np.searchsorted(book["exch_ts"], trades["exch_ts"])
    has_maker = np.zeros(len(trades), bool)
    for index, key in enumerate(
        zip(trades["exch_ts"] // NS_PER_MS, trades["order_id"], strict=True)
    ):
        if changes.get(key):
            places[index], has_maker[index] = changes[key].popleft(), True
    fills = trades[has_maker]
    fills["ev"] ^= (_TRADE ^ _FILL) | _BUY | _SELL
    where = np.concatenate([places, places[has_maker]])
    order = np.argsort(where, kind="stable")
    return np.insert(book, where[order], np.concatenate([trades, fills])[order])


# The tasks write Parquet rows, which are converted at the end.
book_sink, fill_sink, finish = ParquetBooks, ParquetFills, partial(export, write_events)
