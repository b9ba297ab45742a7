"""Rebuilds a coin's book at a height or time, from the last stored copy and the events since."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hlingest.backfill.dataset.manifest import BlockRef, GapRecord, Manifest, Opening
from hlingest.backfill.formats.schemas import NUMBER, whole_numbers
from hlingest.backfill.query.reader import DatasetReader, is_after
from hlingest.book.quality import QUALITY_BY_LABEL, Quality
from hlingest.book.table import Level
from hlingest.engine.state import FrozenMarket
from hlingest.errors import UsageError
from hlingest.node.events import Order
from hlingest.node.times import NS_PER_MS
from hlingest.offline.moments import Moment

_TERMS = [
    *("oid", "side", "px", "sz", "orig_sz", "user", "cloid", "tif", "order_type", "reduce_only"),
]
_TRIGGER = ["trigger_px", "trigger_condition", "is_position_tpsl"]
_LAST_PLACE = math.inf


@dataclass
class StoredBook:
    """One coin's resting orders and stops at a height or block time, as rebuilt from a dataset."""

    coin: str
    height: int | None
    time_ns: int  # of the last block that is known to lie before the moment
    quality: Quality
    stops_unknown: bool
    resting: pa.Table  # in no order
    stops: pa.Table
    placings: pa.Table  # the rows that placed the resting orders, and those they went ahead of

    def levels(self, side: str, depth: int) -> list[Level]:
        """Returns the best `depth` price levels of the bids ("B") or the asks ("A")."""
        sums = self.resting.filter(pc.equal(self.resting["side"], side)).group_by("px")
        levels = sums.aggregate([("sz", "sum"), ("oid", "count")])
        best = levels.sort_by([("px", "descending" if side == "B" else "ascending")])[:depth]
        return [(row["px"], row["sz_sum"], row["oid_count"]) for row in _scaled_rows(best)]

    def freeze(self) -> FrozenMarket:
        """Returns the book in the engine's form, with its orders in price and queue order."""
        places = _queue_places(self.placings)
        orders = sorted(
            (self._order(row) for row in _scaled_rows(self.resting)),
            key=lambda o: (not o.is_bid, -o.px if o.is_bid else o.px, places[o.oid]),
        )
        stops = [self._order(row) for row in _scaled_rows(self.stops)]
        stops.sort(key=lambda stop: (stop.trigger_px, stop.oid))
        return FrozenMarket(self.quality, orders, len(orders), stops, self.stops_unknown)

    def _order(self, row: dict[str, Any]) -> Order:
        order_type = row["order_type"] or ""
        has_fired = order_type.startswith(("Stop", "Take Profit", "Trailing"))
        return Order(
            *(self.coin, row["oid"], row["user"] or "", row["side"] == "B"),
            *(row["px"], row["sz"] or 0, row["orig_sz"] or 0, row["timestamp_ms"]),
            *(row["cloid"], row["tif"], order_type, row["reduce_only"]),
            is_position_tpsl=row.get("is_position_tpsl", False),
            is_trigger="trigger_px" in row,
            trigger_px=row.get("trigger_px") or 0,
            trigger_condition=row.get("trigger_condition", "Triggered" if has_fired else "N/A"),
        )


def book_at(reader: DatasetReader, coin: str, at: Moment) -> StoredBook:
    """Rebuilds a coin's book at a height or time. Raises `UsageError` if the dataset lacks it."""
    opening = _opening(reader, at)
    whole = Moment(opening.height, True) if opening.height else Moment(opening.time, False)
    orders, stops = (reader.rows(name, coin, opening, whole) for name in ("orders", "stops"))
    events, stop_events = (
        reader.rows(name, coin, opening, at) for name in ("order_events", "stop_events")
    )
    only = reader.manifest.options.coins
    if (only and coin not in only) or not any(map(len, (orders, stops, events, stop_events))):
        _require_coin(reader, coin)
    changes = _as_changes(orders, events, [*_TERMS, "before_oid"], "place")
    resting, placings = _survivors(changes, "place")
    stops, _ = _survivors(_as_changes(stops, stop_events, _TERMS + _TRIGGER, "add"), "add")
    last = _last_block(reader, opening, at, events)
    height = at.value if at.is_height else last.height
    quality = quality_at(reader.manifest, coin, opening, at)
    return StoredBook(
        coin, height, last.time, quality, opening.stops_unknown, resting, stops, placings
    )


def quality_at(manifest: Manifest, coin: str, opening: Opening, at: Moment) -> Quality:
    """Returns the quality of a coin's book at a height or block time, according to the manifest.

    `opening` is the stored copy of the books from which the book is rebuilt.
    """
    spans = [
        QUALITY_BY_LABEL[span.quality]
        for span in manifest.inexact
        if span.coin in (None, coin)
        and not is_after(span.first, at)
        and span.last.rank >= opening.rank
    ]
    # Plain books never heal, and earlier releases left them out of `inexact` after a missing hour.
    lies_in = _holds if manifest.layout.guarantees.heights else _precedes
    is_lost = any(gap.is_in_books and lies_in(gap, at) for gap in manifest.gaps)
    is_stored = at.is_height and at.value == opening.after_height
    return Quality.DAMAGED if is_lost and not is_stored else max(spans, default=Quality.EXACT)


def _holds(gap: GapRecord, at: Moment) -> bool:
    """Returns whether a height or block time lies inside the gap."""
    if at.is_height:
        return (gap.first_height or 0) <= at.value <= (gap.last_height or 0)
    return bool(gap.after_time) and (gap.after_time or 0) < at.value < (gap.before_time or math.inf)


