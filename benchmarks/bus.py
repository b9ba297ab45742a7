"""`hlingest publish`: all coins at mainnet's rate, into one NATS server on this machine."""

import asyncio
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from statistics import median
from threading import Thread

import grpc
import nats
import psutil

from benchmarks import live, load
from benchmarks.measure import row
from hlingest.client import Client
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub
from tests.support.bus import Broker, Publisher, ask
from tests.support.process import COMMAND

BLOCKS = 70
CROWD = 500


def cpu_s(process):
    return sum(psutil.Process(process.pid).cpu_times()[:2])


def stream_state(url):
    return ask(url, lambda client: client.jetstream().stream_info("HLINGEST")).state


def wait_until_stored(publisher, written):
    while publisher.metric("height") < max(written) - 1:
        time.sleep(0.1)  # asking more often would slow it


def arrivals(updates):
    """Notes when each height comes, on a thread."""
    seen = {}

    def listen():
        with suppress(grpc.RpcError):
            for update in updates:
                seen.setdefault(update.height, time.monotonic())

    Thread(target=listen, daemon=True).start()
    return seen


async def crowd(url, coin, count):
    """Consumers that only take their messages, each over its own connection."""

    async def take(message):
        pass

    for _ in range(count):
        stream = (await nats.connect(url)).jetstream()
        await stream.subscribe(f"hlingest.trades.{coin}", cb=take, ordered_consumer=True)
    print(flush=True)
    await asyncio.Future()


def bus():
    parse_ms = live.block_ms()
    with (
        live.warmed_up(load.short(), "subscriber_buffer_bytes = 268435456") as (daemon, writer),
        ExitStack() as stack,
    ):
        stack.callback((broker := Broker(live.SCRATCH)).kill)
        publisher = Publisher(
            live.SCRATCH / "publisher.log", daemon.address, broker.url, command=COMMAND
        )
        stack.callback(publisher.kill)
        began = time.monotonic()
        publisher.wait_until_joined()
        opening, [coin, *_] = stream_state(broker.url), daemon.busiest_coins()
        row(
            "first snapshots of all books",
            f"{time.monotonic() - began:.1f} s, {opening.bytes / 1e6:.0f} MB",
        )
        request = pb.SubscribeDeltasRequest(coins=[coin])
        call = OrderbookServiceStub(grpc.insecure_channel(daemon.address)).SubscribeDeltas(request)
        direct = arrivals(each for message in call for each in message.updates)
        relayed = arrivals(Client(broker.url).books(coin))
        live.wait_for(lambda: direct and relayed)

        def measured(pace):
            processes = (daemon.process, publisher.process, broker.process)
            before, state, began = (
                list(map(cpu_s, processes)),
                stream_state(broker.url),
                time.monotonic(),
            )
            written = writer.write(BLOCKS, pace * live.MAINNET_BLOCKS_PER_S)
            seconds = time.monotonic() - began
            wait_until_stored(publisher, written)
            shares = [
                (cpu_s(each) - old) / seconds for each, old in zip(processes, before, strict=True)
            ]
            now = stream_state(broker.url)
            heights = [each for each in written if each in direct and each in relayed]
            added = [1000 * (relayed[each] - direct[each]) for each in heights]
            row(
                f"at {pace}x mainnet's rate: delay to the busiest coin",
                f"median {median(added):.0f} ms more, worst {max(added):.0f}, last {added[-1]:.0f}",
                "keeps up",
            )
            row("  CPU: daemon, publisher, server", ", ".join(f"{each:.0%}" for each in shares))
            own_ms = 1000 * shares[1] * seconds / BLOCKS
            row(
                "  the publisher's for a block",
                f"{own_ms / parse_ms:.1f}x the baseline's {parse_ms:.1f} ms",
            )
            messages, size = now.messages - state.messages, now.bytes - state.bytes
            chain_s = BLOCKS / live.MAINNET_BLOCKS_PER_S
            return shares[0], messages / chain_s, size / chain_s

        # Each subject is looked up once.
        wait_until_stored(publisher, writer.write(BLOCKS // 2, live.MAINNET_BLOCKS_PER_S / 2))
        alone, messages, size = measured(0.5)
        measured(1)
        row("the stream", f"{messages:,.0f} messages a second, {size * 86400 / 1e9:.0f} GB a day")

        publisher.process.send_signal(signal.SIGSTOP)
        written = writer.write(BLOCKS, live.MAINNET_BLOCKS_PER_S)
        publisher.process.send_signal(signal.SIGCONT)
        began = time.monotonic()
        wait_until_stored(publisher, written)
        pace = BLOCKS / live.MAINNET_BLOCKS_PER_S / (time.monotonic() - began)
        row("catching up while the daemon is idle", f"{pace:.2f}x mainnet's rate", "above 1x")
        memory_mb = psutil.Process(publisher.process.pid).memory_info().rss / 2**20
        row("the publisher's memory", f"{memory_mb:.0f} MiB")
        command = [sys.executable, "-m", __name__, broker.url, coin, str(CROWD - 1)]
        consumers = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(consumers.kill)
        consumers.stdout.readline()
        crowded = measured(0.5)[0]
        row(
            f"the daemon's CPU with {CROWD} consumers",
            f"{crowded / alone:.2f}x that with one ({alone:.0%})",
            "the same",
        )


if __name__ == "__main__":
    asyncio.run(crowd(sys.argv[1], sys.argv[2], int(sys.argv[3])))
