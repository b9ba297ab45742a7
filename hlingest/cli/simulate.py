"""The `hlingest simulate` command, which writes a simulated node's files."""

import signal
import threading
import time
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Annotated, Literal

import typer

from hlingest.errors import HlingestError, UsageError
from hlingest.node.paths import Layout
from hlingest.node.times import NS_PER_S

_DEFAULT_BLOCKS = 1000
_START_YEARS = range(2023, 2100)


def simulate(
    out: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")] = Path(
        "simulated"
    ),
    layout: Annotated[
        Layout, typer.Option(help="How the files are laid out.", case_sensitive=False)
    ] = Layout.BY_BLOCK,
    blocks: Annotated[
        int | None,
        typer.Option(min=0, help="How many blocks to write.", show_default="1000; no end if live"),
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Write 14.5 blocks a second, not at full speed.")
    ] = False,
    profile: Annotated[
        Literal["small", "mainnet"],
        typer.Option(help="8 books, or 1,200 with 500,000 orders.", case_sensitive=False),
    ] = "small",
    hidden_changes: Annotated[
        bool, typer.Option(help="Include changes that no status shows, such as TWAP slices.")
    ] = True,
    account_events: Annotated[
        bool, typer.Option(help="Include funding, transfers and every kind of liquidation.")
    ] = True,
    start: Annotated[
        datetime | None,
        typer.Option(
            metavar="TIME",
            help="The time of opening.json, in UTC. Funding is paid at each full hour after it.",
            show_default="2026-05-05T12:00:00",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same orders.")] = 0,
) -> None:
    """Write a simulated node's files, with opening.json, closing.json and meta/."""
    from dataclasses import replace

    from hlingest.cli.display.terminal import err, print_fields
    from hlingest.sim import ALL_STREAMS, PROFILES, STREAMS, NodeWriter, SimNode
    from hlingest.sim.live import live_blocks
    from hlingest.sim.node import DEFAULT_START_NS

    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UsageError(f"{out} is not an empty folder")
    start_ns = time.time_ns() if live else DEFAULT_START_NS
    if start:
        if live:
            raise UsageError("--live writes at the present time, so it takes no --start")
        if start.year not in _START_YEARS:
            raise UsageError(f"--start takes a year from {_START_YEARS[0]} to {_START_YEARS[-1]}")
        start_ns = int(start.replace(tzinfo=UTC).timestamp()) * NS_PER_S
    shape = replace(PROFILES[profile], hidden_changes=hidden_changes, account_events=account_events)
    node = SimNode(seed, shape, start_ns=start_ns)
    source = live_blocks(node) if live else iter(node.next_block, None)
    # Stop between blocks, so that the closing snapshot matches the files.
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    try:
        out.mkdir(parents=True, exist_ok=True)
        node.write_meta(out / "meta")
        node.write_snapshot(out / "opening.json")
        err.print(f"Writing simulated data to {out}. Ctrl-C stops.")
        block_limit = _DEFAULT_BLOCKS if blocks is None and not live else blocks
        with NodeWriter(out, layout, ALL_STREAMS if account_events else STREAMS) as writer:
            for block in islice(source, block_limit):
                writer.write(block)
                if stop.is_set():
                    break
        node.write_snapshot(out / "closing.json")
    except OSError as error:
        raise HlingestError(f"cannot write to {out}: {error.strerror}") from error
    print_fields({"folder": out, "layout": layout, "height": node.height})
