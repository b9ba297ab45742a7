import json
import re
from collections import defaultdict
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import lz4.frame
import pytest

from hlingest.sim import LAYOUTS
from tests.support.datasets import backfill, content, rows
from tests.support.mirror import levels_of
from tests.support.process import hlingest, replay_json
from tests.support.simulated import DIFFS, FILLS, STATUSES, Node, compress

FIXTURES = Path(__file__).parents[2] / "fixtures"
MIDNIGHT_NS = 1778025600 * 10**9  # 2026-05-06


def as_decimals(levels):
    return [(Decimal(px), Decimal(sz), n) for px, sz, n in levels]


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_the_real_capture(tmp_path, capture, engine, layout):
    import polars

    manifest = backfill(
        capture.folder(layout), tmp_path, "--snapshot", capture.snapshot, "--statuses"
    )
    assert (manifest["quality"], manifest["gaps"], manifest["error_count"]) == ("exact", [], 0)
    assert [manifest["rows"][name] for name in ("order_events", "trades", "statuses")] == [
        1332,
        11,
        41_592,
    ]
    tops = {}
    for each in capture.expected["top_of_book"]:
        top = as_decimals([each["bid"], each["ask"]])
        if top not in list(tops.values())[-1:]:
            tops[each["height"]] = top
    assert tops == {
        row["height"]: [
            (row[f"{side}_px"], row[f"{side}_sz"], row[f"{side}_n"]) for side in ("bid", "ask")
        ]
        for row in rows(tmp_path, "bbo", "coin = 'BTC'")
    }
    frame = polars.read_parquet(tmp_path / "order_events")
    assert frame.schema["time"] == polars.Datetime("ns", "UTC")
    assert frame["time"].cast(polars.Int64)[0] == 1778002753024084407
    assert (frame["sz"][0], frame["kind"][0], frame["quality"][0]) == (
        Decimal("0.18007"),
        "resize",
        "exact",
    )


def test_real_fills_keep_every_field_and_their_notional_can_be_summed(tmp_path, capture):
    import duckdb

    backfill(capture.root / "fills", tmp_path)
    data = lz4.frame.decompress(next((capture.root / "fills").rglob("*.lz4")).read_bytes())
    lines = list(map(json.loads, data.splitlines()))
    legs = sorted(
        (
            (line["block_number"], index, user, leg)
            for line in lines
            for index, (user, leg) in enumerate(line["events"])
        ),
        key=lambda each: each[:2],
    )
    fills = rows(tmp_path, "fills")
    assert len(fills) == len(legs) > 90
    for row, (height, index, user, leg) in zip(fills, legs, strict=True):
        assert (row["height"], row["index"], row["user"]) == (height, index, user)
        liquidation = leg.pop("liquidation", None) or {}
        assert row["liquidation_method"] == liquidation.get("method")
        for name, value in leg.items():
            stored = row[re.sub("[A-Z]", lambda letter: "_" + letter[0].lower(), name)]
            if name != "time":
                assert stored == (Decimal(value) if isinstance(stored, Decimal) else value), name
    [(notional,)] = duckdb.sql(
        f"select sum(px * sz) from '{tmp_path}/trades/*/*.parquet'"
    ).fetchall()
    assert notional == sum(row["px"] * row["sz"] for row in rows(tmp_path, "trades")) > 159


