"""What it costs the daemon to serve every coin, against parsing the same lines at the same pace."""

import gc
import time
from contextlib import ExitStack

import orjson

from benchmarks import live, load, release
from benchmarks.measure import row

BLOCKS = 45
GRPC_CASES = {
    "no subscriber": [],
    "deltas and best prices": ["SubscribeDeltas", "SubscribeBbo"],
    "levels": ["SubscribeLevels"],
    "trades": ["SubscribeTrades"],
    "taker orders": ["SubscribeTakerOrders"],
}
TARGETED = ("deltas and best prices", "levels")
SOCKET_CASES = {"the WebSocket's l2Book": ["l2Book"], "the WebSocket's bbo": ["bbo"]}
SOCKET_CASES["both of those"] = ["l2Book", "bbo"]


def cpu_ms(daemon, writer, calls=(), channels=()):
    """Returns a block's CPU in the daemon, with a subscriber to each stream, and in orjson."""
    parsing_s = []

    def parse(lines):
        began_s = time.thread_time()
        for line in lines:
            orjson.loads(line)
        parsing_s.append(time.thread_time() - began_s)

    with ExitStack() as stack:
        for call in calls:
            stack.enter_context(live.helper("clients", "stream", daemon.address, call))
        for channel in channels:
            stack.enter_context(live.socket_client(daemon.http, channel, "*", "careless"))
        gc.disable()
        stack.callback(gc.enable)
        before_s = daemon.cpu_s()
        began = writer.write(BLOCKS, live.MAINNET_BLOCKS_PER_S, between_blocks=parse)
        live.wait_for(lambda: daemon.status().height == max(began))
        return 1000 * (daemon.cpu_s() - before_s) / BLOCKS, 1000 * sum(parsing_s) / BLOCKS


def _report(name, costs_ms, target=""):
    cost_ms, baseline_ms = costs_ms
    times = f"{cost_ms:.1f} ms of CPU a block, baseline {baseline_ms:.1f}"
    row(name, f"{cost_ms / baseline_ms:.2f}x  ({times})", target)


def serving():
    settings = "resume_window_s = 0.001\nstale_after_s = 3600"
    with live.warmed_up(load.short(), settings) as (daemon, writer):
        for name, calls in GRPC_CASES.items():
            _report(name, cpu_ms(daemon, writer, calls), "<= 1x" if name in TARGETED else "")
        for name, channels in SOCKET_CASES.items():
            _report(name, cpu_ms(daemon, writer, channels=channels), "<= 1x")
    with live.warmed_up(load.short(), settings, release.checkout()) as (daemon, writer):
        for name in ("no subscriber", "deltas and best prices"):
            _report(f"{release.COMMIT}: {name}", cpu_ms(daemon, writer, GRPC_CASES[name]))
