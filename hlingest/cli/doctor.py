"""The `hlingest doctor` command, which checks a host and its settings and prints the findings."""

import typer

from hlingest.cli import options
from hlingest.errors import printable

_STYLES = {"ok": "", "skip": "dim", "warn": "yellow", "fail": "red"}


def doctor(
    config: options.Config = None,
    data_dir: options.DataDir = None,
    docker: options.Docker = None,
    snapshot: options.Snapshot = None,
    snapshot_height: options.SnapshotHeight = None,
    meta: options.Meta = None,
    info_url: options.InfoUrl = None,
    state_dir: options.StateDir = None,
    grpc: options.Grpc = None,
    http: options.Http = None,
    engine: options.Engine = None,
    as_json: options.Json = False,
) -> None:
    """Check whether `run` would give exact books with these settings. Changes nothing."""
    import asyncio

    from hlingest.cli.display.terminal import out, print_json
    from hlingest.doctor.examination import examine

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
    findings = asyncio.run(examine(settings))
    is_well = not any(each.verdict == "fail" for each in findings)
    if as_json:
        print_json({"ok": is_well, "checks": [each._asdict() for each in findings]})
    else:
        for check, verdict, detail, cure in findings:
            line = f"{verdict:<4}  {check:<15}  {detail}" + (f". Cure: {cure}" if cure else "")
            out.print(printable(line, 1000), style=_STYLES[verdict], soft_wrap=True)
    raise typer.Exit(0 if is_well else 1)
