import asyncio
import contextlib
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from hlingest.cli import options
from hlingest.cli.terminal import out
from hlingest.config import Settings
from hlingest.ingest.choice import choose_backend

_COIN = "BTC"
_DEPTH = 10
_NOTICE = "SIMULATED DATA from a made-up node. None of these prices is real. Ctrl-C stops."


def demo(
    grpc: options.Grpc = None,
    http: options.Http = None,
    seconds: options.Seconds = None,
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
    from hlingest.cli.screen import show_market
    from hlingest.client import AsyncClient
    from hlingest.daemon.app import running

    async with running(settings, choose_backend(settings.engine, settings.limits)) as daemon:
        out.print(_NOTICE, style="bold yellow", soft_wrap=True)
        out.print(f"Live page  http://{daemon.http}/")
        out.print(f"WebSocket  ws://{daemon.http}/ws")
        out.print(f"gRPC       {daemon.grpc}")
        client = AsyncClient(str(daemon.grpc))
        await show_market(client, _COIN, _DEPTH if out.is_terminal else 1, seconds, spare_lines=4)
