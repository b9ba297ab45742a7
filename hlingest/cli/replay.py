"""The `hlingest replay` command, which builds books from archived files and can verify them."""

import gc
import time
from pathlib import Path
from typing import Annotated

import typer

from hlingest.cli import options
from hlingest.errors import HlingestError, UsageError

_SHOWN_DIFFERENCES = 20


def replay(
    context: typer.Context,
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH...", help="Folders, files, globs, tarballs or URLs."),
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
    """Build books from archived files, compressed or not."""
    from hlingest.backend import choose_backend
    from hlingest.cli.display.terminal import (
        err,
        print_fields,
        print_json,
        print_problems,
        progress_bar,
    )
    from hlingest.inputs.archive import describe_skipped
    from hlingest.inputs.input_opener import InputOpener
    from hlingest.offline.drive import Totals
    from hlingest.offline.moments import extent_of, parse_moment
    from hlingest.offline.replay import Replay, find_archive, summarize
    from hlingest.offline.snapshots import opening_state, read_snapshot
    from hlingest.read.tally import errors_in, shown_counts
    from hlingest.store.dump import write_dump

    settings = options.set_up(
        config,
        snapshot=snapshot,
        snapshot_height=snapshot_height,
        allowed_coins=coins,
        engine=engine,
    )
    if dump and (dump.is_dir() or not dump.parent.is_dir()):
        raise UsageError(f"--dump {dump}: not a file in an existing folder")
    input_opener = InputOpener(options.temporary_folder(context))
    given = {str(each.absolute()) for each in (settings.snapshot, verify) if each}
    archive = find_archive(paths, given, input_opener, statuses_only=statuses_only)
    end = parse_moment(until, "--until", lambda: extent_of(archive), is_end=True) if until else None
    backend, totals = choose_backend(settings.engine, settings.limits), Totals()
    differences = None
    with progress_bar() as progress:
        task = progress.add_task("replay", total=None)
        state = opening_state(backend, settings, archive.layout.guarantees, totals)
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
    for note in (*describe_skipped(archive.skipped), *run.warnings):
        err.print(f"warning: {note}")
    print_problems(totals.problems, errors_in(totals.counts))
    if dump:
        write_dump(dump, state.height, state.freeze(), settings.allowed_coins)
    summary = {**summarize(state, totals), "engine": backend.name, "layout": archive.layout.value}
    summary["seconds"] = round(seconds, 3)
    if differences is not None:
        summary["differences"] = len(differences)
    if as_json:
        print_json({**summary, "counters": shown_counts(totals.counts)})
    else:
        if summary.pop("stops_unknown"):
            summary["stops"] = "unknown"
        print_fields(summary)
    if differences:
        for difference in differences[:_SHOWN_DIFFERENCES]:
            err.print(difference)
        raise HlingestError(f"the books differ from {verify} in {len(differences):,} places")
