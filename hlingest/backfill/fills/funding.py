"""Writes the `funding` table from the misc_events, in one task for each hour."""

from collections.abc import Iterator
from functools import partial

from hlingest.backfill.dataset.manifest import StoredCursor
from hlingest.backfill.fills.hours import Hour, HourOutcome, cut_into_hours, new_events, write_hour
from hlingest.backfill.job import Job
from hlingest.backfill.runner import Runner
from hlingest.engine.misc_events import MiscEventEngine
from hlingest.node.paths import Break, Chunk
from hlingest.offline.drive import drive_events
from hlingest.read.tally import Tally


def write_funding(job: Job, runner: Runner, stored: StoredCursor | None) -> list[HourOutcome]:
    """Writes the funding payments that follow the cursor `stored`, in one task for each hour."""
    hours = cut_into_hours(job, runner, "funding", job.misc_eras, stored)
    return runner.map(partial(write_hour, _write_rows), hours)


def _write_rows(
    job: Job, hour: Hour, chunks: Iterator[Chunk | Break], outcome: HourOutcome
) -> Tally:
    from hlingest.backfill.formats.fill_rows import ParquetFunding  # imports optional pyarrow

    sink = ParquetFunding(job, outcome.warnings)
    engine = MiscEventEngine(job.backend().misc_events, hour.era.layout, hour.start)
    for block in new_events(job, hour, drive_events(engine, chunks, hour.more_follows), outcome):
        if job.settings.allowed_coins:
            outcome.coins.update(payment.coin for _, _, payment in block.payments())
        sink.add(block)
    outcome.files = sink.close()
    return engine.tally
