import time
from pathlib import Path
from typing import Annotated, Literal

import orjson
import typer

from hlingest.cli import options
from hlingest.cli.display.terminal import err, print_fields, print_problems, progress_bar
from hlingest.node.problems import Problem
from hlingest.offline.moments import parse_moment

_Moment = "HEIGHT|TIME"


def backfill(
    path: Annotated[
        str,
        typer.Argument(
            metavar="PATH", help="A node's data folder, an archive of it, or an fsspec URL."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the datasets go.")],
    snapshot: options.Snapshot = None,
    snapshot_height: options.SnapshotHeight = None,
    format: Annotated[
        Literal["parquet", "tardis"], typer.Option(help="Parquet datasets, or Tardis's daily CSV.")
    ] = "parquet",
    coins: options.Coins = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar=_Moment, help="The first block to write.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar=_Moment, help="The last block to write.")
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
    from hlingest.backfill.job import Request
    from hlingest.backfill.sources import Source

    settings = options.set_up(
        config,
        snapshot=snapshot and snapshot.absolute(),
        snapshot_height=snapshot_height,
        allowed_coins=coins,
        depth=depth,
        depth_interval_s=depth_interval_s,
        engine=engine,
    )
    first = parse_moment(start, "--from") if start else None
    last = parse_moment(end, "--to") if end else None
    request = Request(
        Source(path, requester_pays), out.absolute(), format, first, last, statuses, settings
    )
    began = time.perf_counter()
    with progress_bar() as progress:
        task = progress.add_task("backfill", total=None)
        manifest, warnings, row_seconds = run.backfill(
            request,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            on_total=lambda size: progress.update(task, total=size),
            on_progress=lambda size: progress.advance(task, size),
        )
    for warning in warnings:
        err.print(f"warning: {warning}")
    problems = [
        Problem("gap", gap["file"], gap["offset"], gap["cause"]) for gap in manifest["gaps"]
    ]
    print_problems(
        problems + [Problem(**each) for each in manifest["errors"]], manifest["error_count"]
    )
    summary = {name: manifest[name] for name in ("first", "last", "events", "quality")}
    summary |= {
        "gaps": len(problems),
        "errors": manifest["error_count"],
        "files": len(manifest["files"]),
    }
    summary["seconds"] = round(time.perf_counter() - began, 3)
    if as_json:
        print(
            orjson.dumps(
                summary | {"rows": manifest["rows"], "row_seconds": round(row_seconds, 3)}
            ).decode()
        )
        return
    for name in ("first", "last"):
        summary[name] = "  ".join(str(each) for each in (summary[name] or {}).values() if each)
    rows = {f"{dataset} rows": count for dataset, count in manifest["rows"].items()}
    print_fields({name: value for name, value in summary.items() if value is not None} | rows)
