"""The history index with a day of mainnet's fills: its answers, and what it costs the daemon."""

import json
import os
import random
import select
import shutil
import sqlite3
import statistics
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest.mock import patch

import orjson

from benchmarks import live, load
from benchmarks.measure import row
from hlingest.events.coverage import HeldRange
from hlingest.events.index.database import Database
from hlingest.events.index.schema import (
    FILE_NAME,
    INTERVALS_MS,
    MAX_CANDLES,
    MIGRATIONS,
    IndexProgress,
    StreamProgress,
)
from hlingest.node.cursor import BEFORE, END, Cursor
from hlingest.node.paths import Stream
from hlingest.sim.node import DEFAULT_START_NS

DAY_FILLS = 26_000_000
USERS = 100_000
DAY_MS = 86_400_000
END_MS = DEFAULT_START_NS // 10**6  # where the load begins
COINS = ["BTC", "ETH", "SOL"]
LIVE_BLOCKS = 200
FLOOD_THREADS = 4

# A user's number is drawn so that the first few have millions of fills, and the last a handful.
FILLS = f"""
    WITH RECURSIVE counter(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM counter LIMIT {DAY_FILLS}),
    timed AS (SELECT n, {END_MS - DAY_MS} + n / 20 * 20 * {DAY_MS} / {DAY_FILLS} AS ms FROM counter)
    INSERT INTO fills SELECT
        printf('0x%040x', abs(random()) % (1 + abs(random()) % (1 + abs(random()) % {USERS}))
            >> abs(random()) % 12),
        ms, CAST(printf('%015d', n) AS BLOB), CAST(printf(?, ms, n) AS BLOB)
    FROM timed
"""
CANDLES = f"""
    WITH RECURSIVE back(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM back LIMIT {MAX_CANDLES})
    INSERT INTO candles SELECT :coin, :ms, ({END_MS} / :ms - n) * :ms,
        zeroblob(15), '81307.0', zeroblob(15), '81311.0', '81320.0', '81299.0', n, 5 << 56, n
    FROM back WHERE n * :ms < {END_MS}
"""


def day_of_fills():
    """Returns a state folder whose index holds the day before the load."""
    [source] = load.files_of(load.short() / "by_block", "node_fills")

    def build(folder):
        fill = next(each for line in source.open("rb") for each in orjson.loads(line)["events"])[1]
        template = orjson.dumps(fill | {"time": "%d", "oid": "%d"}).decode().replace('"%d"', "%d")
        with closing(Database(folder, 1 << 40)) as empty:
            empty.ask(lambda _: None)
        indexes = [each for each in MIGRATIONS[0].split(";") if "INDEX fills_by" in each]
        held = HeldRange(Cursor(1, 1, BEFORE), Cursor(load.OPENING_HEIGHT, DEFAULT_START_NS, END))
        streams = {Stream.FILLS: StreamProgress(ranges=[held])}
        progress = IndexProgress(fills_since_ms=END_MS - DAY_MS, streams=streams)
        with closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as index:
            index.executescript("PRAGMA journal_mode = OFF; PRAGMA cache_size = -1000000;")
            index.executescript("DROP INDEX fills_by_user; DROP INDEX fills_by_time;")
            index.execute(FILLS, (template,))
            index.executescript(";".join(indexes))
            rows = [{"coin": coin, "ms": ms} for coin in COINS for ms in INTERVALS_MS.values()]
            index.executemany(CANDLES, rows)
            index.execute("UPDATE progress SET json = ?", (progress.model_dump_json(),))

    return load.built("history", build)


def user(number):
    return f"0x{number:040x}"


