"""The `hlingest demo` command, which runs the daemon on a simulated node and shows a book."""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from hlingest.cli import options

if TYPE_CHECKING:
    from hlingest.config import Settings

_REAL_NODE_SETTINGS = ("docker", "info_url", "state_dir", "layout", "snapshot_height")
_FILE_BLOCKS = 2000
_HOUR_NS = 3600 * 10**9
_COIN = "BTC"
_DEPTH = 10
_NOTICE = "SIMULATED DATA from a made-up node. None of these prices is real. Ctrl-C stops."


def demo(
    grpc: options.Grpc = None,
    http: options.Http = None,
    seconds: options.Seconds = None,
) -> None:
    """Run the daemon on a simulated node, and show a moving book."""
    import asyncio
    import tempfile

    with (
        tempfile.TemporaryDirectory(prefix="hlingest-demo-") as folder,
        _simulated_node(Path(folder)),
    ):
        settings = options.set_up(
            None,
            data_dir=folder,
            snapshot=Path(folder, "opening.json"),
            meta=Path(folder, "meta"),
            grpc=grpc,
            http=http,
            log_level="warning",
        )
        # Whatever the environment says, made-up books must not touch a real node or its state.
        settings = settings.model_copy(update=dict.fromkeys(_REAL_NODE_SETTINGS))
        asyncio.run(_show(settings, seconds))


@contextlib.contextmanager
def _simulated_node(folder: Path) -> Iterator[None]:
    """Runs a simulated node in a thread, writing its files to `folder` in real time."""
    from dataclasses import replace

    from hlingest.sim import ALL_STREAMS, PROFILES, NodeWriter, SimNode
    from hlingest.sim.live import live_blocks

    start_ns = time.time_ns()
    node = SimNode(profile=replace(PROFILES["small"], account_events=True), start_ns=start_ns)
    node.write_meta(folder / "meta")
    node.write_snapshot(folder / "opening.json")
    stop = threading.Event()

    def write() -> None:
        # Files roll over early and old ones are deleted, or a long demo would fill the disk.
        for count, block in enumerate(live_blocks(node)):
            hours, within = divmod(count, _FILE_BLOCKS)
            writer.write(block, start_ns + hours * _HOUR_NS)
            if within == 0:
                for stream in ALL_STREAMS:
                    writer.path(stream, start_ns + (hours - 2) * _HOUR_NS).unlink(missing_ok=True)
            if stop.is_set():
                return

    with NodeWriter(folder, "by_block", ALL_STREAMS) as writer:
        writer.write(node.next_block(), start_ns)
        thread = threading.Thread(target=write)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


async def _show(settings: "Settings", seconds: float | None) -> None:
    """Starts the daemon, prints its addresses, and shows a book for `seconds` or until Ctrl-C."""
    from hlingest.backend import choose_backend
    from hlingest.cli.display.screen import DisplayOptions, show_market
    from hlingest.cli.display.terminal import out
    from hlingest.client import AsyncClient
    from hlingest.daemon.app import running

    async with running(settings, choose_backend(settings.engine, settings.limits)) as daemon:
        out.print(_NOTICE, style="bold yellow", soft_wrap=True)
        out.print(f"Live page  http://{daemon.http}/")
        out.print(f"WebSocket  ws://{daemon.http}/ws")
        out.print(f"gRPC       {daemon.grpc}")
        client = AsyncClient(str(daemon.grpc))
        await show_market(
            client, _COIN, DisplayOptions(_DEPTH if out.is_terminal else 1), seconds, spare_lines=4
        )
