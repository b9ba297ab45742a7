"""The `hlingest backfill` command, which turns archived node files into research datasets."""

import time
from typing import Annotated

import typer

from hlingest.backfill.format_table import Format
from hlingest.cli import options

_HEIGHT_OR_TIME = "HEIGHT|TIME"


def backfill(
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH...", help="Folders, files, globs, tarballs or URLs."),
    ],
    out: Annotated[str, typer.Option(metavar="DIR|URL", help="Where the dataset goes.")],
    snapshot: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|DIR",
            help="An L4 snapshot to start from, or a folder of them. Without, books are partial.",
        ),
    ] = None,
    snapshot_height: options.SnapshotHeight = None,
    format: Annotated[
        Format, typer.Option(help="What to write.", case_sensitive=False)
    ] = "parquet",
    append: Annotated[
        bool, typer.Option("--append", help="Add what is new in the input to the dataset.")
    ] = False,
    coins: options.Coins = None,
    start: Annotated[
        str | None,
        typer.Option("--from", metavar=_HEIGHT_OR_TIME, help="The first block to write."),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar=_HEIGHT_OR_TIME, help="The last block to write.")
    ] = None,
    depth: Annotated[
        int | None,
        typer.Option(metavar="N", help="Levels a side in depth snapshots.", show_default="20"),
    ] = None,
    depth_interval_s: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Between depth snapshots.", show_default="10"),
    ] = None,
    statuses: Annotated[bool, typer.Option("--statuses", help="Also write all statuses.")] = False,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=1000, metavar="N", help="Use this many of this machine's cores."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use an existing Dask cluster.")
    ] = None,
    requester_pays: Annotated[
        bool, typer.Option("--requester-pays", help="Pay for reading an S3 bucket.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace another run's data in --out.")
    ] = False,
    as_json: options.Json = False,
    engine: options.Engine = None,
    config: options.Config = None,
) -> None:
    """Turn archived files into research datasets. After a crash, the same command goes on."""
    from hlingest.backfill import run
    from hlingest.backfill.job import BackfillRequest
    from hlingest.backfill.work import Machines
    from hlingest.cli.display.terminal import (
        err,
        print_fields,
        print_json,
        print_problems,
        progress_bar,
    )
    from hlingest.node.problems import Problem

    settings = options.set_up(
        config,
        snapshot_height=snapshot_height,
        allowed_coins=coins,
        depth=depth,
        depth_interval_s=depth_interval_s,
        engine=engine,
    )
    snapshot = snapshot or (str(settings.snapshot) if settings.snapshot else None)
    request = BackfillRequest(
        paths, out, snapshot, format, start, end, statuses, append, requester_pays, settings
    )
    began = time.perf_counter()
    with progress_bar() as progress:
        task = progress.add_task("backfill", total=None)
        machines = Machines(
            workers,
            scheduler,
            on_total=lambda size: progress.update(task, total=size),
            on_progress=lambda size: progress.advance(task, size),
        )
        result = run.backfill(request, machines, overwrite=overwrite)
    manifest = result.manifest
    for warning in result.warnings:
        err.print(f"warning: {warning}")
    gaps = [Problem("gap", gap.file, gap.offset, gap.cause) for gap in result.gaps]
    print_problems(gaps + result.problems, manifest.error_count)
    summary = manifest.model_dump(mode="json", include={"first", "last", "events", "quality"})
    summary |= {"gaps": len(manifest.gaps), "errors": manifest.error_count}
    summary |= {"files": len(manifest.files), "skipped": len(manifest.skipped)}
    summary["seconds"] = round(time.perf_counter() - began, 3)
    if as_json:
        summary |= {"rows": manifest.rows, "row_seconds": round(result.seconds, 3)}
        print_json(summary)
        return
    summary |= {"first": manifest.first, "last": manifest.last}
    rows = {f"{dataset} rows": count for dataset, count in manifest.rows.items()}
    print_fields({name: value for name, value in summary.items() if value is not None} | rows)
