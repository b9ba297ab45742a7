"""Cuts the fills into hours, and writes each hour's rows."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from hlingest.backfill.dataset.manifest import StoredCursor
from hlingest.backfill.fills.old_trades import read_old_trades
from hlingest.backfill.formats.sinks import fill_sink
from hlingest.backfill.job import Era, Job
from hlingest.backfill.outcome import Outcome
from hlingest.backfill.runner import Progress, Runner
from hlingest.engine.fills import FillEngine, Fills
from hlingest.node.cursor import END, Cursor
from hlingest.node.paths import Break, Chunk
from hlingest.node.times import NS_PER_MS
from hlingest.offline.drive import drive_fills
from hlingest.read.heights import Start
from hlingest.read.tally import Tally
from hlingest.tail.archive import first_key, read_files
from hlingest.tail.locate import height_key, time_key


class FillOutcome(Outcome):
    cursor: StoredCursor | None = None


class _Hour(NamedTuple):
    """The blocks after one key and up to another, which is the first of the next hour's files.

    So a block that straddles two files, or is in both, belongs to exactly one task.
    """

    era: int
    files: range
    after: float
    last: float
    cursor: Cursor | None
    is_cursor_read: bool  # the files must go on from it


def write_fills(job: Job, runner: Runner, stored: StoredCursor | None) -> list[FillOutcome]:
    """Writes the fills after the stored cursor, in one task for each hour."""
    cursor, is_read = (stored.cursor, stored.is_read) if stored else (None, False)
    hours = []
    for number, era in enumerate(job.eras):
        keys = runner.map(_first_key, [(number, index) for index in range(len(era.files))])
        starts: list[tuple[int, float]] = [(0, -math.inf)]
        highest = keys[0] or 0
        for index, key in enumerate(keys):
            if key is not None and key > highest:
                starts.append((index, highest := key))
        ends = [*starts[1:], (len(keys), math.inf)]
        hours += [
            _Hour(number, range(a, b), after, last, cursor, is_read)
            for (a, after), (b, last) in zip(starts, ends, strict=True)
        ]
    return runner.map(_write_hour, hours)


def _first_key(job: Job, which: tuple[int, int], on_progress: Progress) -> int | None:
    era = job.eras[which[0]]
    key = height_key if era.layout.promises.heights else time_key
    return first_key(era.files[which[1]], key, job.shelf.open)


def _write_hour(job: Job, hour: _Hour, on_progress: Progress) -> FillOutcome:
    era = job.eras[hour.era]
    own, later = era.files[hour.files.start : hour.files.stop], era.files[hour.files.stop :]
    if outcome := FillOutcome.load(path := job.work / f"fills-{hour.era}-{hour.files.start}.json"):
        on_progress(sum(file.size for file in own))
        return outcome
    began, outcome = time.perf_counter(), FillOutcome(opened={file.path for file in own})
    sink, wanted_coins = fill_sink(job, outcome.warnings), job.settings.allowed_coins
    chunks = chain(read_files(own, job.shelf.open, on_progress), read_files(later, job.shelf.open))
    blocks, tally = _blocks(job, era, hour, chunks)
    last_key, trades_before, place = None, 0, -1
    for block in blocks:
        key, time_ms = block.height or block.time_ns, block.time_ns // NS_PER_MS
        outcome.saw_past = job.window.is_past(block.height, block.time_ns)
        if key > hour.last or outcome.saw_past or time_ms >= era.until_ms:
            outcome.finished = set() if outcome.saw_past else outcome.opened
            break
        trades_before, place = (trades_before, place) if key == last_key else (0, -1)
        place = max(place, _last_place(era, block))
        numbered = dict(enumerate(block.trades.items(), trades_before))
        last_key, trades_before = key, trades_before + len(numbered)
        done = _done_of(hour.cursor, block)
        if key <= hour.after or time_ms < era.from_ms or done >= block.last_index:
            continue
        outcome.cursor = StoredCursor.of(Cursor.after(block, max(place, done)))
        if job.window.is_before(block.height, block.time_ns):
            outcome.saw_before = True
            continue
        fills = {at: fill for at, fill in block.fills.items() if at > done}
        if fills or era.layout.promises.marked_ends:
            outcome.cover(era.label, block.height, block.time_ns)
        outcome.counts["fills"] += len(fills)
        outcome.coins.update(leg["coin"] for _, leg in fills.values() if wanted_coins)
        trades = {index: trade for index, (at, trade) in numbered.items() if at > done}
        sink.add(block, fills, trades)
    counts, problems = tally.drain()
    # What is wrong in the next hour's files is for that one to report.
    others = [each for each in problems if each.file not in outcome.opened]
    outcome.note(counts, problems, [*others, *job.resume.recent_problems])
    outcome.note_gaps(tally.gaps)
    outcome.files, outcome.seconds = sink.close(), time.perf_counter() - began
    outcome.save(path)
    return outcome


def _blocks(
    job: Job, era: Era, hour: _Hour, chunks: Iterator[Chunk | Break]
) -> tuple[Iterator[Fills], Tally]:
    more_follows = job.request.append and era is job.eras[-1]
    if era.kind.stream is None:
        tally = Tally()
        return read_old_trades(chunks, job.settings.limits, tally, more_follows=more_follows), tally
    # Heights must go on from the cursor only where no files have been left out on purpose.
    cursor, start = hour.cursor, Start(int(hour.after) if hour.after > 0 else None)
    if cursor and cursor.height and hour.is_cursor_read and (hour.era == 0 or start.height):
        height = cursor.height - (cursor.last_index < END)
        start = Start(height, cursor.time_ns) if height > (start.height or 0) else start
    # Datasets that exist number the plain fills of their own coins alone, and are appended to.
    codec = replace(job.backend().fills, drops_other_coins=True)
    engine = FillEngine(codec, era.layout, start)
    return drive_fills(engine, chunks, more_follows), engine.tally


def _last_place(era: Era, block: Fills) -> int:
    """Where nothing marks a block's end, the last one may turn out to have more."""
    if era.layout.promises.marked_ends:
        return END
    return max(block.fills, default=-1) if block.last_index == END else block.last_index


def _done_of(cursor: Cursor | None, block: Fills) -> int:
    """The place of the last of this block's fills that the cursor has passed."""
    if cursor is None:
        return -2
    if cursor.height and block.height:
        mine, its = cursor.height, block.height
    elif cursor.time_ns:
        mine, its = cursor.time_ns // NS_PER_MS, block.time_ns // NS_PER_MS
    else:
        return -2
    if mine == its:
        return cursor.last_index if bool(cursor.height) == bool(block.height) else END
    return END if its < mine else -2
