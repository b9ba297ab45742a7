"""Trades from the fills. They need no books, so each hour is a task of its own."""

import math
import time
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

from hlingest.backfill.formats.sinks import trade_sink
from hlingest.backfill.job import Job
from hlingest.backfill.outcome import Outcome
from hlingest.engine.fills import FillEngine
from hlingest.node.paths import HourFile, Stream
from hlingest.offline.drive import drive_fills
from hlingest.read.heights import Start
from hlingest.tail.archive import first_key, read_files
from hlingest.tail.locate import height_key, time_key


class Stretch(NamedTuple):
    """The blocks after one key and up to another, which is the first of the next stretch's files.

    So a block that straddles two files, or is in both, belongs to exactly one stretch.
    """

    files: range
    after: float
    last: float


def key_of(job: Job, file: HourFile) -> int | None:
    return first_key(
        file, height_key if job.promises.heights else time_key, job.request.source.open
    )


def stretches(keys: list[int | None]) -> list[Stretch]:
    starts: list[tuple[int, float]] = [(0, -math.inf)]
    highest = keys[0] or 0
    for index, key in enumerate(keys):
        if key is not None and key > highest:
            starts.append((index, key))
            highest = key
    ends = [*starts[1:], (len(keys), math.inf)]
    return [
        Stretch(range(a, b), after, last)
        for (a, after), (b, last) in zip(starts, ends, strict=True)
    ]


def write_trades(
    job: Job, stretch: Stretch, start_ns: int, on_progress: Callable[[int], object]
) -> Outcome:
    name, request, files = f"{stretch.files.start:05d}", job.request, job.files[Stream.FILLS]
    own = files[stretch.files.start : stretch.files.stop]
    if outcome := Outcome.load(path := job.work / f"trades-{name}.json"):
        on_progress(sum(file.size for file in own))
        return outcome
    began, outcome, sink = time.perf_counter(), Outcome(), trade_sink(job, name)
    after = max(stretch.after, job.snapshot_height or -math.inf)
    # Heights must go on from the snapshot's only where no files have been skipped on purpose.
    is_continuous = job.promises.heights and after > 0 and (stretch.after > 0 or not request.start)
    engine = FillEngine(
        job.backend(), job.layout, Start(int(after) if is_continuous else None), start_ns
    )
    opener = request.source.open
    chunks = chain(
        read_files(own, opener, on_progress), read_files(files[stretch.files.stop :], opener)
    )
    last_key, index = None, 0
    for block in drive_fills(engine, chunks):
        key = block.height if job.promises.heights else block.time_ns
        if key > stretch.last or request.is_past(block.height, block.time_ns):
            break
        if block.fills and key > after and not request.is_before(block.height, block.time_ns):
            outcome.counts["fills"] += len(block.fills)
            outcome.cover(block.height, block.time_ns)
            for trade in block.trades.values():
                last_key, index = key, index + 1 if key == last_key else 0
                sink.add(trade, block.height, index, block.time_ns, block.local_ns)
    counts, problems = engine.tally.drain()
    # What is wrong in the next stretch's files is for that one to report.
    # A gap just before them shows only from this side.
    paths = {file.path for file in own}
    others = [each for each in problems if each.file not in paths and each.kind != "gap"]
    outcome.note(counts, [each for each in problems if each not in others])
    outcome.counts.subtract(each.kind for each in others)
    outcome.files, outcome.seconds = sink.close(), time.perf_counter() - began
    outcome.save(path)
    return outcome
