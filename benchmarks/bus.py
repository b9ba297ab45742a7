"""`hlingest publish`: all coins at mainnet's rate, into one NATS server on this machine."""

import asyncio
import gc
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from statistics import median

import nats
import orjson
import psutil

from benchmarks import live, load
from benchmarks.measure import row
from tests.support.bus import Broker, Publisher, ask
from tests.support.process import COMMAND

BLOCKS = 70
CROWD = 500
MINUTE_BLOCKS = round(60 * live.MAINNET_BLOCKS_PER_S)
SETTINGS = "subscriber_buffer_bytes = 268435456\nstale_after_s = 3600"


class Rig:
    """A writer, a daemon, a broker and a publisher."""

    def __init__(self, daemon, writer, broker, publisher):
        self.daemon, self.writer, self.broker, self.publisher = daemon, writer, broker, publisher

    def stream_state(self):
        return ask(self.broker.url, lambda client: client.jetstream().stream_info("HLINGEST")).state

    def cpu_s(self):
        processes = (self.daemon.process, self.publisher.process, self.broker.process)
        return [live.cpu_s(each.pid) for each in processes]

    def memory_mb(self):
        return psutil.Process(self.publisher.process.pid).memory_info().rss / 2**20

    def wait_until_stored(self, written):
        while self.publisher.metric("height") < max(written) - 1:
            time.sleep(0.1)  # asking more often would slow it

    def write(self, blocks):
        """Returns when each block was written, and a block's CPU in each process and in orjson."""
        parsing_s = []

        def parse(lines):
            if self.writer.count % 5 == 0:  # or the baseline itself would crowd the two cores
                began_s = time.thread_time()
                for line in lines:
                    orjson.loads(line)
                parsing_s.append(time.thread_time() - began_s)

        gc.disable()
        before_s = self.cpu_s()
        written = self.writer.write(blocks, live.MAINNET_BLOCKS_PER_S, between_blocks=parse)
        time.sleep(0.05)
        costs_ms = [
            1000 * (now - old) / blocks for now, old in zip(self.cpu_s(), before_s, strict=True)
        ]
        gc.enable()
        self.wait_until_stored(written)
        return written, costs_ms, 1000 * sum(parsing_s) / len(parsing_s)


@contextmanager
def publishing(folder):
    with live.warmed_up(folder, SETTINGS) as (daemon, writer), ExitStack() as stack:
        stack.callback((broker := Broker(live.SCRATCH)).kill)
        log = live.SCRATCH / "publisher.log"
        publisher = Publisher(log, daemon.address, broker.url, command=COMMAND)
        stack.callback(publisher.kill)
        began, rig = time.monotonic(), Rig(daemon, writer, broker, publisher)
        while publisher.metric("lacking_books") or not publisher.metric("height"):
            time.sleep(0.25)
        size_mb = rig.stream_state().bytes / 1e6
        row("first snapshots of all books", f"{time.monotonic() - began:.1f} s, {size_mb:.0f} MB")
        yield rig


def delays_ms(written, arrivals):
    """Returns each block's time from its first byte to the consumer's last book of it."""
    last = {height: at for at, height in arrivals}
    return [1000 * (last[height] - at) for height, at in written.items() if height in last]


def report_costs(costs_ms, baseline_ms):
    daemon_ms, own_ms, server_ms = costs_ms
    figure = f"{own_ms / baseline_ms:.2f}x  ({own_ms:.1f} ms, baseline {baseline_ms:.1f})"
    row("  the publisher's CPU for a block", figure, "<= 1.5x")
    row("  the daemon's, and the server's", f"{daemon_ms:.1f} ms, {server_ms:.1f} ms")


def bus():
    with publishing(load.short()) as rig, ExitStack() as stack:
        [coin, *_] = rig.daemon.busiest_coins()
        for name, coins in (("the busiest coin", [coin]), ("all coins", [])):
            with live.helper("clients", "nats_books", rig.broker.url, *coins) as arrivals:
                before = rig.stream_state()
                written, costs_ms, baseline_ms = rig.write(BLOCKS)
                after = rig.stream_state()
                time.sleep(2)
                delays = delays_ms(written, arrivals())
            figure = (
                f"median {median(delays):.0f} ms, worst {max(delays):.0f}, {len(delays)} blocks"
            )
            row(f"delay to a consumer of {name}", figure, "median < 70 ms")
            report_costs(costs_ms, baseline_ms)
        chain_s, alone_ms = BLOCKS / live.MAINNET_BLOCKS_PER_S, costs_ms[0]
        messages, size = after.messages - before.messages, after.bytes - before.bytes
        daily_gb = size / chain_s * 86400 / 1e9
        row("the stream", f"{messages / chain_s:,.0f} messages a second, {daily_gb:.0f} GB a day")

        rig.publisher.process.send_signal(signal.SIGSTOP)
        written = rig.writer.write(2 * BLOCKS, live.MAINNET_BLOCKS_PER_S)
        rig.publisher.process.send_signal(signal.SIGCONT)
        began = time.monotonic()
        rig.wait_until_stored(written)
        pace = 2 * chain_s / (time.monotonic() - began)
        row("catching up while the daemon is idle", f"{pace:.1f}x mainnet's rate", ">= 2x")
        row("the publisher's memory after that", f"{rig.memory_mb():.0f} MiB", "<= 150 MiB")

        command = [sys.executable, "-m", __name__, rig.broker.url, coin, str(CROWD)]
        consumers = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(consumers.kill)
        consumers.stdout.readline()
        crowded_ms = rig.write(BLOCKS)[1][0]
        row(
            f"the daemon's CPU with {CROWD} consumers",
            f"{crowded_ms / alone_ms:.2f}x that with one",
        )


def bus_for_ten_minutes():
    with (
        publishing(load.long()) as rig,
        live.helper("clients", "nats_books", rig.broker.url) as arrivals,
    ):
        written, costs_ms, baseline_ms = rig.write(10 * MINUTE_BLOCKS)
        time.sleep(2)
        seen, heights = arrivals(), list(written.items())
        minutes = [
            dict(heights[at : at + MINUTE_BLOCKS]) for at in range(0, len(heights), MINUTE_BLOCKS)
        ]
        medians = [f"{median(delays_ms(each, seen) or [float('inf')]):.0f}" for each in minutes]
        row("median delay for all coins, by minute", f"{' '.join(medians)} ms", "< 70 ms")
        report_costs(costs_ms, baseline_ms)
        row("  the publisher's memory", f"{rig.memory_mb():.0f} MiB", "<= 150 MiB")


async def crowd(url, coin, count):
    """Runs consumers that only take their messages, each over its own connection."""

    async def take(message):
        pass

    for _ in range(count):
        stream = (await nats.connect(url)).jetstream()
        await stream.subscribe(f"hlingest.trades.{coin}", cb=take, ordered_consumer=True)
    print(flush=True)
    await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(crowd(sys.argv[1], sys.argv[2], int(sys.argv[3])))
