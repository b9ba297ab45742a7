"""`hlingest book` and `hlingest plot`."""

from pathlib import Path

import pytest

from hlingest.node.times import format_time
from tests.support.datasets import backfill, book, dumped, rows
from tests.support.mainnet import listing_hash
from tests.support.process import COMMAND, hlingest, replay_json
from tests.support.simulated import Node

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_the_real_capture_stands_alone(tmp_path, capture):
    backfill(capture.folder("by_block"), out := tmp_path / "out", "--snapshot", capture.snapshot)
    known = {row["oid"] for row in rows(out, "orders")}
    for row in rows(out, "order_events"):
        assert (row["oid"] in known) == (row["kind"] != "place")
        known.add(row["oid"])
    for top in capture.expected["top_of_book"][::17]:
        found = book(out, "BTC", top["height"])
        assert (found["quality"], found["bids"][0], found["asks"][0]) == (
            "exact",
            top["bid"],
            top["ask"],
        )
    last = capture.expected["top_of_book"][-1]["height"]
    assert listing_hash(dumped(out, "BTC", last)[1]) == capture.expected["listing_sha256"]
    verify = ["--snapshot", capture.snapshot, "--verify", tmp_path / "dump.json"]
    assert replay_json(capture.folder("by_block"), *verify, "--coin", "BTC")["differences"] == 0


@pytest.mark.both_engines
def test_a_book_is_the_simulators_in_queue_order_at_any_height_or_time(tmp_path, engine):
    node, out = Node(tmp_path, start_ns=(1778025600 - 5) * 10**9), tmp_path / "out"
    blocks = node.write(node.make(150))
    manifest = backfill(node.data_dir, out, "--snapshot", node.opening, orders_interval_s=4)
    assert len(manifest["openings"]) == 4 and rows(out, "order_events", "before_oid is not null")
    edges = [each["height"] + step for each in manifest["openings"][:2] for step in (-1, 0)]
    for height in (*edges, 1070, 1129, blocks[-1].height):
        assert dumped(out, "BTC", height)[:2] == ("exact", node.books[height]["BTC"])
    stops = set().union(*(dumped(out, coin, 1129)[2] for coin in node.books[1129]))
    assert stops == node.stops[1129]
    block = blocks[99]
    assert dumped(out, "ETH", format_time(block.time_ns + 5))[1] == node.books[block.height]["ETH"]
    assert (
        dumped(out, "ETH", format_time(block.time_ns - 1))[1] == node.books[block.height - 1]["ETH"]
    )


def test_what_cannot_be_answered_says_why(tmp_path, node):
    backfill(node.data_dir, out := tmp_path / "out")
    assert book(out, "BTC", 1001)["quality"] == "partial"
    assert "partial" in hlingest("book", out, "BTC", "--at", 1001).stdout
    for dataset, coin, at, cause in [
        (out, "BTC", 900, "begin at height 1001"),
        (out, "BTC", 2000, "end at height"),
        (out, "btc", 1001, "case matters"),
        (out, "", 1001, "case matters"),
        (tmp_path, "BTC", 1001, "no manifest.json"),
        (FIXTURES / "backfill-v1/parquet", "BTC", 1005, "not the orders that rested at the start"),
        (FIXTURES / "backfill-v1/tardis", "BTC", 1005, "needs parquet"),
    ]:
        done = hlingest("book", dataset, coin, "--at", at)
        assert done.returncode == 2 and cause in done.stderr, done.stderr
    assert (
        hlingest("book", out, "BTC", "--at", 1001, "--dump", out / "closing.json").returncode == 2
    )


def test_a_plot_shows_depth_trades_stops_and_gaps(tmp_path):
    from matplotlib.image import imread

    node, out = Node(tmp_path), tmp_path / "out"
    node.advance(150)
    node.make(30)
    node.advance(50)
    backfill(node.data_dir, out, "--snapshot", node.opening, "--depth-interval-s", 0.2)
    assert (
        hlingest("plot", out, "BTC", "--to", "9999-01-01", "--out", tmp_path / "a.svg").returncode
        == 0
    )
    drawn = (tmp_path / "a.svg").read_text()
    assert all(f"<!-- {each} -->" in drawn for each in ("buys", "sells", "gap", "damaged"))
    (tmp_path / "BTC.png").write_text("mine")
    done = hlingest("plot", FIXTURES / "backfill-v1/parquet", "BTC", cwd=tmp_path, command=COMMAND)
    assert done.stdout == "BTC-2.png\n" and imread(tmp_path / "BTC-2.png").std() > 0.1
