"""Writes the `orders` and `order_events` tables straight from the compiled engine's columns.

These tables have most of a dataset's rows, so no Python object is made for each row.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hlingest.backfill.formats.schemas import NUMBER, TIME
from hlingest.backfill.formats.sinks import BlockContext
from hlingest.backfill.formats.table_writer import SORTED_ROWS, TableWriter
from hlingest.book.quality import Qualities, Quality
from hlingest.book.table import ChangeKind
from hlingest.engine.books import Update
from hlingest.native import core
from hlingest.node.events import Order

_KINDS = pa.array([None, *(kind.name.lower() for kind in ChangeKind)])
_SIDES = pa.array(["A", "B"])


class OrderColumns:
    """A buffer that gathers one table's orders in compiled columns, and writes them in batches."""

    def __init__(self, dataset: TableWriter, qualities: Qualities) -> None:
        self._dataset = dataset
        self._qualities = qualities
        self._as_gathered = deepcopy(qualities)
        self._columns = core.ChangeColumns()
        self._blocks: list[tuple[int, int, int, int]] = []  # time, local time, height, rows
        self._rows = 0

    def add(self, update: Update) -> None:
        """Buffers the changes that a block made to orders."""
        if update.lowered or not 0 < self._rows < SORTED_ROWS:
            self.flush()
            self._as_gathered = deepcopy(self._qualities)
        if count := len(update.changes):
            self._columns.add(update.changes, update.statuses)
            self._blocks.append((update.time_ns, update.local_ns, update.height, count))
            self._rows += count

    def add_book(self, context: BlockContext, orders: Sequence[Order], shown: int) -> None:
        """Buffers one row for each of a coin's resting orders.

        `shown` is the number of rows, since orders of size zero get none.
        """
        if not 0 < self._rows < SORTED_ROWS:
            self.flush()
            self._as_gathered = deepcopy(self._qualities)
            if context.follows_gap:
                self._as_gathered.lower(None, Quality.DAMAGED)
        self._columns.add_orders(orders)
        self._blocks.append((context.time_ns, context.local_ns, context.height, shown))
        self._rows += shown

    def flush(self) -> None:
        if not self._rows:
            return
        raw, rows = self._columns.take(), self._rows
        times, local_times, heights, counts = np.array(self._blocks).T
        block_of_row = np.arange(len(counts)).repeat(counts)[np.frombuffer(raw["row"][1], np.int32)]

        def of_blocks(values: NDArray[np.int64], kind: pa.DataType) -> pa.Array:
            repeated = values[block_of_row]
            return pa.array(repeated, kind, mask=repeated == 0)

        def numbers(name: str, kind: type) -> NDArray[Any]:
            return np.frombuffer(raw[name][1], kind)

        arrays = {
            "time": of_blocks(times, TIME),
            "local_time": of_blocks(local_times, TIME),
            "height": of_blocks(heights, pa.int64()),
            "kind": _KINDS.take(numbers("kind", np.uint8)),
            "side": _SIDES.take(numbers("is_bid", np.uint8)),
            "oid": pa.array(numbers("oid", np.int64)),
            "before_oid": pa.array(before := numbers("before_oid", np.int64), mask=before < 0),
            "timestamp_ms": pa.array(numbers("timestamp", np.int64)),
            "reduce_only": pa.array(numbers("reduce_only", np.bool_)),
        }
        for name in ("px", "sz", "orig_sz"):
            arrays[name] = pa.Array.from_buffers(NUMBER, rows, [None, pa.py_buffer(raw[name][1])])
        arrays |= {name: _texts(rows, ends, data) for name, (ends, data) in raw.items() if ends}
        coins = arrays["coin"].dictionary_encode()
        labels = [self._as_gathered.of(coin).label for coin in coins.dictionary.to_pylist()]
        arrays["quality"] = pa.array(labels).take(coins.indices)
        schema = self._dataset.schema
        self._dataset.write_sorted(pa.table([arrays[name] for name in schema.names], schema=schema))
        self._blocks, self._rows = [], 0


def _texts(rows: int, ends: bytes, data: bytes) -> pa.Array:
    """Builds an Arrow string array from offsets and bytes, with null for each empty string."""
    is_there = np.packbits(np.diff(np.frombuffer(ends, np.int32)) > 0, bitorder="little")
    return pa.Array.from_buffers(pa.string(), rows, [*map(pa.py_buffer, (is_there, ends, data))])
