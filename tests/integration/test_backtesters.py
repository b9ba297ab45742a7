"""The exports, in the backtests that they are for."""

import subprocess
import sys

import numpy

from tests.support.datasets import backfill

HFTBACKTEST = """
import sys
from hftbacktest import BacktestAsset, HashMapMarketDepthBacktest

asset = BacktestAsset().data(sys.argv[1:]).linear_asset(1.0).constant_order_latency(0, 0)
asset = asset.l3_fifo_queue_model().no_partial_fill_exchange().tick_size(0.1).lot_size(1e-5)
backtest = HashMapMarketDepthBacktest([asset.last_trades_capacity(1000)])
assert backtest.elapse(600 * 10**9) == 1  # the end of the data, and no error
depth = backtest.depth(0)
top = (depth.best_bid, depth.best_bid_qty, depth.best_ask, depth.best_ask_qty)
print(*(round(each, 5) for each in top), len(backtest.last_trades(0)))
"""

HFTBACKTEST_ON_TARDIS = """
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


NAUTILUS = """
import sys
from nautilus_trader.adapters.tardis.loaders import TardisCSVDataLoader
from nautilus_trader.backtest.node import BacktestNode
from nautilus_trader.config import *
from nautilus_trader.model.data import OrderBookDelta, TradeTick
from nautilus_trader.model.identifiers import InstrumentId
from nautilus_trader.model.enums import BookType
from nautilus_trader.trading.strategy import Strategy

catalog, book_csv, trades_csv = sys.argv[1:]
name = InstrumentId.from_str("BTC-USD-PERP.HYPERLIQUID")
venue = BacktestVenueConfig("HYPERLIQUID", "NETTING", "MARGIN", ["1000 USDC"], book_type="L3_MBO")
data = [
    BacktestDataConfig(catalog, kind, instrument_id=name) for kind in (OrderBookDelta, TradeTick)
]
quiet = BacktestEngineConfig(logging=LoggingConfig(bypass_logging=True))
run = BacktestRunConfig([venue], data, quiet, raise_exception=True, dispose_on_completion=False)
node = BacktestNode([run])
node.build()

class Follower(Strategy):
    def on_start(self):
        self.subscribe_order_book_deltas(name, BookType.L3_MBO)

node.get_engine(run.id).add_strategy(Follower())
node.run()
cache = node.get_engine(run.id).cache
book = cache.order_book(name)
top = (book.best_bid_price(), book.bids()[0].size(), book.best_ask_price(), book.asks()[0].size())
loader = TardisCSVDataLoader()
loaded = len(loader.load_deltas(book_csv)), len(loader.load_trades(trades_csv))
print(*(round(float(each), 5) for each in top), len(cache.trade_ticks(name)), *loaded)
"""


def last_line(script, *arguments):
    printed = subprocess.check_output([sys.executable, "-c", script, *arguments], text=True)
    return printed.splitlines()[-1].split()


def export(capture, out, output):
    flags = ["--snapshot", capture.snapshot, "--format", output]
    return backfill(capture.folder("by_block"), out, *flags)


def test_hftbacktest_runs_the_real_capture_order_by_order(tmp_path, capture):
    export(capture, tmp_path, "hftbacktest")
    path, top = tmp_path / "hftbacktest/2026-05-05/BTC-17.npz", capture.expected["top_of_book"][-1]
    assert last_line(HFTBACKTEST, path) == [*top["bid"][:2], *top["ask"][:2], "11"]
    events = numpy.load(path)["data"]
    fills = numpy.flatnonzero(events["ev"] & 0xFF == 13)
    assert len(fills) == 11 and (events["order_id"][fills] == events["order_id"][fills + 1]).all()


def test_nautilus_runs_the_real_capture_and_loads_every_tardis_row(tmp_path, capture):
    export(capture, tmp_path / "catalog", "nautilus")
    counts = export(capture, tmp_path / "csv", "tardis")["rows"]
    files = [tmp_path / "csv" / name / "2026-05-05/BTC.csv.gz" for name in counts]
    *top, trades, csv_deltas, csv_trades = last_line(NAUTILUS, tmp_path / "catalog", *files)
    expected = capture.expected["top_of_book"][-1]
    assert (top, trades, csv_trades) == (expected["bid"][:2] + expected["ask"][:2], "11", "11")
    assert int(csv_deltas) >= counts["incremental_book_L2"] > 22_000  # it adds a clear


def test_no_nautilus_id_passes_for_a_spread(tmp_path, node):
    files = backfill(
        node.data_dir, tmp_path / "out", "--snapshot", node.opening, "--format", "nautilus"
    )["files"]
    ids = {each["coin"]: each["path"].split("/")[2] for each in files}
    assert (
        len(set(ids.values())) == 8 and "_" not in "".join(ids.values()) and "SPOT" in ids["@107"]
    )


def test_hftbacktest_ends_at_the_real_captures_top_from_tardis_files(tmp_path, capture):
    export(capture, tmp_path, "tardis")
    files = [
        tmp_path / name / "2026-05-05/BTC.csv.gz" for name in ("trades", "incremental_book_L2")
    ]
    top = capture.expected["top_of_book"][-1]
    assert last_line(HFTBACKTEST_ON_TARDIS, *files) == top["bid"][:2] + top["ask"][:2]
