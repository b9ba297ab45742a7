import asyncio
import contextlib
import tempfile
import threading
import time
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Group
from rich.live import Live

from hlingest.cli import options
from hlingest.cli.ladder import ladder
from hlingest.cli.terminal import out
from hlingest.config import Settings
from hlingest.ingest.choice import choose_backend
from hlingest.node.numbers import spell

_COIN = "BTC"
_NOTICE = "SIMULATED DATA from a made-up node. None of these prices is real. Ctrl-C stops."


def demo(
    grpc: options.Grpc = None,
    http: options.Http = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
) -> None:
    """Run the daemon on a simulated node, and show a moving book."""
    with tempfile.TemporaryDirectory(prefix="hlingest-demo-") as folder, _node(Path(folder)):
        settings = options.set_up(
            None,
            data_dir=folder,
            snapshot=Path(folder, "opening.json"),
            meta=Path(folder, "meta"),
            grpc=grpc,
            http=http,
            log_level="warning",
        )
        asyncio.run(_show(settings, seconds))


@contextlib.contextmanager
def _node(folder: Path) -> Iterator[None]:
    from hlingest.sim import NodeWriter, SimNode
    from hlingest.sim.live import live_blocks

    node = SimNode(start_ns=time.time_ns())
    node.write_meta(folder / "meta")
    node.write_snapshot(folder / "opening.json")
    stop = threading.Event()

    def write() -> None:
        for block in live_blocks(node):
            writer.write(block)
            if stop.is_set():
                return

    with NodeWriter(folder, "by_block") as writer:
        writer.write(node.next_block())
        thread = threading.Thread(target=write)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


async def _show(settings: Settings, seconds: float | None) -> None:
    from hlingest.daemon.app import running, until_signalled

    backend = choose_backend(settings.engine, settings.limits)
    signalled = asyncio.create_task(until_signalled())
    ends = time.monotonic() + (seconds if seconds is not None else float("inf"))
    async with running(settings, backend) as daemon:
        out.print(_NOTICE, style="bold yellow")
        out.print(f"gRPC: {daemon.grpc}")
        view = daemon.hub.view
        with Live(console=out) as live:
            while not signalled.done() and time.monotonic() < ends:
                bids, asks = (
                    [
                        (Decimal(spell(px)), Decimal(spell(sz)), n)
                        for px, sz, n in view.state.table.levels(_COIN, is_bid, 8)
                    ]
                    for is_bid in (True, False)
                )
                title = f"{_COIN}  height {view.height}  {view.quality(_COIN).label}"
                if out.is_terminal:
                    live.update(Group(title, ladder(bids, asks)))
                elif bids and asks:
                    print(f"{title}  bid {bids[0][0]}  ask {asks[0][0]}", flush=True)
                await asyncio.sleep(0.2)
