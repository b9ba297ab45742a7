"""Side by side with another server, on the same files and with the same client.

PEER is the command of one that is built already, and PEER_LAYOUT the layout that it reads. It runs
with HOME set to a folder that has `hl/data` and `snapshot.json`, can ask 127.0.0.1:3001 for that
snapshot, and must serve the WebSocket on 127.0.0.1:8000.
"""

import gc
import os
import shlex
import shutil
import statistics
import subprocess
import time
from dataclasses import replace
from types import SimpleNamespace

import orjson
import psutil

from benchmarks import live, load, playing
from benchmarks.measure import HLINGEST, row
from hlingest.sim.info_server import InfoServer

HOME = load.ROOT / "peer"
ADDRESS = "127.0.0.1:8000"
LIVE_BLOCKS, BURST_BLOCKS = 150, 100


def peer():
    if not (command := shlex.split(os.environ.get("PEER", ""))):
        row("left out", "PEER is not set")
        return
    layout = os.environ.get("PEER_LAYOUT", "by_block")
    # Without the changes that have no status, which end some servers.
    profile = replace(load.MAINNET, hidden_changes=False)
    blocks = LIVE_BLOCKS + BURST_BLOCKS
    folder = load.simulated("plain-rules", profile, ("by_block", "streaming"), blocks=blocks)
    snapshot = load.built("plain-rules-snapshot", lambda to: _without_stops(folder, to))
    lines = playing.at_mainnets_pace(folder / layout, blocks)
    ours = [
        *HLINGEST,
        "run",
        "--snapshot",
        "snapshot.json",
        "--grpc",
        "127.0.0.1:0",
        "--http",
        ADDRESS,
    ]
    for name, each, flags in (("hlingest", ours, ["early"]), ("the peer", command, [])):
        _race(name, each, flags, snapshot / "snapshot.json", lines)


def _without_stops(folder, to):
    gc.disable()
    height, markets = orjson.loads((folder / "opening.json").read_bytes())
    books = [[coin, market["book_orders"]] for coin, market in markets]
    (to / "snapshot.json").write_bytes(orjson.dumps([height, books]))
    gc.enable()


def _race(name, command, flags, snapshot, lines):
    shutil.rmtree(HOME, ignore_errors=True)
    data_dir = HOME / "hl/data"
    for each in {line.name for line in lines}:
        (data_dir / each).parent.mkdir(parents=True)
    # Fills without a counterpart, as mainnet has them, end some servers too.
    lines = [line for line in lines if "fills" not in line.name]
    os.link(snapshot, HOME / "snapshot.json")

    def write_snapshot(path, **options):
        """Later requests stay unanswered, which spares the server their cost."""
        time.sleep(600 * path.exists())
        shutil.copy(snapshot, path)

    last_live = load.OPENING_HEIGHT + LIVE_BLOCKS
    paced, burst = (
        [e for e in lines if (e.height <= last_live) == is_live] for is_live in (True, False)
    )
    with (
        InfoServer(SimpleNamespace(write_snapshot=write_snapshot), 3001),
        (HOME / "log").open("w") as log,
    ):
        options = {"cwd": HOME, "env": os.environ | {"HOME": str(HOME)}, "stdout": log}
        server = psutil.Popen(command, stderr=subprocess.STDOUT, **options)
        try:
            with live.socket_client(ADDRESS, "l2Book", "BTC", *flags) as finish:
                cpu_s = sum(server.cpu_times()[:2])
                written = playing.play(paced, data_dir)
                share = (sum(server.cpu_times()[:2]) - cpu_s) / (written[-1] - written[0])
                memory_mb = server.memory_info().rss / 2**20
                _wait_until_idle(server)
                burst_began = playing.play(burst, data_dir, speed=1000)[0]
                _wait_until_idle(server)
                seen = finish()
        finally:
            server.kill()
            server.wait()
    began = {line.time_ms: when for line, when in reversed(list(zip(paced, written, strict=True)))}
    arrived = {ms: at for at, ms in reversed(seen)}
    settled = sorted(began)[LIVE_BLOCKS // 3 :]  # a server may still be starting before that
    delays = [1000 * (arrived[ms] - began[ms]) for ms in settled if ms in arrived]
    p99 = statistics.quantiles(delays, n=100, method="inclusive")[98]
    row(
        f"{name}: a block's first byte to l2Book",
        f"median {statistics.median(delays):.1f} ms, p99 {p99:.1f} ms",
    )
    reached = len({line.height for line in burst if line.time_ms <= max(arrived)})
    row("  catching up", f"{reached / (arrived[max(arrived)] - burst_began):.0f} blocks a second")
    row("  at mainnet's rate", f"{share:.0%} of a core, {memory_mb:.0f} MB")


def _wait_until_idle(server):
    while server.cpu_percent(0.3) > 20:
        pass
