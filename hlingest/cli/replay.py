import gc
import time
from pathlib import Path
from typing import Annotated

import orjson
import typer

from hlingest.backend import choose_backend
from hlingest.cli import options
from hlingest.cli.display.terminal import err, print_fields, print_problems, progress_bar
from hlingest.engine.state import State
from hlingest.errors import HlingestError, UsageError
from hlingest.files import write_atomically
from hlingest.node.paths import Stream
from hlingest.offline.drive import Totals
from hlingest.offline.moments import parse_moment
from hlingest.offline.replay import Replay
from hlingest.offline.snapshots import opening_state, read_snapshot
from hlingest.read.tally import errors_in, events_in
from hlingest.store.dump import dump as dump_pieces
from hlingest.tail.archive import Archive, list_local, sort_out

_SHOWN_DIFFERENCES = 20


def replay(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...", help="A node's data folder, a folder below it, or files."
        ),
    ],
    snapshot: options.Snapshot = None,
    snapshot_height: options.SnapshotHeight = None,
    until: Annotated[
        str | None, typer.Option(metavar="HEIGHT|TIME", help="Stop after this height or UTC time.")
    ] = None,
    coins: options.Coins = None,
    statuses_only: Annotated[
        bool, typer.Option("--statuses-only", help="Ignore the diffs, and infer the books.")
    ] = False,
    dump: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the final books as a snapshot.")
    ] = None,
    verify: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Compare with this snapshot at its height; exit 1 if they differ."
        ),
    ] = None,
    as_json: options.Json = False,
    engine: options.Engine = None,
    config: options.Config = None,
) -> None:
    """Build books from archived files: bare, .lz4, .zst or .gz."""
    settings = options.set_up(
        config,
        snapshot=snapshot,
        snapshot_height=snapshot_height,
        allowed_coins=coins,
        engine=engine,
    )
    end = parse_moment(until, "--until") if until else None
    if dump and (dump.is_dir() or not dump.parent.is_dir()):
        raise UsageError(f"--dump {dump}: not a file in an existing folder")
    archive = _archive(paths, statuses_only=statuses_only)
    backend, totals = choose_backend(settings.engine, settings.limits), Totals()
    differences = None
    with progress_bar() as progress:
        task = progress.add_task("replay", total=None)
        state = opening_state(backend, settings, archive.layout.promises, totals)
        expected = read_snapshot(backend, verify, totals) if verify else None
        gc.freeze()
        began = time.perf_counter()
        run = Replay(backend, archive, state, totals, lambda size: progress.advance(task, size))
        progress.update(task, total=run.stored_bytes)
        if expected:
            differences = run.verify(expected, end)
        if end or not expected:
            run.run(end)
        run.finish(end)
        seconds = time.perf_counter() - began
    for note in (*(f"passed over {each}" for each in archive.passed_over), *run.warnings):
        err.print(f"warning: {note}")
    print_problems(totals.problems, errors_in(totals.counts))
    if dump:
        _dump(state, dump, settings.allowed_coins)
    summary = {**_summary(state, totals), "engine": backend.name, "layout": archive.layout.value}
    summary["seconds"] = round(seconds, 3)
    if differences is not None:
        summary["differences"] = len(differences)
    if as_json:
        print(orjson.dumps({**summary, "counters": +totals.counts}).decode())
    else:
        if summary.pop("stops_unknown"):
            summary["stops"] = "unknown"
        print_fields(summary)
    if differences:
        for difference in differences[:_SHOWN_DIFFERENCES]:
            err.print(difference)
        raise HlingestError(f"the books differ from {verify} in {len(differences):,} places")


def _archive(paths: list[Path], *, statuses_only: bool) -> Archive:
    archive = sort_out(list_local(paths))
    if statuses_only:
        if Stream.STATUSES not in archive.files:
            raise UsageError("--statuses-only, but there are no statuses among the files")
        archive.files.pop(Stream.DIFFS, None)
    return archive


def _summary(state: State, totals: Totals) -> dict[str, object]:
    return {
        "height": state.height or 0,
        "events": events_in(totals.counts),
        "books": sum(1 for coin in state.table.coins() if state.table.count(coin)),
        "orders": len(state.table),
        "stops": len(state.stops),
        "stops_unknown": state.stops_unknown,
        "errors": errors_in(totals.counts),
        "quality": state.qualities.worst().label,
    }


def _dump(state: State, path: Path, coins: frozenset[str]) -> None:
    try:
        with write_atomically(path) as file:
            file.writelines(dump_pieces(state.height, state.freeze(), only_coins=coins))
    except OSError as error:
        raise HlingestError(f"cannot write {path}: {error.strerror}") from error
