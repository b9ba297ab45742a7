"""A real daemon under a writer: latency, fan-out, sustained rate, memory and idling."""

import json
import shutil
import statistics
import subprocess
import sys
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import chain, islice

import grpc
import psutil

from benchmarks import load
from benchmarks.measure import baseline_s, row
from hlingest.sim import STREAMS
from hlingest.tail.locate import time_key
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub

MAINNET_BLOCKS_PER_S = 14.5
EVENTS_PER_BLOCK = 2750
SCRATCH = load.ROOT / "live"
FLAGS = ["--grpc", "127.0.0.1:0", "--http", "127.0.0.1:0", "--config", SCRATCH / "config.toml"]


class Daemon:
    def __init__(self, snapshot, data_dir, checkout):
        flags = [
            "--data-dir",
            data_dir,
            "--snapshot",
            snapshot,
            "--engine",
            "native",
        ]
        command = ["-m", "benchmarks.probe", SCRATCH / "probe.json", "run", *flags, *FLAGS]
        with (SCRATCH / "log").open("w") as log:
            self.process = psutil.Popen(
                [sys.executable, *map(str, command)], stderr=log, cwd=checkout
            )
        wait_for(lambda: "\n" in (SCRATCH / "log").read_text())
        listening = json.loads((SCRATCH / "log").read_text().splitlines()[0])
        self.address, self.http = listening["grpc"], listening["http"]
        self.stub = OrderbookServiceStub(grpc.insecure_channel(self.address))

    def status(self):
        return self.stub.GetStatus(pb.GetStatusRequest())

    def busiest_coins(self):
        markets = self.stub.GetMarkets(pb.GetMarketsRequest()).markets
        return [each.coin for each in sorted(markets, key=lambda each: -each.orders)[:10]]

    def memory_mb(self):
        return self.process.memory_info().rss / 2**20

    def cpu_s(self):
        return cpu_s(self.process.pid)

    def stop(self):
        """Returns what the probe noted."""
        if self.process.poll() is None:
            self.process.terminate()
            self.process.wait()
        return json.loads((SCRATCH / "probe.json").read_text())


def cpu_s(pid):
    """Returns the CPU of a process's threads, from a clock that is finer than `cpu_times`."""
    return time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid(3) gives it


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, (SCRATCH / "log").read_text()
        time.sleep(0.05)


@contextmanager
def running(snapshot, data_dir=SCRATCH / "data", settings="", checkout=None):
    shutil.rmtree(SCRATCH, ignore_errors=True)
    SCRATCH.mkdir()
    (SCRATCH / "config.toml").write_text(settings)
    daemon = Daemon(snapshot, data_dir, checkout)
    try:
        yield daemon
    finally:
        daemon.stop()
        shutil.rmtree(SCRATCH)


class Writer:
    """Appends a load's blocks as the node would."""

    def __init__(self, folder, stack):
        sources = [load.files_of(folder / "by_block", stream) for stream in STREAMS]
        lines = [
            chain.from_iterable(stack.enter_context(path.open("rb", 1 << 22)) for path in each)
            for each in sources
        ]
        self._blocks = enumerate(zip(*lines, strict=True), load.OPENING_HEIGHT + 1)
        self._files = []
        self.time_ms = {}  # by height
        self.writing_ms = []
        self.count = 0  # of the blocks written
        for paths in sources:
            path = SCRATCH / "data" / paths[0].relative_to(folder / "by_block")
            path.parent.mkdir(parents=True)
            self._files.append(stack.enter_context(path.open("ab", 0)))

    def write(self, count, per_s, between_blocks=None):
        """Returns when each height's first byte was written. The diffs come first.

        `between_blocks` gets each block's lines, once the daemon is done with them.
        """
        began, due, lines = {}, time.monotonic(), ()
        blocks = islice(self._blocks, count)
        while True:
            # The next block is fetched half-way, when the daemon is done with the last.
            time.sleep(max(0, due + 0.5 / per_s - time.monotonic()))
            if between_blocks and began:
                between_blocks(lines)
            height, lines = next(blocks, (None, ()))
            if height is None:
                return began
            self.time_ms[height] = time_key(lines[0][:200]) // 10**6
            due += 1 / per_s
            time.sleep(max(0, due - time.monotonic()))
            # The clock is read first: a write can wake the daemon before it returns.
            began[height], self.count = time.monotonic(), self.count + 1
            for index in (1, 0, 2):
                self._files[index].write(lines[index])
            self.writing_ms.append(1000 * (time.monotonic() - began[height]))


@contextmanager
def warmed_up(folder, settings="", checkout=None):
    with (
        running(folder / "opening.json", settings=settings, checkout=checkout) as daemon,
        ExitStack() as stack,
    ):
        writer = Writer(folder, stack)
        writer.write(10, 100)
        wait_for(lambda: daemon.status().height == load.OPENING_HEIGHT + 10)
        yield daemon, writer


