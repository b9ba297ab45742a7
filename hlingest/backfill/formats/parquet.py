"""Writes `--format parquet`: the research tables, with candles made from the trades at the end."""

from hlingest.backfill.formats.book_rows import ParquetBooks
from hlingest.backfill.formats.candles import with_candles
from hlingest.backfill.formats.fill_rows import ParquetFills

book_sink, fill_sink, finish = ParquetBooks, ParquetFills, with_candles
