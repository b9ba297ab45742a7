import gzip
import shutil
import zlib
from decimal import Decimal
from itertools import accumulate
from pathlib import Path

import pytest

from hlingest.sim import SimBlock, encode_block
from tests.support import lines
from tests.support.archives import light_node
from tests.support.datasets import backfill, csv_rows
from tests.support.mirror import levels_of
from tests.support.simulated import Node

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_the_real_capture_has_the_columns_of_tardis(tmp_path, capture):
    manifest = backfill(
        capture.folder("by_block"), tmp_path, "--snapshot", capture.snapshot, "--format", "tardis"
    )
    trades, book = (
        tmp_path / name / "2026-05-05/BTC.csv.gz" for name in ("trades", "incremental_book_L2")
    )
    assert manifest["rows"]["trades"] == 11
    assert ",".join(csv_rows(trades)[0].values()) == (
        "hyperliquid,BTC,1778002753024084,1778002753394308,316059956208702,buy,81308.0,0.00033"
    )
    assert (
        ",".join(csv_rows(book)[0])
        == "exchange,symbol,timestamp,local_timestamp,is_snapshot,side,price,amount"
    )


def test_each_day_opens_with_a_snapshot(tmp_path, engine):
    node = Node(tmp_path, start_ns=(1778025600 - 2) * 10**9)
    height = node.advance(80)
    manifest = backfill(
        node.data_dir, tmp_path / "out", "--snapshot", node.opening, "--format", "tardis"
    )
    days = [each for each in manifest["files"] if each["dataset"] != "trades"]
    assert len(days) == 2 * 8
    for day in days:
        rows = csv_rows(tmp_path / "out" / day["path"])
        assert rows[0]["is_snapshot"] == "true" and {row["symbol"] for row in rows} == {day["coin"]}
        book = {(row["side"], row["price"]): row["amount"] for row in rows}
        listing = node.books[height if "05-06" in day["path"] else 1029][day["coin"]]
        assert {key: sz for key, sz in book.items() if Decimal(sz)} == {
            (name, px): sz
            for name, side in (("bid", "B"), ("ask", "A"))
            for px, sz, _ in levels_of(listing, side)
        }


@pytest.mark.parametrize("appends", [False, True])
def test_local_times_never_fall_when_the_nodes_clock_does(tmp_path, appends):
    node, out = light_node(tmp_path), tmp_path / "out"
    flags = ["--snapshot", node.opening, "--format", "tardis", *["--append"] * appends]
    clock_ns, written = node.local_ns, {}
    # It is set back within a run, between two runs, and between two days.
    for ahead_s in [(3, 1), (0,), (0, 5)]:
        for each in ahead_s:
            for block in node.make(20):
                clock_ns += 1000
                written[block.time_ns // 1000] = (local_ns := clock_ns + each * 10**9) // 1000
                for stream, data in encode_block(block, "by_block", local_ns).items():
                    node.append(stream, data)
        if appends:
            backfill(node.data_dir, out, *flags)
    backfill(node.data_dir, out, *flags)
    for table in ("incremental_book_L2", "trades"):
        days = sorted(out.glob(f"{table}/*/BTC.csv.gz"))
        rows = [row for day in days for row in csv_rows(day)]
        own = [written[int(row["timestamp"])] for row in rows]
        assert len(days) == 2 and own != sorted(own)
        assert [int(row["local_timestamp"]) for row in rows] == list(accumulate(own, max))


def test_append_makes_one_gzip_member_of_each_day_of_version_1(tmp_path):
    """No day gets a new row, since the dataset has all of the sample."""
    out = shutil.copytree(FIXTURES / "backfill-v1/tardis", tmp_path / "out")

    def first_member(path):
        return zlib.decompressobj(31).decompress(path.read_bytes())

    old = {path: gzip.decompress(path.read_bytes()) for path in out.glob("*/*/*.gz")}
    assert len(old) == 5 and all(first_member(path).count(b"\n") == 1 for path in old)
    manifest = backfill(FIXTURES / "sample", out, "--format", "tardis", "--append")
    assert {path: first_member(path) for path in old} == old
    assert all(each["rows"] == len(csv_rows(out / each["path"])) for each in manifest["files"])


def test_coin_names_are_safe_and_distinct(tmp_path):
    coins = [
        "PURR/USDC",
        "PURR_USDC",
        "xyz:TSLA",
        "#1890",
        "@107",
        "kPEPE",
        "KPEPE",
        "../..",
        'a,"b',
        "=1+1",
    ]
    node = Node(tmp_path)
    diffs = [lines.compact(lines.new(oid, coin=coin)) for oid, coin in enumerate(coins)]
    node.write([SimBlock(1, node.sim.time_ns, [], diffs, [])])
    files = backfill(node.data_dir, tmp_path / "out", "--format", "tardis")["files"]
    paths = {each["coin"]: tmp_path / "out" / each["path"] for each in files}
    assert len({path.name.lower() for path in paths.values()}) == len(coins)
    assert {path.parent.name for path in paths.values()} == {"2026-05-05"}
    assert [csv_rows(paths[coin])[0]["symbol"] for coin in coins] == [*coins[:-1], "'=1+1"]
