"""Writes a dataset's rows as Parquet files, one for each date."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hlingest.backfill.job import VERSION, Job
from hlingest.backfill.outcome import Written
from hlingest.files import publish, unfinished_path
from hlingest.node.numbers import DECIMALS
from hlingest.node.times import NS_PER_DAY, spell_date

TIME = pa.timestamp("ns", "UTC")
NUMBER = pa.decimal128(38, DECIMALS)
FILL_NUMBER = pa.decimal128(38, 18)

SORTED_ROWS = 1 << 17  # sorted by coin together, so that a filter can skip most row groups
_GROUP_ROWS = 1 << 14
_LISTED_ROWS = 1 << 13
_NO_DICTIONARY = {"cloid", "hash", "oid", "before_oid", "seq", "tid", "px", "sz", "orig_sz"}


class Dataset:
    def __init__(
        self,
        job: Job,
        dataset: str,
        name: str,
        schema: pa.Schema,
        rows_by_coin: dict[str, int] | None,
    ) -> None:
        """With `rows_by_coin`, the rows get a last column, `seq`, that counts each coin's."""
        self.schema = schema
        self._job = job
        self._dataset = dataset
        self._name = name
        self._rows_by_coin = rows_by_coin
        self._rows: list[tuple[Any, ...]] = []
        self._tables: list[pa.Table] = []
        self._day = -1
        self._writers: dict[int, pq.ParquetWriter] = {}
        self._counts: dict[int, int] = {}

    def add_rows(self, time_ns: int, rows: Sequence[tuple[Any, ...]]) -> None:
        """Of one block. Book numbers are scaled integers."""
        self._turn_to(time_ns)
        self._rows += rows
        if len(self._rows) >= _LISTED_ROWS:
            self._convert_rows()

    def write_sorted(self, day: int, table: pa.Table) -> None:
        if self._rows_by_coin is not None:
            table = table.append_column("seq", _count_on(table["coin"], self._rows_by_coin))
        if day not in self._writers:
            self._writers[day] = self._open(day, table.schema)
        self._writers[day].write_table(table, _GROUP_ROWS)
        self._counts[day] = self._counts.get(day, 0) + len(table)

    def close(self) -> list[Written]:
        self._turn_to(-NS_PER_DAY)
        written = []
        for day, writer in self._writers.items():
            writer.close()
            path = f"{self._dataset}/date={spell_date(day)}/part-{self._name}.parquet"
            (self._job.request.out / path).parent.mkdir(parents=True, exist_ok=True)
            publish(Path(writer.where), self._job.request.out / path)
            written.append(Written(dataset=self._dataset, path=path, rows=self._counts[day]))
        return written

    def _turn_to(self, time_ns: int) -> None:
        if time_ns // NS_PER_DAY != self._day:
            self._convert_rows()
            self._flush()
            self._day = time_ns // NS_PER_DAY

    def _convert_rows(self) -> None:
        if self._rows:
            columns, self._rows = zip(*self._rows, strict=True), []
            arrays = [
                to_array(values, kind)
                for values, kind in zip(columns, self.schema.types, strict=True)
            ]
            self._tables.append(pa.table(arrays, schema=self.schema))
            if sum(map(len, self._tables)) >= SORTED_ROWS:
                self._flush()

    def _flush(self) -> None:
        if self._tables:
            table, self._tables = pa.concat_tables(self._tables), []
            self.write_sorted(self._day, table.sort_by("coin"))  # the sort is stable

    def _open(self, day: int, schema: pa.Schema) -> pq.ParquetWriter:
        path = unfinished_path(self._job.work / f"{self._dataset}-{day}-{self._name}")
        return pq.ParquetWriter(
            path,
            schema.with_metadata(
                {"hlingest_dataset": self._dataset, "hlingest_version": str(VERSION)}
            ),
            compression="zstd",
            compression_level=1,
            use_dictionary=[name for name in schema.names if name not in _NO_DICTIONARY],
            write_statistics=["coin", "time", "height"],
        )


def to_array(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    if kind == FILL_NUMBER:
        return pc.cast(
            pa.array(values, pa.string()), options=pc.CastOptions(kind, allow_decimal_truncate=True)
        )
    if kind != NUMBER:
        return pa.array(values, kind)
    try:
        unscaled = pa.array(values, pa.int64()).cast(pa.decimal128(38, 0))
    except OverflowError:
        unscaled = pa.array(values, pa.decimal128(38, 0))
    return unscaled.view(NUMBER)


def _count_on(sorted_coins: pa.ChunkedArray, rows_by_coin: dict[str, int]) -> pa.Array:
    runs = []
    for each in pc.value_counts(sorted_coins).to_pylist():
        start = rows_by_coin.get(each["values"], 0)
        rows_by_coin[each["values"]] = start + each["counts"]
        runs.append(np.arange(start, start + each["counts"]))
    return pa.array(np.concatenate(runs), pa.int64())
