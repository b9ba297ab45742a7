"""Mainnet-shaped load from the simulator, built once and kept in .bench/."""

import os
import random
import shutil
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from hlingest.sim import LAYOUTS, PROFILES, NodeWriter, SimBlock, SimNode
from hlingest.tail.compression import zstd

ROOT = Path(__file__).parents[1] / ".bench"
CAPTURE = Path(os.environ.get("MAINNET_DIR") or ROOT.parents[1] / "shared/mainnet") / "btc"
MAINNET = PROFILES["mainnet"]
OPENING_HEIGHT = 100_000
FILE_BLOCKS = 435  # 30 s of mainnet; the long load puts this many into each hourly file
LONG_FILES = 21  # over ten minutes, and 25 million events
HOUR_NS = 3600 * 10**9


def built(name, build):
    folder = ROOT / name
    if not folder.exists():
        print(f"(building {folder})", flush=True)
        unfinished = ROOT / "unfinished"
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        build(unfinished)
        unfinished.rename(folder)
    return folder


def simulated(name, profile, layouts=("by_block",), files=1, blocks=FILE_BLOCKS):
    """A folder with opening.json and a data folder for each layout."""

    def build(folder):
        node = SimNode(1, profile, height=OPENING_HEIGHT)
        node.write_snapshot(folder / "opening.json")
        with ExitStack() as stack:
            writers = [stack.enter_context(NodeWriter(folder / each, each)) for each in layouts]
            for index in range(files * blocks):
                block = node.next_block()
                for writer in writers:
                    writer.write(block, block.time_ns + index // blocks * HOUR_NS)

    return built(name, build)


def short():
    return simulated("short", MAINNET, LAYOUTS)


def long():
    return simulated("long", MAINNET, files=LONG_FILES)


def small():
    return simulated("small", PROFILES["small"])


def ten_times_the_orders():
    return simulated("tenfold", replace(MAINNET, resting_orders=5_000_000))


def thirty_megabyte_lines():
    return simulated("wide", replace(MAINNET, statuses_per_block=64_000), blocks=11)


def capture(layout):
    """The real capture, decompressed like the node's own files."""

    def build(folder):
        for path in CAPTURE.rglob("*.zst"):
            bare = folder / path.relative_to(CAPTURE).with_suffix("")
            bare.parent.mkdir(parents=True, exist_ok=True)
            bare.write_bytes(zstd.decompress(path.read_bytes()))

    return built("capture", build) / layout


def deep_level(depth):
    """Orders leave from anywhere in one level, and new ones join its back."""

    def order(oid):
        return (
            f'{{"coin":"BTC","side":"B","limitPx":"100.0","sz":"1.0","oid":{oid},"timestamp":1,'
            '"triggerCondition":"N/A","isTrigger":false,"triggerPx":"0.0","children":[],'
            '"isPositionTpsl":false,"reduceOnly":false,"orderType":"Limit","origSz":"1.0",'
            '"tif":"Alo","cloid":null}'
        )

    def build(folder):
        rng, oids, user = random.Random(1), list(range(depth)), "0x" + "ab" * 20
        entries = ",".join(f'["{user}",{order(oid)}]' for oid in oids)
        (folder / "opening.json").write_text(f'[{OPENING_HEIGHT},[["BTC",[[{entries}],[]]]]]')
        with NodeWriter(folder / "by_block", "by_block") as writer:
            for index in range(FILE_BLOCKS):
                statuses, diffs = [], []
                for fresh in range(depth + 550 * index, depth + 550 * (index + 1)):
                    at = rng.randrange(depth)
                    steps = (
                        ("canceled", oids[at], '"remove"'),
                        ("open", fresh, '{"new":{"sz":"1.0"}}'),
                    )
                    oids[at] = fresh
                    for name, oid, change in steps:
                        statuses.append(
                            f'{{"time":"2026-05-05T12:00:00.000000001","user":"{user}","hash":null,'
                            f'"builder":null,"status":"{name}","order":{order(oid)}}}'.encode()
                        )
                        diffs.append(
                            f'{{"user":"{user}","oid":{oid},"coin":"BTC","side":"B","px":"100.0",'
                            f'"raw_book_diff":{change}}}'.encode()
                        )
                writer.write(SimBlock(OPENING_HEIGHT + 1 + index, 10**18, statuses, diffs, []))

    return built(f"level-{depth}", build)


def files_of(data_dir, stream=""):
    """Oldest first."""
    found = data_dir.glob(f"{stream}*/hourly/*/*")
    return sorted(found, key=lambda path: (path.parent.name, int(path.name)))
