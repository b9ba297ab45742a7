import asyncio
from pathlib import Path
from typing import Annotated

import typer

from hlingest.backend import choose_backend
from hlingest.cli import options


def run(
    config: options.Config = None,
    data_dir: Annotated[
        str | None,
        typer.Option(
            metavar="DIR",
            help="The node's data folder; with --docker, the one inside the container.",
            show_default="~/hl/data",
        ),
    ] = None,
    docker: Annotated[
        str | None, typer.Option(metavar="CONTAINER", help="Read the files through docker exec.")
    ] = None,
    snapshot: options.Snapshot = None,
    snapshot_height: options.SnapshotHeight = None,
    meta: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder with meta.json and its kin, for market ids."),
    ] = None,
    info_url: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The node's info server, for snapshots and market ids."),
    ] = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep checkpoints here, and go on from them.")
    ] = None,
    grpc: options.Grpc = None,
    http: options.Http = None,
    engine: options.Engine = None,
) -> None:
    """Follow a node's files and serve its books."""
    from hlingest.daemon.app import run_daemon  # the other commands start faster without it

    settings = options.set_up(
        config,
        data_dir=data_dir,
        docker=docker,
        snapshot=snapshot,
        snapshot_height=snapshot_height,
        meta=meta,
        info_url=info_url,
        state_dir=state_dir,
        grpc=grpc,
        http=http,
        engine=engine,
    )
    asyncio.run(run_daemon(settings, choose_backend(settings.engine, settings.limits)))
