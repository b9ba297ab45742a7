"""Where blocks and fills go, by format. Their files wait in the work folder."""

from typing import NamedTuple, Protocol

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.job import Job
from hlingest.engine.books import Update
from hlingest.engine.fills import Fills, Trade
from hlingest.engine.state import State
from hlingest.node.times import NS_PER_DAY, NS_PER_S


class Cue(NamedTuple):
    """A block that is about to be applied."""

    height: int
    time_ns: int
    local_ns: int
    previous_ns: int  # of the block before
    restarts: bool  # the books do not follow from the rows so far
    emptied: tuple[str, ...]  # the books that have lost all their orders by that
    follows_gap: bool = False  # so the books as they stand are not those before this block

    def opens(self, interval_ns: int) -> bool:
        return self.restarts or self.time_ns // interval_ns != self.previous_ns // interval_ns


class Intervals(NamedTuple):
    """In nanoseconds, between one copy of the books and the next."""

    day: int = NS_PER_DAY
    depth: int = NS_PER_DAY
    orders: int = NS_PER_DAY


class BookSink(Protocol):
    def before_block(self, cue: Cue) -> bool:
        """True if it has stored all orders."""

    def add(self, update: Update, cue: Cue) -> None: ...
    def close(self) -> list[Written]: ...


class FillSink(Protocol):
    def add(self, block: Fills, trades: dict[int, Trade]) -> None:
        """Takes a block's new fills, and its new trades by their index among the trades."""

    def close(self) -> list[Written]: ...


def intervals_ns(job: Job) -> Intervals:
    if job.request.format != "parquet":
        return Intervals()
    seconds = (job.settings.depth_interval_s, job.settings.orders_interval_s)
    return Intervals(NS_PER_DAY, *(max(round(each * NS_PER_S), 1) for each in seconds))


def book_sink(job: Job, shard: int, state: State, next_seq: dict[str, dict[str, int]]) -> BookSink:
    if job.request.format == "tardis":
        from hlingest.backfill.formats.tardis import TardisBooks

        return TardisBooks(job, state)
    from hlingest.backfill.formats.book_rows import ParquetBooks

    return ParquetBooks(job, shard, state, next_seq)


def fill_sink(job: Job, warnings: list[str]) -> FillSink:
    if job.request.format == "tardis":
        from hlingest.backfill.formats.tardis import TardisTrades

        return TardisTrades(job)
    from hlingest.backfill.formats.fill_rows import ParquetFills

    return ParquetFills(job, warnings)
