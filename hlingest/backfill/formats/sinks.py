"""Where blocks and trades go, by format."""

from typing import Protocol

from hlingest.backfill.job import Job
from hlingest.backfill.outcome import Outcome, Written
from hlingest.engine.books import Update
from hlingest.engine.fills import Trade
from hlingest.engine.state import State


class BookSink(Protocol):
    def add(self, update: Update, is_first: bool) -> None: ...

    def close(self) -> list[Written]:
        """Until now, nothing of it is in the output."""


class TradeSink(Protocol):
    def add(self, trade: Trade, height: int, index: int, time_ns: int, local_ns: int) -> None: ...
    def close(self) -> list[Written]: ...


def book_sink(job: Job, name: str, state: State, outcome: Outcome) -> BookSink:
    """It must be made before the first block that it gets is applied."""
    if job.request.format == "tardis":
        from hlingest.backfill.formats.tardis import TardisBooks

        return TardisBooks(job, name, state)
    from hlingest.backfill.formats.rows import ParquetBooks

    return ParquetBooks(job, name, state, outcome.rows_by_coin)


def trade_sink(job: Job, name: str) -> TradeSink:
    if job.request.format == "tardis":
        from hlingest.backfill.formats.tardis import TardisTrades

        return TardisTrades(job, name)
    from hlingest.backfill.formats.rows import ParquetTrades

    return ParquetTrades(job, name)
