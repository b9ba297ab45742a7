"""Writes the rows that come from the fills, in one task for each hour."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from hlingest.backfill.dataset.manifest import StoredCursor
from hlingest.backfill.fills.hours import Hour, HourOutcome, cut_into_hours, new_events, write_hour
from hlingest.backfill.fills.old_trades import read_old_trades
from hlingest.backfill.formats.sinks import format_module
from hlingest.backfill.job import Job
from hlingest.backfill.runner import Runner
from hlingest.engine.fills import FillEngine, Fills
from hlingest.node.paths import Break, Chunk
from hlingest.offline.drive import drive_events
from hlingest.read.tally import Tally

# Earlier releases stored their outcomes as `fills`. Those lack the liquidations, and are not used.
_TASK_NAME = "fills-and-liquidations"


def write_fills(job: Job, runner: Runner, stored: StoredCursor | None) -> list[HourOutcome]:
    """Writes the fills that follow the cursor `stored`, with their trades and liquidations."""
    hours = cut_into_hours(job, runner, _TASK_NAME, job.eras, stored)
    return runner.map(partial(write_hour, _write_rows), hours)


def _write_rows(
    job: Job, hour: Hour, chunks: Iterator[Chunk | Break], outcome: HourOutcome
) -> Tally:
    sink, trade_numbers = format_module(job).fill_sink(job, outcome.warnings), dict[int, int]()
    blocks, tally = _read_blocks(job, hour, chunks)
    for block in new_events(job, hour, _numbering_trades(blocks, trade_numbers), outcome):
        outcome.counts["fills"] += len(block)
        if job.settings.allowed_coins:
            outcome.coins.update(leg["coin"] for _, leg in block.fills.values())
        sink.add(block, {trade_numbers[at]: trade for at, trade in block.trades.items()})
    outcome.files = sink.close()
    return tally


def _numbering_trades(blocks: Iterable[Fills], numbers: dict[int, int]) -> Iterator[Fills]:
    """Yields the blocks unchanged, first filling `numbers` with the numbers of each block's trades.

    `numbers` is cleared, and then maps each key of `block.trades` to the trade's position among all
    the trades of its block, from 0. Trades are numbered before any are dropped, since a block can
    come in several batches, of which an earlier backfill may have written some.
    """
    last_key, trades_before = None, 0
    for block in blocks:
        if (key := block.height or block.time_ns) != last_key:
            last_key, trades_before = key, 0
        numbers.clear()
        numbers.update((at, number) for number, at in enumerate(block.trades, trades_before))
        trades_before += len(block.trades)
        yield block


def _read_blocks(
    job: Job, hour: Hour, chunks: Iterator[Chunk | Break]
) -> tuple[Iterator[Fills], Tally]:
    if hour.era.kind.stream is None:
        tally, limits = Tally(), job.settings.limits
        return read_old_trades(chunks, limits, tally, more_follows=hour.more_follows), tally
    # Existing datasets number plain fills among their own coins only, and appends must match.
    codec = replace(job.backend().fills, drops_other_coins=True)
    engine = FillEngine(codec, hour.era.layout, hour.start)
    return drive_events(engine, chunks, hour.more_follows), engine.tally