def test_candles_are_the_trades_by_the_minute_and_say_where_some_may_be_missing(tmp_path):
    node, start_ns = Node(tmp_path, streams=[FILLS]), MIDNIGHT_NS - 150 * 10**9
    blocks = [
        replace(each, time_ns=start_ns + 2 * n * 10**9) for n, each in enumerate(node.make(160))
    ]
    lost, blocks[110:112] = blocks[110:112], []
    node.write(blocks)
    backfill(node.data_dir, tmp_path / "out", "--coin", "BTC")
    minutes = defaultdict(list)
    for block in blocks:
        for _, leg in map(json.loads, block.fills):
            if leg["coin"] == "BTC" and leg["crossed"] and leg["tid"]:
                minutes[block.time_ns // (60 * 10**9)].append(
                    (Decimal(leg["px"]), Decimal(leg["sz"]))
                )
    doubted = {each.time_ns // (60 * 10**9) for each in (blocks[0], *lost, blocks[-1])}
    assert len(minutes.keys() - doubted) > 1
    assert [list(row.values())[:9] for row in rows(tmp_path / "out", "candles")] == [
        [
            *(
                minute * 60 * 10**9,
                "BTC",
                trades[0][0],
                max(trades)[0],
                min(trades)[0],
                trades[-1][0],
            ),
            *(sum(sz for _, sz in trades), len(trades), minute not in doubted),
        ]
        for minute, trades in minutes.items()
    ]


def test_real_fills_alone(tmp_path, capture):
    manifest = backfill(capture.root / "fills", tmp_path)
    assert (manifest["rows"]["trades"], manifest["closing_snapshot"]) == (45, None)
    assert sorted(path.name for path in (tmp_path / "trades").iterdir()) == [
        "date=2026-03-14",
        "date=2026-03-15",
    ]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_rows_rebuild_the_simulators_books_across_midnight(tmp_path, engine, layout):
    node = Node(tmp_path, layout, start_ns=MIDNIGHT_NS - 3 * 10**9)
    blocks = []
    for suffix in (".lz4", ".zst", ".gz"):
        blocks += node.write(node.make(40))
        compress(node.path(STATUSES), suffix)
        node.next_hour()
    out = tmp_path / "out"
    manifest = backfill(
        node.data_dir, out, "--snapshot", node.opening, "--depth", 3, "--depth-interval-s", 1
    )
    assert {path.name for path in (out / "order_events").iterdir()} == {
        "date=2026-05-05",
        "date=2026-05-06",
    }

    books = {
        coin: [(s, Decimal(px), oid, Decimal(sz)) for s, px, oid, sz in book]
        for coin, book in node.books[1000].items()
    }
    for row in rows(out, "order_events"):
        book, order = books[row["coin"]], (row["side"], row["px"], row["oid"], row["sz"])
        at = next(
            (i for i, each in enumerate(book) if each[2] in (row["oid"], row["before_oid"])),
            len(book),
        )
        book[at : at + (row["kind"] != "place")] = [order] * (row["kind"] != "remove")
    for coin, book in node.sim.listing().items():
        ranked = sorted(
            books[coin], key=lambda each: (0, -each[1]) if each[0] == "B" else (1, each[1])
        )
        assert ranked == [(side, Decimal(px), oid, Decimal(sz)) for side, px, oid, sz in book]

    stops = set(node.stops[1000])
    for row in rows(out, "stop_events"):
        stops ^= {row["oid"]}
        assert (row["oid"] in stops) == (row["kind"] == "add") and row["sz"] != 0
    assert stops == node.sim.stop_oids()
    legs = [json.loads(each)[1] for block in blocks for each in block.fills]
    assert [row["tid"] for row in rows(out, "trades")] == [
        leg["tid"] for leg in legs if leg["crossed"] and leg["tid"]
    ]
    if layout != "plain":
        depth = rows(out, "depth", "coin = 'kPEPE' and side = 'A'")
        assert len(depth) == 3 * 9  # the first block, and each new second
        for row in depth:
            assert (row["px"], row["sz"], row["n"]) == as_decimals(
                levels_of(node.books[row["height"]]["kPEPE"], "A")
            )[row["level"]]
    assert manifest["rows"] == {name: len(rows(out, name)) for name in manifest["rows"]}


def test_both_engines_give_the_same_rows(tmp_path, native):
    node = Node(tmp_path)
    node.advance(100)
    node.make(2)
    node.advance(20)
    for engine in ("native", "python"):
        backfill(
            node.data_dir,
            tmp_path / engine,
            "--snapshot",
            node.opening,
            "--statuses",
            "--engine",
            engine,
        )
    assert content(tmp_path / "native") == content(tmp_path / "python")
    assert {
        row["quality"] for row in rows(tmp_path / "native", "order_events", "height > 1105")
    } == {"damaged"}
    assert {
        row["quality"] for row in rows(tmp_path / "native", "order_events", "height < 1100")
    } == {"exact"}


@pytest.mark.parametrize(
    "limits", [("1,030", "1_060"), ("2026-05-05 12:00:02.05 UTC", "2026-05-05T14:00:04.15+02:00")]
)
def test_a_range_and_a_coin_and_tomorrows_run(tmp_path, limits):
    node = Node(tmp_path)
    for _ in range(5):
        node.advance(20)
        node.next_hour()
    flags = ["--coin", "ETH", "--from", limits[0], "--to", limits[1]]
    today = backfill(node.data_dir, tmp_path / "today", "--snapshot", node.opening, *flags)
    assert (today["first"]["height"], today["last"]["height"]) == (1030, 1060)
    backfill(
        node.data_dir,
        tmp_path / "tomorrow",
        "--snapshot",
        tmp_path / "today/closing.json",
        "--coin",
        "ETH",
    )
    backfill(node.data_dir, tmp_path / "all", "--snapshot", node.opening)

    def of(name, dataset, where="true"):
        return [row | {"seq": 0, "index": 0} for row in rows(tmp_path / name, dataset, where)]

    for dataset in ("order_events", "trades"):
        assert of("today", dataset) + of("tomorrow", dataset) == of(
            "all", dataset, "coin = 'ETH' and height >= 1030"
        )


def test_repeats_count_once_and_damage_is_named(tmp_path):
    node = Node(tmp_path)
    blocks = node.write(node.make(30))
    node.next_hour()
    blocks += node.write(blocks[10:] + node.make(100))[20:]
    cut = compress(node.path(DIFFS), ".zst")
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size * 3 // 4])
    node.next_hour()
    resumed = node.write(node.make(5))
    done = hlingest(
        "backfill", node.data_dir, "--out", tmp_path / "out", "--snapshot", node.opening
    )
    assert done.returncode == 0 and f"{cut}, byte" in done.stderr and "cut short" in done.stderr
    [gap] = json.loads((tmp_path / "out/manifest.json").read_text())["gaps"]
    assert 1060 < gap["first_height"] < gap["last_height"] == resumed[0].height - 1
    places = rows(tmp_path / "out", "order_events", "kind = 'place' and quality = 'exact'")
    assert len(places) == sum(
        b'"new"' in diff
        for each in blocks
        if each.height < gap["first_height"]
        for diff in each.diffs
    )
    tids = [row["tid"] for row in rows(tmp_path / "out", "trades")]
    assert len(tids) == len(set(tids))


@pytest.mark.parametrize("output", ["parquet", "tardis"])
def test_version_1s_rows_are_still_written(tmp_path, output):
    """New columns and datasets may come, but none of these may go or change."""
    sample, stored = FIXTURES / "sample", FIXTURES / "backfill-v1" / output
    flags = ["--snapshot", sample / "opening.json", "--format", output, "--statuses"]
    manifest = backfill(sample, tmp_path, *flags)
    assert manifest.keys() >= json.loads((stored / "manifest.json").read_text()).keys()
    now = content(tmp_path)
    for name, old in content(stored).items():
        if isinstance(old, list) and old:
            kept = [column for column in old[0] if column != "seq"]  # the rows are sorted by it
            assert [[row[each] for each in kept] for row in now[name]] == [
                [row[each] for each in kept] for row in old
            ]
    verify = ["--snapshot", stored / "closing.json", "--verify", sample / "closing.json"]
    assert replay_json(sample, *verify)["differences"] == 0
