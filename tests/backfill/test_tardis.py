from decimal import Decimal

from hlingest.sim import SimBlock
from tests.support import lines
from tests.support.datasets import backfill, csv_rows
from tests.support.mirror import levels_of
from tests.support.simulated import Node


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
