"""What one heavy client costs a light one, and the daemon's memory."""

import statistics
import time
from collections import Counter
from contextlib import ExitStack, nullcontext
from pathlib import Path

import orjson

from benchmarks import live, load, playing
from benchmarks.measure import row

BLOCKS = 50


def isolation():
    folder = load.short()
    with load.files_of(folder / "by_block", "node_raw_book_diffs")[0].open("rb") as file:
        [(user, _)] = Counter(e["user"] for e in orjson.loads(next(file))["events"]).most_common(1)
    with live.warmed_up(folder, "resume_window_s = 0.001") as (daemon, writer):
        clients = {
            "nobody": (),
            "4,800 l2Book subscriptions": (
                "socket",
                daemon.http,
                "l2Book",
                "*",
                "shapes",
                "careless",
            ),
            "l4Book for all coins": ("socket", daemon.http, "l4Book", "*", "careless"),
            "deltas of all coins": ("stream", daemon.address, "SubscribeDeltas"),
            "levels of all coins": ("stream", daemon.address, "SubscribeLevels"),
            "a GetStopOrders loop": ("stop_queries", daemon.address),
            "a loop of the busiest user's open orders": ("open_orders", daemon.http, user),
        }
        alone = None
        for name, client in clients.items():
            with (
                live.helper("clients", *client) if client else nullcontext(),
                live.socket_client(daemon.http, "l2Book", "BTC") as finish,
            ):
                began = writer.write(BLOCKS, live.MAINNET_BLOCKS_PER_S)
                written = {writer.time_ms[height]: when for height, when in began.items()}
                delays = [1000 * (at - written[ms]) for at, ms in finish() if ms in written]
            p90 = statistics.quantiles(delays, n=10)[8]
            alone = alone or p90
            row(f"a bystander's p90 beside {name}", f"{p90 / alone:.1f}x  ({p90:.1f} ms)", "<= 3x")


def l4_memory():
    if not load.CAPTURE.exists():
        return
    lines = playing.at_own_pace(load.capture("by_block"))
    with live.running(load.capture("snapshot.json")) as daemon, ExitStack() as stack:
        playing.play(lines[:9], live.SCRATCH / "data")
        live.wait_for(lambda: daemon.status().caught_up)
        before = daemon.memory_mb()
        _reset_peak(daemon)
        for _ in range(4):
            stack.enter_context(live.socket_client(daemon.http, "l4Book", "BTC"))
        playing.play(lines[9:], live.SCRATCH / "data")
        time.sleep(1)
        row(
            "four l4Book readers of real BTC",
            f"{_peak_mb(daemon) - before:+.0f} MB at the peak",
            "<= 100 MB",
        )


def _reset_peak(daemon):
    Path(f"/proc/{daemon.process.pid}/clear_refs").write_text("5")


def _peak_mb(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024
