"""Real NATS servers and publishers, and what their stream holds."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import threading
import urllib.request
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import nats

from hlingest.client import AsyncClient, ClientError
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.events import trades_in
from tests.support.process import Daemon, skip_unless_ci, start, wait_for

UNPACKED_BY_MAKE = Path(__file__).parents[2] / "build/nats/usr/sbin"
KINDS = {
    "trades": pb.SubscribeTradesResponse,
    "deltas": pb.SubscribeDeltasResponse,
    "bbo": pb.SubscribeBboResponse,
    "marks": pb.PublisherMark,
}


class Broker:
    def __init__(self, folder, *flags):
        folders = [os.environ["PATH"], "/usr/sbin", str(UNPACKED_BY_MAKE)]
        if not (program := shutil.which("nats-server", path=os.pathsep.join(folders))):
            skip_unless_ci("nats-server is not installed")
        self._log, self._port = folder / "nats.log", -1
        self._command = [program, "-a", "127.0.0.1", "-js", "-sd", folder, *flags]
        self.start()

    def start(self):
        with self._log.open("w") as log:
            self.process = subprocess.Popen([*self._command, "-p", str(self._port)], stderr=log)
        wait_for(lambda: "Server is ready" in self._log.read_text())
        self._port = re.search(r"client connections on [\d.]+:(\d+)", self._log.read_text())[1]
        self.url = f"nats://127.0.0.1:{self._port}"

    def kill(self):
        self.process.kill()
        self.process.wait()


class Publisher(Daemon):
    def __init__(self, log_path, address, url, *flags, command=None, **settings):
        self.log_path, self.channel = log_path, None
        addresses = ["--grpc", address, "--nats", url, "--metrics", "127.0.0.1:0"]
        self.process = start(["publish", *addresses, *flags], settings, command, stderr=log_path)

    def metric(self, name, labels=""):
        url = f"http://{self.wait_for_log('listening')['metrics']}/metrics"
        with urllib.request.urlopen(url, timeout=30) as response:
            found = re.findall(
                rf"(?m)^hlingest_publish_{name}(\{{.*\}})? (.*)", response.read().decode()
            )
        return sum(float(value) for each, value in found if labels in each)

    def wait_for_height(self, height):
        wait_for(lambda: min(self.metric("height"), self.metric("trades_height")) >= height, 60)

    def wait_until_joined(self):
        wait_for(lambda: self.metric("height") and not self.metric("lacking_books"), 60)


def ask(url, question):
    async def main():
        client = await nats.connect(
            url, allow_reconnect=False, max_reconnect_attempts=1, reconnect_time_wait=0
        )
        try:
            return await question(client)
        finally:
            await client.close()

    return asyncio.run(main())


def stored(url):
    """Each subject's messages, read with the library's own consumer."""

    async def read(client):
        stream, found = client.jetstream(), defaultdict(list)
        last = (await stream.stream_info("HLINGEST")).state.last_seq
        subscription = await stream.subscribe("hlingest.>", ordered_consumer=True)
        while True:
            message = await subscription.next_msg(30)
            found[message.subject].append(
                KINDS[message.subject.split(".")[1]].FromString(message.data)
            )
            if message.metadata.sequence.stream >= last:
                return found

    return ask(url, read)


def leader_of(url):
    async def info(client):
        answer = await client.request("$JS.API.STREAM.INFO.HLINGEST", timeout=2)
        return json.loads(answer.data).get("cluster", {})

    try:
        return ask(url, info)
    except (nats.errors.Error, OSError):
        return {}


class Consumer:
    """Follows books and trades with the client, and keeps all that it was shown."""

    def __init__(self, address, *coins, after=None, **options):
        self.books, self.trades, self.errors = defaultdict(list), [], []
        self._client, self._coins, self._after = AsyncClient(address, **options), coins, after
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(self._follow())
        self._thread = threading.Thread(target=self._loop.run_until_complete, args=(self._task,))
        self._thread.start()

    async def _follow(self):
        async def books():
            async for book in self._client.books(*self._coins):
                listing = [
                    ("B" if o.is_bid else "A", f"{o.px:f}", o.oid, f"{o.sz:f}")
                    for o in book.orders()
                ]
                self.books[book.coin].append((book.height, book.quality, book.stale, listing))

        async def trades():
            async for trade in self._client.trades(*self._coins, after=self._after):
                self.trades.append(trade)

        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(books())
                tasks.create_task(trades())
        except* ClientError as errors:
            self.errors += errors.exceptions
        except* asyncio.CancelledError:
            pass

    def ends_at(self, node, timeout=40):
        """With the node's books, having been shown no exact one that was wrong or went back."""
        truth = {
            coin: book
            for coin, book in node.sim.listing().items()
            if coin in (self._coins or [coin])
        }
        wanted = {coin: [("exact", False, book)] for coin, book in truth.items()}
        wait_for(
            lambda: (
                wanted == {coin: [each[1:] for each in self.books[coin][-1:]] for coin in truth}
            ),
            timeout,
        )
        for coin in truth:
            exact = [
                (height, book)
                for height, quality, _, book in self.books[coin]
                if quality == "exact"
            ]
            assert all(book == node.books[height][coin] for height, book in exact)
            assert [height for height, _ in exact] == sorted(height for height, _ in exact)

    def qualities(self):
        return {each[1] for shown in list(self.books.values()) for each in shown}

    def close(self):
        self._loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join(30)


def check_stream(url, blocks=None):
    """Each trade once, and each coin's messages in order and chained. Returns the gaps."""
    subjects, gaps = stored(url), []
    trades = [
        [(each.height, each.index, each.tid) for message in messages for each in message.trades]
        for subject, messages in subjects.items()
        if ".trades." in subject
    ]
    assert all(each == sorted(set(each)) for each in trades)
    assert not blocks or sorted(each for some in trades for each in some) == trades_in(blocks)
    for subject, messages in subjects.items():
        if ".bbo." in subject or ".deltas." in subject:
            heights = [message.updates[0].height for message in messages]
            assert heights == sorted(heights), subject
        for before, message in pairwise(messages) if ".deltas." in subject else ():
            update, gaps = message.updates[0], [*gaps, *message.gaps]
            assert (
                message.gaps
                or before.updates[0].more
                or update.previous_height == before.updates[0].height
            )
            assert (
                update.reset or before.updates[0].more or update.height > before.updates[0].height
            )
    return gaps
