"""What a full hour's line of funding payments costs a daemon that is at mainnet's load."""

import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import orjson

from benchmarks import live, load
from benchmarks.measure import row
from hlingest.events.index.database import stored_progress
from hlingest.node.paths import Stream
from hlingest.tail.locate import height_key

PAYMENTS_BY_DEX = (321_000, 79_000)
USERS = 150_000
QUIET_BLOCKS, BUSY_BLOCKS = 150, 250
STATE = load.ROOT / "funding-state"


def funding_events():
    """Returns the JSON of an hour's events, cut where their times go, and the last user."""
    rng = random.Random(1)
    users = [f"0x{rng.getrandbits(160):040x}" for _ in range(USERS)]
    events = []
    for dex, count in enumerate(PAYMENTS_BY_DEX):
        deltas = []
        while len(deltas) < count:
            coin = f"{'xyz:' * dex}C{len(deltas) // 1000}"
            deltas += (
                {
                    "user": user,
                    "coin": coin,
                    "funding_amount": f"-{rng.randrange(10**6) / 1e5:.5f}1",
                    "szi": f"{rng.randrange(10**5) / 10:.1f}7",
                    "funding_rate": "0.0000055276",
                }
                for user in rng.sample(users, 1000)
            )
        inner = {"Funding": {"deltas": deltas}}
        events.append({"time": "TIME", "hash": "0x" + "0" * 64, "inner": inner})
    return orjson.dumps(events)[1:-1].split(b"TIME"), deltas[-1]["user"]


class MiscWriter:
    """Appends a line to the misc_events for each block, on a thread, as the node would."""

    def __init__(self, pool, file):
        self.funding = None  # goes into the next block
        self.funding_height = self.funding_written_at = None
        self._pool, self._file = pool, file

    def after_block(self, lines):
        head = lines[0][: lines[0].index(b"[") + 1]
        funding, self.funding = self.funding, None
        self._pool.submit(self._append, head, funding)

    def _append(self, head, funding):
        self._file.write(head)
        for count, text in enumerate(funding or ()):
            self._file.write(orjson.loads(head + b"]}")["block_time"].encode() * bool(count))
            self._file.write(text)
        self._file.write(b"]}\n")
        if funding:
            self.funding_height, self.funding_written_at = height_key(head), time.monotonic()


def peak_mb(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def indexed_at(misc):
    """Waits until the index has committed the funding's block, and returns when that was."""

    def is_indexed():
        progress = stored_progress(STATE)
        held = progress and progress.streams.get(Stream.MISC_EVENTS)
        height = misc.funding_height
        return height and held and len(held.ranges) == 1 and held.ranges[0].until.height > height

    live.wait_for(is_indexed)
    return time.monotonic()


def funding():
    events, last_user = funding_events()
    row(f"one line of {sum(PAYMENTS_BY_DEX):,} payments", f"{sum(map(len, events)) / 1e6:.0f} MB")
    _measure("a subscriber to one user", events, last_user)
    _measure("a subscriber to all", events, "")


def _measure(name, events, user):
    shutil.rmtree(STATE, ignore_errors=True)
    settings = f'state_dir = "{STATE}"\ncheckpoint_interval_s = 3600'
    with live.warmed_up(load.short(), settings) as (daemon, writer), ThreadPoolExecutor(1) as pool:
        [statuses] = load.files_of(live.SCRATCH / "data", "node_order_statuses")
        path = Path(str(statuses).replace("node_order_statuses", "misc_events"))
        path.parent.mkdir(parents=True)
        with path.open("ab", 0) as file, ThreadPoolExecutor(1) as watcher:
            misc = MiscWriter(pool, file)
            quiet = writer.write(QUIET_BLOCKS, live.MAINNET_BLOCKS_PER_S, misc.after_block)
            with live.helper("clients", "funding", daemon.address, user) as arrivals:
                Path(f"/proc/{daemon.process.pid}/clear_refs").write_text("5")  # resets the peak
                before_mb, misc.funding = daemon.memory_mb(), events
                indexing = watcher.submit(indexed_at, misc)
                busy = writer.write(BUSY_BLOCKS, live.MAINNET_BLOCKS_PER_S, misc.after_block)
                index_s = indexing.result() - misc.funding_written_at
                times, counts = zip(*arrivals(), strict=True)
            added_mb, updated = peak_mb(daemon) - before_mb, daemon.stop()["updated"]
    shutil.rmtree(STATE)
    assert user or sum(counts) == sum(PAYMENTS_BY_DEX), sum(counts)
    usual_ms, worst_ms = (
        1000 * max(when - began[height] for height, when in updated if height in began)
        for began in (quiet, busy)
    )
    row(f"with {name}: it has them after", f"{times[-1] - misc.funding_written_at:.1f} s", "< 5 s")
    row("  the worst delay of the books", f"{worst_ms:.0f} ms, else {usual_ms:.0f} ms", "+20 ms")
    row("  memory added at the peak", f"{added_mb:.0f} MiB", "<= 150 MiB")
    row("  committed to the index after", f"{index_s:.1f} s", "< 60 s")
