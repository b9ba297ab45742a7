"""Loads the books that a block range starts from, and checks or saves those that it ends with."""

import heapq
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain, islice
from pathlib import Path
from typing import IO

import orjson
from pydantic import BaseModel

from hlingest.backend import Backend
from hlingest.backfill.job import Job, SnapshotFile
from hlingest.book.quality import QUALITY_BY_LABEL, Quality
from hlingest.engine.books import Engine
from hlingest.engine.state import State
from hlingest.errors import InputError
from hlingest.files import write_atomically
from hlingest.node.cursor import Cursor
from hlingest.node.paths import Stream
from hlingest.offline.drive import Totals
from hlingest.offline.snapshots import read_snapshot, snapshot_chunks
from hlingest.store.checkpoint import Checkpoint, CheckpointLoader, encode_header
from hlingest.store.compare import compare
from hlingest.store.dump import dump_market, join_markets
from hlingest.store.snapshot import require_height, settle_height

Keeps = Callable[[str], bool]  # says whether a coin belongs to the shard
SHOWN_DIFFERENCES = 10


class SnapshotVerdict(BaseModel):
    """The result of comparing a shard's books with the snapshot at the end of its block range."""

    heals: bool  # the snapshot's books are not ours, or have another quality
    emptied: list[str]  # the coins with orders in our books but none in the snapshot
    wrong: list[str]  # the coins whose books differ although they were labelled exact
    differences: list[str]


def first_state(job: Job, backend: Backend, keeps: Keeps, totals: Totals) -> State:
    """Returns the books that a job starts from: empty, a snapshot's, or the dataset's final books.

    Only the coins that `keeps` accepts are loaded. A snapshot's errors are added to `totals`.
    """
    if job.start is None:
        return State(backend.table())
    path, height = job.start
    if job.resume.header is None:
        state = read_snapshot(backend, path, totals, keeps, job.input_opener.open)
        settle_height(state, path, height)
        require_height(state, path, job.guarantees)
        return state
    loader = CheckpointLoader(backend, path, keeps)
    for data in chain(
        [job.resume.header.encode(), b"\n"], snapshot_chunks(path, job.input_opener.open)
    ):
        loader.feed(data)
    state = loader.finish().state
    if job.guarantees.heights:
        state.positions.clear()  # the files may be another node's
    return state


def later_state(
    job: Job, backend: Backend, snapshot: SnapshotFile, keeps: Keeps, totals: Totals
) -> State:
    """Loads the books from a snapshot that lies between two block ranges.

    Raises `InputError` if the snapshot is unreadable, partial or damaged. The run then builds on
    past that snapshot, since starting from it could make the books worse.
    """
    state = read_snapshot(backend, snapshot.path, totals, keeps, job.input_opener.open)
    state.height = snapshot.height
    if state.qualities.shared >= Quality.PARTIAL:
        raise InputError(f"its books are {state.qualities.shared.label}")
    return state


def judge(engine: Engine, node: State, keeps: Keeps, *, is_comparable: bool) -> SnapshotVerdict:
    """Compares the engine's books with `node`, the state loaded from the node's snapshot.

    Returns which coins' books are wrong or become empty, and whether the snapshot repairs the
    books. `is_comparable` is False if a gap kept the engine from reaching the snapshot's height.
    The orders are then not compared, and the snapshot counts as repairing the books. Also lowers
    the qualities in `node` to the best that the engine's input allows.
    """
    ours, has_statuses = engine.state, Stream.STATUSES in engine.source.readers
    node.qualities.lower(None, engine.best_quality)
    coins = list(filter(keeps, sorted({*ours.coins(), *node.coins()})))
    heals = (
        not is_comparable
        or ours.qualities.shared is not Quality.EXACT
        or ours.lists_stops != (node.lists_stops and has_statuses)
        or any(ours.qualities.of(coin) != node.qualities.of(coin) for coin in coins)
    )
    emptied = [coin for coin in coins if ours.table.count(coin) and not node.table.count(coin)]
    wrong: dict[str, list[str]] = {}
    stops = ours.lists_stops and node.lists_stops
    if is_comparable:
        for coin, found in compare(ours.freeze(), node.freeze(), stops=stops):
            heals |= bool(found)
            if found and ours.qualities.of(coin) is node.qualities.of(coin) is Quality.EXACT:
                wrong.setdefault(coin, found[:SHOWN_DIFFERENCES])
    differences = list(islice(chain(*wrong.values()), SHOWN_DIFFERENCES))
    return SnapshotVerdict(heals=heals, emptied=emptied, wrong=list(wrong), differences=differences)


def save_closing_part(job: Job, backend: Backend, state: State, keeps: Keeps, path: Path) -> None:
    """Saves one shard's final books, which `join_closing` merges into the dataset's last snapshot.

    The file is a series of pickles: a checkpoint's header, then (coin, JSON) for each market in
    order.
    """
    with write_atomically(path) as file:
        pickle.dump(b"".join(encode_header(Checkpoint(job.layout, state), backend.limits)), file)
        for coin, market in state.freeze().items():
            if keeps(coin):
                text = b"".join(dump_market(coin, market, backend.limits.allowed_coins))
                pickle.dump((coin, text), file)


def join_closing(parts: list[Path], ends: dict[str, Cursor], path: Path) -> str:
    """Merges the shards' final books into one snapshot at `path`, the dataset's `closing.json`.

    Returns the header line that turns the snapshot into a checkpoint. `ends` has the cursors up to
    which the dataset has "fills" and "funding", and is stored in the snapshot too.
    """
    with ExitStack() as stack:
        files = [stack.enter_context(part.open("rb")) for part in parts]
        header, *others = (orjson.loads(pickle.load(file)) for file in files)
        for other in others:
            header["quality"] = max(
                QUALITY_BY_LABEL[each["quality"]] for each in (header, other)
            ).label
            header["coin_quality"] |= other["coin_quality"]
            header["early_endings"] += other["early_endings"]
        markets = _with_cursors(heapq.merge(*map(_pickles, files)), ends)
        with path.open("wb") as out:
            out.writelines(join_markets(header["height"], ([text] for text in markets)))
    return orjson.dumps(header).decode()


def _with_cursors(markets: Iterator[tuple[str, bytes]], ends: dict[str, Cursor]) -> Iterator[bytes]:
    """Yields each market's JSON, with the fills' and funding's cursors added to the first market.

    A later run that starts from this snapshot reads the cursors to know where to continue.
    """
    fields = b"".join(b'"%b_to":[%d,%d,%d],' % (name.encode(), *at) for name, at in ends.items())
    for coin, text in markets:
        if fields:
            start = b"[%b,{" % orjson.dumps(coin)
            rest = text.removeprefix(start) or b'"book_orders":[[],[]]}]'
            text, fields = start + fields + rest, b""
        yield text


def _pickles(file: IO[bytes]) -> Iterator[tuple[str, bytes]]:
    with suppress(EOFError):
        while True:
            yield pickle.load(file)
