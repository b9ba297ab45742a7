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
    summary = run.archive(settings, prune=prune)
    for error in summary.errors:
        err.print(f"hlingest: {error}", soft_wrap=True)
    fields = asdict(summary) | {"errors": len(summary.errors)}
    if as_json:
        print_json(fields)
    else:
        print_fields(fields)
    raise typer.Exit(1 if summary.errors else 0)
