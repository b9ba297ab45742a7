"""Writes the rows of one table as Parquet files."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from hlingest.backfill.dataset.manifest import VERSION, BlockRef, Written
from hlingest.backfill.formats.schemas import FILL_NUMBER, NUMBER, SCHEMAS, whole_numbers
from hlingest.backfill.job import Job
from hlingest.files import sync
from hlingest.node.times import NS_PER_DAY, NS_PER_MS, NS_PER_S, format_time

TableRow = tuple[Any, ...]

SORTED_ROWS = 1 << 17  # sorted by coin together, so that a filter can skip most row groups
NS_PER_HOUR = 3600 * NS_PER_S
_SEQ_PER_HEIGHT = 10**7
_GROUP_ROWS = 1 << 14
_LISTED_ROWS = 1 << 13
_WITH_DICTIONARY = {
    *("time", "local_time", "height", "coin", "quality", "kind", "side", "tif", "order_type"),
    *("user", "cause", "status", "dir", "fee_token", "builder", "taker_user", "maker_user"),
}
_RISING = {"seq", "oid", "timestamp_ms"}


def file_period_ns(job: Job) -> int:
    """Returns the period of block time, a day or an hour, at which new Parquet files are started.

    The period is an hour when the files are only the input for another format, since those formats
    are made by the hour.
    """
    return NS_PER_DAY if job.request.format == "parquet" else NS_PER_HOUR


class TableWriter:
    """A writer that buffers a table's rows, sorts each batch by coin, and stages Parquet files."""

    def __init__(
        self, job: Job, name: str, shard: int = 0, next_seq: dict[str, int] | None = None
    ) -> None:
        """Creates a writer for the table `name`.

        With `next_seq`, a dict of each coin's next row number, the rows get a last column, `seq`,
        that gives the order of each coin's rows.
        """
        self.schema = SCHEMAS[name]
        self.has_cut_digits = False
        self._job, self._name, self._shard, self._next_seq = job, name, shard, next_seq
        self._rows: list[TableRow] = []
        self._tables: list[pa.Table] = []
        self._writer: pq.ParquetWriter | None = None
        self._written: list[Written] = []
        # Arrow encodes and compresses without the interpreter's lock, so the books go on meanwhile.
        self._encoder = ThreadPoolExecutor(1, "parquet")
        self._encoding: Future[None] | None = None

    def add_rows(self, rows: Sequence[TableRow]) -> None:
        """Buffers rows for writing. The books' prices and sizes are given as scaled integers.

        All of a block's rows for one coin must come in the same call.
        """
        self._rows += rows
        if len(self._rows) >= _LISTED_ROWS:
            self._convert_rows()

    def write_sorted(self, table: pa.Table) -> None:
        """Appends rows that are already sorted by coin to the current file, in the background."""
        if self._next_seq is not None:
            table = table.append_column("seq", pa.array(_sequence(table, self._next_seq)))
        if self._writer is None:
            first = BlockRef(
                height=pc.min(table["height"]).as_py(), time=pc.min(table["time"]).value
            )
            staged = self._job.new_staged()
            self._writer = open_writer(staged, self._name, table.schema)
            path = part_path(self._name, first, self._shard)
            self._written.append(
                Written(dataset=self._name, path=path, rows=0, first=first, staged=str(staged))
            )
        self._wait_for_encoder()
        self._encoding = self._encoder.submit(self._writer.write_table, table, _GROUP_ROWS)
        self._written[-1].rows += len(table)

    def cut(self) -> None:
        """Writes the buffered rows and closes the current file. Later rows start a new file."""
        self._convert_rows()
        self._flush()
        self._wait_for_encoder()
        if self._writer:
            self._writer.close()
            sync(Path(self._writer.where))
            self._writer = None

    def close(self) -> list[Written]:
        self.cut()
        self._encoder.shutdown()
        return self._written

    def _wait_for_encoder(self) -> None:
        """Waits until the background thread has written its rows, and raises any error it met."""
        encoding, self._encoding = self._encoding, None
        if encoding:
            encoding.result()

    def _convert_rows(self) -> None:
        if self._rows:
            columns, self._rows = zip(*self._rows, strict=True), []
            arrays = list(map(self._to_array, columns, self.schema.types))
            self._tables.append(pa.table(arrays, schema=self.schema))
            if sum(map(len, self._tables)) >= SORTED_ROWS:
                self._flush()

    def _flush(self) -> None:
        if self._tables:
            table, self._tables = pa.concat_tables(self._tables), []
            self.write_sorted(table.sort_by("coin"))  # the sort is stable

    def _to_array(self, values: Sequence[Any], kind: pa.DataType) -> pa.Array:
        if kind == FILL_NUMBER:
            try:
                return pa.array(values, pa.string()).cast(kind)
            except pa.ArrowInvalid:
                self.has_cut_digits = True
                return pa.array(values, pa.string()).cast(kind, safe=False)
        if kind != NUMBER:
            return pa.array(values, kind)
        try:
            unscaled = pa.array(values, pa.int64()).cast(pa.decimal128(38, 0))
        except OverflowError:
            unscaled = pa.array(values, pa.decimal128(38, 0))
        return unscaled.view(NUMBER)


def part_path(dataset: str, first: BlockRef, shard: int = 0) -> str:
    """Returns the path in the dataset for a table's Parquet file that begins at block `first`.

    Paths sort in the order of their first blocks, whichever run wrote them.
    """
    time = format_time(first.time)
    digits = time[:23].translate(str.maketrans("", "", "-:."))
    return f"{dataset}/date={time[:10]}/part-{digits}-{first.height or 0:012d}-{shard:03d}.parquet"


def open_writer(path: Path, dataset: str, schema: pa.Schema) -> pq.ParquetWriter:
    return pq.ParquetWriter(
        path,
        schema.with_metadata({"hlingest_dataset": dataset, "hlingest_version": str(VERSION)}),
        compression="zstd",
        compression_level=1,
        use_dictionary=[name for name in schema.names if name in _WITH_DICTIONARY],
        column_encoding={name: "DELTA_BINARY_PACKED" for name in schema.names if name in _RISING},
        write_statistics=["coin", "time", "height"],
    )


def _sequence(table: pa.Table, next_seq: dict[str, int]) -> NDArray[np.int64]:
    """Returns the `seq` column, which numbers each coin's rows in rising order.

    The numbers derive from the block's height or time, so that tasks and runs agree on them without
    communicating. For rows without heights, this also advances each coin's number in `next_seq`.
    """
    coins, places = table["coin"], np.arange(len(table))
    is_first = np.append(True, np.asarray(pc.not_equal(coins[1:], coins[:-1]), bool))
    if not table["height"].null_count:
        heights = whole_numbers(table["height"])
        is_first[1:] |= heights[1:] != heights[:-1]
        return np.asarray(
            heights * _SEQ_PER_HEIGHT + places - np.maximum.accumulate(places * is_first)
        )
    # Without heights, several blocks can have one time.
    lowest, runs = whole_numbers(table["time"]) // NS_PER_MS * NS_PER_MS - places, []
    starts = np.flatnonzero(is_first)
    for start, end in zip(starts, [*starts[1:], len(table)], strict=True):
        coin = coins[start].as_py()
        floor = np.maximum(lowest[start:end], next_seq.get(coin, 0) - start)
        runs.append(np.maximum.accumulate(floor) + places[start:end])
        next_seq[coin] = int(runs[-1][-1]) + 1
    return np.concatenate(runs)