@contextmanager
def subscribed(daemon, count, blocks, call="SubscribeDeltas", coins=None):
    """Gives a function that waits for the arrival times."""
    arguments = [daemon.address, call, count, daemon.status().height + blocks]
    arguments += daemon.busiest_coins() if coins is None else coins
    command = [sys.executable, "-m", "benchmarks.subscribers", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            yield lambda: json.loads(process.stdout.readline())
        finally:
            process.kill()


@contextmanager
def helper(module, *arguments):
    """Gives a function that ends it, and returns what it has seen."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            yield lambda: json.loads(process.communicate()[0])
        finally:
            process.kill()


def socket_client(address, channel, coins, *flags):
    return helper("clients", "socket", address, channel, coins, *flags)


def delays_ms(began, ended):
    """The median and the 99th percentile."""
    delays = [1000 * (when - began[height]) for height, when in ended if height in began]
    assert len(delays) > 0.9 * len(began)
    return statistics.median(delays), statistics.quantiles(delays, n=100)[98]


def block_ms():
    return 1000 * baseline_s(load.short() / "by_block") / load.FILE_BLOCKS


def latency():
    with warmed_up(load.small()) as (daemon, writer):
        began = writer.write(200, MAINNET_BLOCKS_PER_S)
        median, p99 = delays_ms(began, daemon.stop()["updated"])
    row("small block, write to books", f"median {median:.2f} ms, p99 {p99:.2f} ms", "< 1 ms")

    parse_ms = block_ms()
    with warmed_up(load.short()) as (daemon, writer):
        began = writer.write(400, MAINNET_BLOCKS_PER_S)
        median, _ = delays_ms(began, daemon.stop()["updated"])
    figure = f"{median / parse_ms:.2f}x  (median {median:.2f} ms, baseline {parse_ms:.2f} ms)"
    row("mainnet block, write to books", figure, "< 0.5x")
    row(
        "  of which writing it",
        f"median {statistics.median(writer.writing_ms):.2f} ms",
    )

    with warmed_up(load.short()) as (daemon, writer), subscribed(daemon, 1, 400) as arrivals:
        began = writer.write(400, MAINNET_BLOCKS_PER_S)
        median, p99 = delays_ms(began, arrivals())
        marks = daemon.stop()["gc"]
    figure = f"{p99 / parse_ms:.2f}x  (p99 {p99:.2f} ms, median {median:.2f} ms)"
    row("  to a subscriber of the ten busiest coins", figure, "< 4x")
    pauses = [
        end - start
        for start, end in zip(marks[::2], marks[1::2], strict=True)
        if start > min(began.values())
    ]
    row(
        "  longest garbage collection meanwhile",
        f"{1000 * max(pauses, default=0):.2f} ms",
        "no stall",
    )


def fan_out():
    blocks = 300
    with warmed_up(load.short()) as (daemon, writer), subscribed(daemon, 100, blocks) as arrivals:
        cpu_s = daemon.cpu_s()
        began = writer.write(blocks, MAINNET_BLOCKS_PER_S)
        share = (daemon.cpu_s() - cpu_s) * MAINNET_BLOCKS_PER_S / blocks
        median, p99 = delays_ms(began, arrivals())
        encoded = daemon.status().counters["pieces_encoded"] / blocks
    figure = f"median {median:.1f} ms, p99 {p99:.1f} ms, {share:.0%} of a core"
    row("100 subscribers of ten coins, to the last", figure, "keeps up")
    row("  pieces encoded for a block", f"{encoded:.1f}", "once a coin")


def stalls():
    """The worst delay of a block while something large is copied and written out."""

    def worst(name, daemon, began):
        delays = [
            when - began[height] for height, when in daemon.stop()["updated"] if height in began
        ]
        row(
            name,
            f"median {1000 * statistics.median(delays):.1f} ms, worst {1000 * max(delays):.1f} ms",
        )

    with warmed_up(load.short()) as (daemon, writer):
        worst("nothing else", daemon, writer.write(150, MAINNET_BLOCKS_PER_S))
    with warmed_up(load.short()) as (daemon, writer), ThreadPoolExecutor() as pool:
        request = pb.SubscribeDeltasRequest(coins=["BTC"], snapshot_interval_ms=1000)
        call = daemon.stub.SubscribeDeltas(request)
        pool.submit(deque, call, 0)
        began = writer.write(150, MAINNET_BLOCKS_PER_S)
        call.cancel()
        worst("a 50,000-order snapshot every second", daemon, began)
    settings = f"state_dir = '{SCRATCH / 'state'}'\ncheckpoint_interval_s = 2"
    with warmed_up(load.short(), settings) as (daemon, writer):
        began = writer.write(150, MAINNET_BLOCKS_PER_S)
        worst(f"{daemon.status().counters['checkpoints']} checkpoints in 10 s", daemon, began)


def sustained():
    per_s = 170_000 / EVENTS_PER_BLOCK
    with warmed_up(load.long()) as (daemon, writer):
        before, cpu_s = daemon.status().counters["events"], daemon.cpu_s()
        began = writer.write(int(60 * per_s), per_s)
        seconds = max(began.values()) - min(began.values())
        rate = (daemon.status().counters["events"] - before) / seconds
        share = (daemon.cpu_s() - cpu_s) / seconds
        _, p99 = delays_ms(began, daemon.stop()["updated"])
    row(
        f"{rate:,.0f} events a second for a minute",
        f"p99 {p99:.1f} ms, {share:.0%} of a core",
        "keeps up",
    )


def memory():
    folder, samples = load.long(), []
    with running(folder / "opening.json", folder / "by_block") as daemon:

        def sampled_to_the_end():
            status = daemon.status()
            if status.counters["events"] > 10**6:
                samples.append(daemon.memory_mb())
            return status.height == load.OPENING_HEIGHT + load.LONG_FILES * load.FILE_BLOCKS

        wait_for(sampled_to_the_end)
        events = daemon.status().counters["events"]
        figure = f"{samples[0]:.0f} MB early, {samples[-1]:.0f} at the end, peak {max(samples):.0f}"
        row(f"over {events / 1e6:.0f} million events", figure, "<= 200 MB, flat")
        wait_for(lambda: daemon.status().stale)
        cpu_s = daemon.cpu_s()
        time.sleep(20)
        row("idle", f"{(daemon.cpu_s() - cpu_s) / 20:.2%} of a core", "< 1%")
