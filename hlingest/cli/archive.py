"""The `hlingest archive` command, which copies the node's finished hours and prunes old files."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from hlingest.cli import options


def archive(
    data_dir: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="The node's data folder.", show_default="~/hl/data"),
    ] = None,
    to: Annotated[str | None, typer.Option(metavar="DIR|URL", help="Where the copies go.")] = None,
    prune: Annotated[
        bool, typer.Option("--prune", help="Delete old originals whose copies are verified.")
    ] = False,
    prune_others: Annotated[
        bool,
        typer.Option("--prune-others", help="Delete old logs, commands and states, with no copy."),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only say what would be copied and deleted.")
    ] = False,
    new_destination: Annotated[
        bool,
        typer.Option("--new-destination", help="Accept that --to is not the archive used before."),
    ] = False,
    keep_hours: Annotated[
        float | None,
        typer.Option(metavar="N", help="Delete none that ended since then.", show_default="3"),
    ] = None,
    state_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The daemon's. What its checkpoints need is kept."),
    ] = None,
    snapshot_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The daemon's. Its snapshots are copied too.")
    ] = None,
    config: options.Config = None,
    as_json: options.Json = False,
) -> None:
    """Copy the node's finished hours, compressed and verified."""
    from dataclasses import asdict

    from hlingest.archiver import run
    from hlingest.cli.display.terminal import err, print_fields, print_json

    settings = options.set_up(
        config,
        data_dir=data_dir,
        archive_to=to,
        keep_hours=keep_hours,
        state_dir=state_dir,
        snapshot_dir=snapshot_dir,
    )
    # Exit through an exception, so that an upload under way is aborted as it is after Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    summary = run.archive(
        settings, run.ArchiveOptions(prune, prune_others, dry_run, new_destination)
    )
    for error in summary.errors:
        err.print(f"hlingest: {error}", soft_wrap=True)
    fields = asdict(summary) | {"errors": len(summary.errors)}
    if as_json:
        print_json(fields)
    else:
        print_fields(fields)
    raise typer.Exit(1 if summary.errors else 0)
