import subprocess
import sys
from decimal import Decimal

from hlingest.sim import SimBlock
from tests.support import lines
from tests.support.datasets import backfill, csv_rows
from tests.support.mirror import levels_of
from tests.support.simulated import Node

HFTBACKTEST = """
import sys
from hftbacktest import BacktestAsset, HashMapMarketDepthBacktest
from hftbacktest.data.utils import tardis

data = tardis.convert(sys.argv[1:], buffer_size=100_000, ss_buffer_size=100_000)
asset = BacktestAsset().data(data).linear_asset(1.0).constant_order_latency(0, 0)
asset = asset.risk_adverse_queue_model().no_partial_fill_exchange().tick_size(0.1).lot_size(1e-5)
backtest = HashMapMarketDepthBacktest([asset])
backtest.elapse(60 * 10**9)
depth = backtest.depth(0)
top = (depth.best_bid, depth.best_bid_qty, depth.best_ask, depth.best_ask_qty)
print(*(round(each, 5) for each in top))
"""


def test_hftbacktest_ends_at_the_real_captures_top(tmp_path, capture):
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
    printed = subprocess.check_output([sys.executable, "-c", HFTBACKTEST, trades, book], text=True)
    top = capture.expected["top_of_book"][-1]
    assert printed.splitlines()[-1].split() == top["bid"][:2] + top["ask"][:2]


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
