"""Reads a Parquet dataset's rows by table, coin and range of blocks."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hlingest.backfill.dataset.commit import JOURNAL
from hlingest.backfill.dataset.folder import open_folder
from hlingest.backfill.dataset.manifest import BOOK_STREAMS, MANIFEST, BlockRef, Range, Written
from hlingest.backfill.formats.schemas import SCHEMAS, TIME
from hlingest.errors import InputError, UsageError, cause_of, printable
from hlingest.offline.moments import Extent, Moment, parse_moment

_LAST_NS = (1 << 63) - 1


class DatasetReader:
    """A reader of a finished Parquet dataset that has books.

    Remote files are downloaded into the folder `spool`.
    """

    def __init__(self, location: str, spool: Path) -> None:
        self.folder, self._spool = open_folder(location), spool
        if not (manifest := self.folder.manifest()):
            raise UsageError(f"{self.folder} is no dataset: it has no {MANIFEST}")
        if self.folder.read(JOURNAL) is not None:
            raise UsageError(f"a backfill is changing {self.folder}, or was killed; run it again")
        if manifest.output != "parquet":
            raise UsageError(f"{self.folder} has --format {manifest.output}; this needs parquet")
        if not (manifest.closing_snapshot and manifest.first and manifest.last):
            raise UsageError(f"{self.folder} has no rows of books")
        self.manifest = manifest
        ranges = [manifest.streams[name] for name in BOOK_STREAMS if name in manifest.streams]
        self.range = (
            ranges[0] | ranges[-1] if ranges else Range(first=manifest.first, last=manifest.last)
        )

    def moment(self, text: str, flag: str, *, is_end: bool) -> Moment:
        """Parses the value of a flag such as `--at` into a height or time of this dataset."""
        first, last = self.range.first, self.range.last
        extent = Extent((first.height or 0, last.height or 0), (first.time, last.time))
        moment = parse_moment(text, flag, lambda: extent, is_end=is_end)
        if moment.is_height and not last.height:
            raise UsageError(
                f"{self.folder} is from plain files, which have no heights; give a time"
            )
        return moment

    def unknown_coin(self, coin: str) -> UsageError:
        """Returns the error for a coin that the dataset has no rows of."""
        only = self.manifest.options.coins
        hint = (
            f"it was written for {', '.join(only)}" if only and coin not in only else "case matters"
        )
        return UsageError(
            f"{self.folder} has no rows of {printable(coin)} there; {printable(hint)}"
        )

    def files(self, dataset: str, since: BlockRef | None, until: Moment | None) -> list[Written]:
        """Returns the files of the table `dataset` that begin between `since` and `until`.

        Files with no recorded first block are included only if `since` is None.
        """
        return [
            file
            for file in self.manifest.files
            if file.dataset == dataset
            and not (file.first and until and is_after(file.first, until))
            and not (since and (file.first is None or file.first.rank < since.rank))
        ]

    def tables(
        self, files: list[Written], coin: str | None, columns: list[str], until: Moment | None
    ) -> Iterator[pa.Table]:
        """Yields each file's rows for a coin, up to the height or time `until`.

        If `coin` is None, the rows of all coins are yielded.
        """
        for file in files:
            try:
                source = pq.ParquetFile(self.folder.fetch(file.path, self._spool))
                groups = [n for n in range(source.num_row_groups) if _may_hold(source, n, coin)]
                table = source.read_row_groups(groups, list({*columns, "coin", "time", "height"}))
            except (pa.ArrowException, OSError) as error:
                raise InputError(
                    f"cannot read {self.folder}/{file.path}: {cause_of(error)}"
                ) from error
            keep = pc.equal(table["coin"], coin) if coin is not None else pc.is_valid(table["coin"])
            if until:
                if until.is_height:
                    is_in_range = pc.less_equal(table["height"], until.value)
                else:
                    last_time = pa.scalar(min(max(until.value, 0), _LAST_NS), TIME)
                    is_in_range = pc.less_equal(table["time"], last_time)
                keep = pc.and_(keep, is_in_range)
            yield table.select(columns).filter(keep)

    def rows(self, dataset: str, coin: str, since: BlockRef, until: Moment) -> pa.Table:
        """Returns a coin's rows of the table `dataset` in order, from block `since` up to `until`.

        A file that begins before `since` is not read, so `since` must be a block at which new files
        were started.
        """
        columns = [*SCHEMAS[dataset].names, "seq"]
        tables = list(self.tables(self.files(dataset, since, until), coin, columns, until))
        if not tables:
            return SCHEMAS[dataset].append(pa.field("seq", pa.int64())).empty_table()
        return pa.concat_tables(tables)


def is_after(block_ref: BlockRef, moment: Moment) -> bool:
    return moment.of(block_ref.height or 0, block_ref.time) > moment.value


def _may_hold(source: pq.ParquetFile, group: int, coin: str | None) -> bool:
    """Returns whether a Parquet row group can have rows of the coin, judging by its statistics."""
    known = source.metadata.row_group(group).column(source.schema.names.index("coin")).statistics
    return not (coin and known and known.has_min_max) or known.min <= coin <= known.max
