"""Drives the engines over finished files, for `replay` and `backfill`."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from hlingest.config import Settings
from hlingest.errors import InputError, UsageError, printable
from hlingest.ingest.backend import Backend
from hlingest.ingest.engine import Engine, Update
from hlingest.ingest.fills import FillEngine, Fills
from hlingest.ingest.lines import Span
from hlingest.ingest.loader import SnapshotLoader, require_height, settle_height
from hlingest.ingest.readers import StreamReader
from hlingest.ingest.state import State
from hlingest.ingest.tally import Tally
from hlingest.node.paths import Break, Chunk, Layout, Stream
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_S
from hlingest.tail.compression import CorruptFileError, read_chunks

_KEPT_PROBLEMS = 100
_LOWEST_EPOCH_MS = 10**12  # no height is this large, and no time in milliseconds smaller
_HEIGHT = re.compile(rb"[^\[]{0,20}\[\s*([0-9]{1,18})\s*,")
_TIME = re.compile(r"(.*?:\d\d:\d\d)[.,](\d+)(.*)")


class Moment(NamedTuple):
    """A height or a time."""

    value: int
    is_height: bool

    def of(self, height: int, time_ns: int) -> int:
        return height if self.is_height else time_ns


def parse_moment(text: str, flag: str) -> Moment:
    """A height, an ISO 8601 time (UTC unless it says otherwise), or epoch ms, µs or ns."""
    text = text.strip()
    digits = re.sub(r"[_,]", "", text)
    if digits.isascii() and digits.isdigit() and len(digits) < 20:
        if int(digits) < _LOWEST_EPOCH_MS:
            return Moment(int(digits), is_height=True)
        return Moment(int(digits) * 1000 ** ((19 - len(digits) + 2) // 3), is_height=False)
    spelled, fraction = re.sub(r"\s*(UTC|z)$", "Z", text).replace("/", "-"), ""
    if match := _TIME.fullmatch(spelled):  # datetime would drop the nanoseconds
        spelled, fraction = match[1] + match[3], match[2]
    try:
        time = datetime.fromisoformat(spelled)
    except ValueError:
        cause = "is neither a height nor a time such as 2026-05-05T17:39:13"
        raise UsageError(f"{flag} {printable(text)} {cause}") from None
    seconds = int(time.replace(tzinfo=time.tzinfo or UTC).timestamp())
    return Moment(seconds * NS_PER_S + int(fraction[:9].ljust(9, "0")), is_height=False)


class Totals:
    """The counts of a whole run, and its first problems."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.problems: list[Problem] = []

    def absorb(self, tally: Tally) -> None:
        counts, problems = tally.drain()
        self.counts.update(counts)
        self.problems += problems[: _KEPT_PROBLEMS - len(self.problems)]


def read_snapshot(
    backend: Backend, path: Path, totals: Totals, keeps: Callable[[str], bool] = bool
) -> State:
    loader = SnapshotLoader(backend, str(path), keeps)
    for data in _snapshot_chunks(path):
        loader.feed(data)
    state = loader.finish()
    totals.absorb(loader.tally)
    return state


def peek_snapshot_height(settings: Settings) -> int | None:
    """Without loading the snapshot."""
    if settings.snapshot is None:
        return None
    match = _HEIGHT.match(next(_snapshot_chunks(settings.snapshot), b""))
    return settings.snapshot_height or (int(match[1]) if match else None)


def _snapshot_chunks(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as raw:
            yield from read_chunks(raw)
    except OSError as error:
        raise UsageError(f"cannot read the snapshot {path}: {error.strerror}") from error
    except CorruptFileError as error:
        raise InputError(f"snapshot {path}: {error}") from error


def opening_state(
    backend: Backend,
    settings: Settings,
    layout: Layout,
    totals: Totals,
    keeps: Callable[[str], bool] = bool,
) -> State:
    snapshot, height = settings.snapshot, settings.snapshot_height
    if snapshot is None:
        if height is not None:
            raise UsageError("--snapshot-height needs --snapshot")
        return State(backend.table())
    state = read_snapshot(backend, snapshot, totals, keeps)
    settle_height(state, str(snapshot), height)
    require_height(state, str(snapshot), layout)
    return state


def drive(
    engine: Engine,
    chunks: Mapping[Stream, Iterator[Chunk | Span | Break]],
    is_past: Callable[[int, int], bool] = lambda height, time_ns: False,
    more_follows: bool = False,
) -> Iterator[Update]:
    """Applies blocks up to the end of the files, or the first that is past. It can go on later."""
    while True:
        if block := engine.peek():
            if is_past(block.height, block.time_ns):
                return
            yield engine.apply()
        elif wanted := engine.wanted():
            for stream in wanted:
                if not _pull(engine.readers[stream], chunks[stream], more_follows):
                    return
        else:
            return


def drive_fills(engine: FillEngine, chunks: Iterator[Chunk | Break]) -> Iterator[Fills]:
    while True:
        yield from iter(engine.next, None)
        if engine.reader.finished:
            return
        _pull(engine.reader, chunks)


def shortfalls(engine: Engine, until: Moment | None) -> Iterator[str]:
    """What to warn of, once an engine has stopped."""
    state = engine.state
    if not engine.peek():
        if engine.ended_unevenly or any(reader.peek() for reader in engine.readers.values()):
            yield f"one stream ends at height {state.height}; the rest of the other is left out"
        if until and until.of(state.height or 0, state.time_ns) < until.value:
            yield "the files end before --until"


def _pull(
    reader: StreamReader, chunks: Iterator[Chunk | Span | Break], more_follows: bool = False
) -> bool:
    """False if the reader has to wait for more."""
    if chunk := next(chunks, None):
        reader.lines.feed(chunk)
    elif more_follows:
        return False
    else:
        reader.finish()
    return True