def requests_of(kind, rng):
    """Yields requests without end, for users from the busiest to the rarest."""
    while True:
        name = user(int(USERS ** rng.random()) - 1)
        if kind == "userFills":
            yield {"type": kind, "user": name}
        elif kind == "userFillsByTime":
            yield {"type": kind, "user": name, "startTime": END_MS - rng.randrange(DAY_MS)}
        else:
            interval = rng.choice(["1m", "5m", "15m", "1h", "4h", "1d"])
            start_ms = END_MS - MAX_CANDLES * INTERVALS_MS[interval]
            period = {"coin": rng.choice(COINS), "interval": interval, "startTime": start_ms}
            yield {"type": kind, "req": period}


def timed(address, request):
    """Returns the milliseconds that an answer took, and its bytes."""
    began = time.perf_counter()
    with urllib.request.urlopen(f"http://{address}/info", json.dumps(request).encode()) as answer:
        size = len(answer.read())
    return 1000 * (time.perf_counter() - began), size


def flood(address):
    """Asks from a few threads without a pause, until standard input ends."""

    def ask(seed):
        kind, count = ("userFills", "userFillsByTime", "candleSnapshot")[seed % 3], 0
        requests = requests_of(kind, random.Random(seed))
        while not select.select([sys.stdin], [], [], 0)[0]:
            timed(address, next(requests))
            count += 1
        return count

    print("ready", flush=True)
    with ThreadPoolExecutor(FLOOD_THREADS) as pool:
        print(sum(pool.map(ask, range(FLOOD_THREADS))))


def delays(daemon, writer):
    with live.subscribed(daemon, 1, LIVE_BLOCKS // 2) as arrivals:
        began = writer.write(LIVE_BLOCKS // 2, live.MAINNET_BLOCKS_PER_S)
        return live.delays_ms(began, arrivals())


def cost(daemon, writer):
    """Returns the daemon's CPU for each live block, in ms, and its memory after them."""
    before_s = daemon.cpu_s()
    writer.write(LIVE_BLOCKS, live.MAINNET_BLOCKS_PER_S)
    return 1000 * (daemon.cpu_s() - before_s) / LIVE_BLOCKS, daemon.memory_mb()


def history():
    size_gb = (day_of_fills() / FILE_NAME).stat().st_size / 1e9
    row(f"a day of {DAY_FILLS:,} fills", f"{size_gb:.1f} GB")
    without_index = patch.dict(os.environ, BENCH_WITHOUT_INDEX="1")
    with without_index, live.warmed_up(load.short()) as (daemon, writer):
        bare_ms, bare_mb = cost(daemon, writer)
    state = shutil.copytree(day_of_fills(), load.ROOT / "history-in-use", dirs_exist_ok=True)
    os.sync()
    settings = f'state_dir = "{state}"\ncheckpoint_interval_s = 3600\nstale_after_s = 3600'
    try:
        with live.warmed_up(load.short(), settings) as (daemon, writer):
            cpu_ms, _ = cost(daemon, writer)
            row("CPU with the index", f"{cpu_ms / bare_ms:.2f}x  ({cpu_ms:.1f} ms a block)", "1.2x")
            for kind in ("userFills", "userFillsByTime", "candleSnapshot"):
                requests = requests_of(kind, random.Random(1))
                times, sizes = zip(
                    *(timed(daemon.http, next(requests)) for _ in range(100)), strict=True
                )
                figure = f"median {statistics.median(times):.0f} ms, worst {max(times):.0f} ms"
                row(f"{kind}, up to {max(sizes) / 1e3:,.0f} kB", figure, "50 ms")
            row("memory added by then", f"{daemon.memory_mb() - bare_mb:.0f} MiB", "50 MiB")
            alone = delays(daemon, writer)
            with live.helper("history", daemon.http) as end_flood:
                median, p99 = delays(daemon, writer)
                count = end_flood()
            figure = (
                f"{median / alone[0]:.2f}x  (median {median:.1f} ms; p99 {p99 / alone[1]:.2f}x)"
            )
            row(f"a bystander's delay beside {count:,} requests", figure, "1.2x")
    finally:
        shutil.rmtree(state)


if __name__ == "__main__":
    flood(sys.argv[1])
