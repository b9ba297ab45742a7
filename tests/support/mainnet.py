"""The real capture, read in place."""

import hashlib
import json
import os
from functools import cache
from pathlib import Path

from hlingest.tail.compression import zstd

ROOT = Path(os.environ.get("MAINNET_DIR") or Path(__file__).parents[3] / "shared/mainnet")
TAKER = "0xc5f495382b73b04ca60d3b729534171724e3e856"  # an account that trades in the capture


class Capture:
    root = ROOT
    snapshot = ROOT / "btc/snapshot.json.zst"
    meta = ROOT / "meta"

    def __init__(self):
        self.expected = json.loads((ROOT / "btc/expected.json").read_text())

    def folder(self, layout):
        return ROOT / "btc" / layout

    def streams(self, layout):
        """Each stream's bytes, by the name of its folder."""
        return {path.parts[-4]: _inflate(path) for path in self.folder(layout).glob("*/*/*/*.zst")}

    def write(self, layout, data_dir):
        write_hour(data_dir, self.streams(layout))


def write_hour(data_dir, streams):
    # All folders first, or a daemon that looks in between would take a stream for missing.
    for name in streams:
        (data_dir / name / "hourly/20260505").mkdir(parents=True, exist_ok=True)
    for name, data in streams.items():
        (data_dir / name / "hourly/20260505/17").write_bytes(data)


@cache
def _inflate(path):
    return zstd.decompress(path.read_bytes())


def listing_hash(listing):
    lines = "".join(f"{side} {px} {oid} {sz}\n" for side, px, oid, sz in listing)
    return hashlib.sha256(lines.encode()).hexdigest()