def _precedes(gap: GapRecord, at: Moment) -> bool:
    """Returns whether the gap begins before `at`, which must be a block time and not a height."""
    return (gap.after_time or math.inf) < at.value


def _opening(reader: DatasetReader, at: Moment) -> Opening:
    """Returns the latest stored copy of the books from which those at `at` can be rebuilt.

    Raises `UsageError` if the height or time `at` is outside the dataset, or before every copy.
    """

    def is_usable(opening: Opening) -> bool:
        return not is_after(opening, at) or (
            at.is_height and at.value >= (opening.after_height or math.inf)
        )

    manifest, span = reader.manifest, reader.range
    if at.of(span.last.height or 0, span.last.time) < at.value:
        raise UsageError(f"--at is after the books of {reader.folder}, which end at {span.last}")
    if usable := list(filter(is_usable, manifest.openings)):
        return usable[-1]
    if is_after(span.first, at):
        raise UsageError(
            f"--at is before the books of {reader.folder}, which begin at {span.first}"
        )
    later = f"Books can be had from {manifest.openings[0]} on. " if manifest.openings else ""
    raise UsageError(
        f"that part of {reader.folder} has format version 1, which stored the changes but not "
        f"the orders that rested at the start. {later}Write it anew with --overwrite, or use "
        "`hlingest replay --until --dump` on the node's files"
    )


def _require_coin(reader: DatasetReader, coin: str) -> None:
    """Raises `UsageError` if the dataset has no book for the coin at any time.

    An empty book may come from a mistyped name, which should not pass silently.
    """
    tops = reader.tables(reader.files("bbo", None, None), coin, ["coin"], None)
    if not any(map(len, tops)):
        raise reader.unknown_coin(coin)


def _as_changes(stored: pa.Table, events: pa.Table, columns: list[str], begins: str) -> pa.Table:
    """Returns `events`, preceded by one adding event for each order in `stored`.

    `stored` is the dataset's copy of the orders as they stood before those events. `begins` is the
    `kind` of an adding event: "place" for resting orders, or "add" for stops.
    """
    stored = stored.append_column("kind", pa.repeat(begins, len(stored)))
    stored = stored.append_column("before_oid", pa.nulls(len(stored), pa.int64()))
    events = events.append_column(
        "timestamp_ms", pa.array(whole_numbers(events["time"]) // NS_PER_MS)
    )
    names = [*columns, "kind", "timestamp_ms"]
    return pa.concat_tables([stored.select(names), events.select(names)])


def _survivors(changes: pa.Table, begins: str) -> tuple[pa.Table, pa.Table]:
    """Returns two tables: the orders left after all `changes`, and the rows that added them.

    `begins` is the `kind` of a row that adds an order. The second table also has the adding row of
    any order that another was queued ahead of, even if it is gone, since queue order depends on it.
    """
    rows = changes.append_column("row", pa.array(np.arange(len(changes))))
    last = changes.take(
        rows.select(["oid", "row"]).group_by("oid").aggregate([("row", "max")])["row_max"]
    )
    last = last.filter(pc.not_equal(last["kind"], "remove")).sort_by("oid")
    matters = pc.is_in(changes["oid"], last["oid"].combine_chunks())
    if "before_oid" in changes.column_names:
        matters = pc.or_(matters, pc.is_in(changes["oid"], pc.unique(changes["before_oid"])))
    placings = changes.filter(pc.and_(matters, pc.equal(changes["kind"], begins)))
    newest_first = placings[::-1]
    placed = newest_first["timestamp_ms"].take(
        pc.index_in(last["oid"], newest_first["oid"].combine_chunks())
    )
    return last.drop_columns("timestamp_ms").append_column("timestamp_ms", placed), placings


def _queue_places(placings: pa.Table) -> dict[int, tuple[float, ...]]:
    """Returns a key for each oid that sorts the orders of a price level into queue order.

    An order with a `before_oid` goes directly ahead of the order with that oid, and so behind any
    earlier orders that had the same `before_oid`.
    """
    places: dict[int, tuple[float, ...]] = {}
    pairs = zip(placings["oid"].to_pylist(), placings["before_oid"].to_pylist(), strict=True)
    for index, (oid, before_oid) in enumerate(pairs):
        places[oid] = (*places.get(before_oid, ())[:-1], index, _LAST_PLACE)
    return places


def _last_block(reader: DatasetReader, opening: Opening, at: Moment, events: pa.Table) -> BlockRef:
    """Returns the last block, up to the height or time `at`, that the dataset shows to exist.

    A block without rows cannot be seen, so this also reads all coins' `bbo` rows, which nearly
    every block has.
    """
    tops = reader.tables(reader.files("bbo", opening, at), None, ["time", "height"], at)
    last_blocks = [
        BlockRef(height=pc.max(table["height"]).as_py(), time=pc.max(table["time"]).value)
        for table in (events, *tops)
        if len(table)
    ]
    stored = (
        BlockRef(height=opening.after_height, time=opening.after_time or 0)
        if is_after(opening, at)
        else opening
    )
    return max([stored, *last_blocks], key=lambda block_ref: block_ref.rank)


def _scaled_rows(table: pa.Table) -> Iterator[dict[str, Any]]:
    """Yields a table's rows as dicts, with prices and sizes as scaled integers."""
    columns = [_scaled_values(column) for column in table.columns]
    return (dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True))


def _scaled_values(column: pa.ChunkedArray) -> list[Any]:
    if column.type != NUMBER:
        return list(column.to_pylist())
    unscaled = column.combine_chunks().view(pa.decimal128(38, 0))
    return [value and int(value) for value in unscaled.to_pylist()]
