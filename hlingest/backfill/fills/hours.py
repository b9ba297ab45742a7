"""Divides the fills or misc_events into a task for each hour, and selects each task's blocks."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple, TypeVar

from hlingest.backfill.dataset.manifest import StoredCursor
from hlingest.backfill.job import Era, Job
from hlingest.backfill.outcome import Outcome
from hlingest.backfill.runner import OnProgress, Runner
from hlingest.engine.events import EventBlock
from hlingest.node.cursor import END, Cursor
from hlingest.node.paths import Break, Chunk, HourFile
from hlingest.node.times import NS_PER_MS
from hlingest.read.heights import Start
from hlingest.read.tally import Tally
from hlingest.tail.archive import first_key, read_files
from hlingest.tail.locate import height_key, time_key

BlockT = TypeVar("BlockT", bound=EventBlock)


class HourOutcome(Outcome):
    """The result of writing one hour of fills or funding."""

    cursor: StoredCursor | None = None  # after the last event that the task has dealt with


class Hour(NamedTuple):
    """The files and blocks of fills or misc_events that one hour's task writes rows for.

    A block's key is its height, or in the plain layout its time. The task's blocks have keys above
    `after` and up to `last`, the first key in the next hour's files. So a block that straddles two
    files, or is in both, belongs to exactly one task.
    """

    name: str  # of its stored outcome
    era: Era
    files: range  # indexes into `era.files`
    after: float
    last: float
    cursor: Cursor | None  # up to which earlier runs have written the stream
    start: Start  # where its reader goes on from
    more_follows: bool  # a later `--append` may go on where the files end


# Writes the rows of an hour's chunks, notes them in the outcome, and returns its reader's tally.
HourWriter = Callable[[Job, Hour, Iterator[Chunk | Break], HourOutcome], Tally]


def cut_into_hours(
    job: Job, runner: Runner, name: str, eras: list[Era], stored: StoredCursor | None
) -> list[Hour]:
    """Returns a task for each hour of the eras, to write the events after the cursor `stored`.

    `name` begins the file name under which each task stores its result.
    """
    hours = []
    for number, era in enumerate(eras):
        has_heights = era.layout.guarantees.heights
        keys = runner.map(_first_key, [(file, has_heights) for file in era.files])
        starts: list[tuple[int, float]] = [(0, -math.inf)]
        highest = keys[0] or 0
        for index, key in enumerate(keys):
            if key is not None and key > highest:
                highest = key
                starts.append((index, key))
        ends = [*starts[1:], (len(keys), math.inf)]
        hours += [
            Hour(
                name=f"{name}-{number}-{first_file}",
                era=era,
                files=range(first_file, next_file),
                after=after,
                last=last,
                cursor=stored.cursor if stored else None,
                start=_start_of(after, stored, is_first_era=number == 0),
                more_follows=job.request.append and era is eras[-1],
            )
            for (first_file, after), (next_file, last) in zip(starts, ends, strict=True)
        ]
    return hours


def write_hour(write: HourWriter, job: Job, hour: Hour, on_progress: OnProgress) -> HourOutcome:
    """Writes one hour's fills or funding by calling `write`, and stores and returns the result.

    If an earlier attempt has stored a result, that is returned instead.
    """
    files = hour.era.files
    own, later = files[hour.files.start : hour.files.stop], files[hour.files.stop :]
    if outcome := HourOutcome.load(path := job.work / f"{hour.name}.json"):
        on_progress(sum(file.size for file in own))
        return outcome
    began, outcome = time.perf_counter(), HourOutcome(opened={file.path for file in own})
    chunks = chain(
        read_files(own, job.input_opener.open, on_progress),
        read_files(later, job.input_opener.open),
    )
    tally = write(job, hour, chunks, outcome)
    counts, problems = tally.drain()
    # Problems in the next hour's files are for the next task to report.
    others = [each for each in problems if each.file not in outcome.opened]
    outcome.note(counts, problems, [*others, *job.resume.recent_problems])
    outcome.note_gaps(tally.gaps)
    outcome.seconds = time.perf_counter() - began
    outcome.save(path)
    return outcome


def new_events(
    job: Job, hour: Hour, blocks: Iterable[BlockT], outcome: HourOutcome
) -> Iterator[BlockT]:
    """Yields an hour's blocks between `--from` and `--to`, without events that were written before.

    The cursor reached and the blocks covered are recorded in `outcome`, the task's result.
    """
    era, last_key, last_index = hour.era, None, -1
    for block in blocks:
        key, time_ms = block.height or block.time_ns, block.time_ns // NS_PER_MS
        outcome.saw_past = job.window.is_past(block.height, block.time_ns)
        if key > hour.last or outcome.saw_past or time_ms >= era.until_ms:
            outcome.finished = set() if outcome.saw_past else outcome.opened
            return
        last_index = max(last_index if key == last_key else -1, _last_index(era, block))
        last_key, done = key, _done_of(hour.cursor, block)
        if key <= hour.after or time_ms < era.from_ms or done >= block.last_index:
            continue
        outcome.cursor = StoredCursor.of(Cursor.after(block, max(last_index, done)))
        if job.window.is_before(block.height, block.time_ns):
            outcome.saw_before = True
            continue
        block.drop_through(done)
        if len(block) or era.layout.guarantees.one_line_per_block:
            outcome.cover(era.label, block.height, block.time_ns)
        yield block


def _first_key(job: Job, which: tuple[HourFile, bool], on_progress: OnProgress) -> int | None:
    file, has_heights = which
    return first_key(file, height_key if has_heights else time_key, job.input_opener.open)


def _start_of(after: float, stored: StoredCursor | None, *, is_first_era: bool) -> Start:
    """Returns the height after which an hour's task expects blocks, so that it can report gaps.

    `after` is the last block of the previous hour's task, and `stored` is the cursor up to which
    earlier backfills wrote the dataset.
    """
    # The first block's rows belong to the task before, but its faults are this one's to report.
    start = Start(int(after) - 1 if after > 0 else None)
    # Heights must go on from the cursor only where no files have been left out on purpose.
    if stored and stored.height and stored.is_read and (is_first_era or start.height):
        height = stored.height - (stored.last_index < END)
        return Start(height, stored.time_ns) if height > (start.height or 0) else start
    return start


def _last_index(era: Era, block: EventBlock) -> int:
    """Returns the event index up to which a block has been read, or `END` if it is surely complete.

    In a layout that does not show where blocks end, more of the block may follow.
    """
    if era.layout.guarantees.one_line_per_block:
        return END
    return block.last_event_index if block.last_index == END else block.last_index


def _done_of(cursor: Cursor | None, block: EventBlock) -> int:
    """Returns the index of the block's last event that the cursor has passed.

    The result is `END` if the cursor has passed the whole block, and -2 if the cursor has not
    reached the block or is None.
    """
    if cursor is None:
        return -2
    if cursor.height and block.height:
        cursor_key, block_key = cursor.height, block.height
    elif cursor.time_ns:
        cursor_key, block_key = cursor.time_ns // NS_PER_MS, block.time_ns // NS_PER_MS
    else:
        return -2
    if cursor_key == block_key:
        return cursor.last_index if bool(cursor.height) == bool(block.height) else END
    return END if block_key < cursor_key else -2
