"""`--append`, chained runs, and healing from a folder of snapshots."""

import json
import random
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from tests.support.archives import archive_with_snapshots, keep_snapshot, light_node
from tests.support.datasets import backfill, book, content, dumped, files_in, manifest_of, rows
from tests.support.process import hlingest
from tests.support.simulated import DIFFS, FILLS, STATUSES, compress

FIXTURES = Path(__file__).parents[2] / "fixtures"


def grow(node, hours, each_step):
    """Writes each stream up to a byte of its own, twice an hour, as a running node would."""
    rng = random.Random(1)
    for _ in range(hours):
        encoded = [node.encode(block) for block in node.make(30)]
        rest = {stream: b"".join(each[stream] for each in encoded) for stream in node.streams}
        for _ in range(2):
            for stream, data in rest.items():
                cut = rng.randrange(len(data) * 2 // 3)
                node.append(stream, data[:cut])
                rest[stream] = data[cut:]
            each_step()
        for stream, data in rest.items():
            node.append(stream, data)
        node.next_hour()


@pytest.mark.parametrize(
    ("layout", "output"),
    [
        ("by_block", "parquet"),
        ("streaming", "parquet"),
        ("streaming", "tardis"),
        ("by_block", "hftbacktest"),
    ],
)
def test_appending_to_growing_files_gives_the_rows_of_one_run(tmp_path, layout, output):
    node, out = light_node(tmp_path, layout), tmp_path / "out"
    flags = ["--snapshot", node.opening, "--format", output, "--append"]
    grow(node, 2, lambda: backfill(node.data_dir, out, *flags))
    for path in node.data_dir.glob("*/hourly/20260505/*"):
        compress(path, ".zst")
    manifest = backfill(node.data_dir, out, *flags)
    backfill(node.data_dir, tmp_path / "whole", *flags)
    assert content(out) == content(tmp_path / "whole")
    assert (manifest["quality"], manifest["skipped"], manifest["error_count"]) == ("exact", [], 0)
    listed = {out / each["path"] for each in manifest["files"]}
    assert listed == set(out.glob("*/*/*"))
    before = files_in(out)
    again = hlingest("backfill", node.data_dir, "--out", out, *flags)
    assert "nothing was done" in again.stderr and files_in(out) == before
    if output == "parquet":
        import polars

        in_name_order = polars.concat(
            map(polars.read_parquet, sorted(out.glob("order_events/*/*")))
        )
        seqs = in_name_order.filter(coin="BTC")["seq"].to_list()
        assert seqs == sorted(set(seqs))


def test_appending_to_plain_files_loses_and_doubles_nothing(tmp_path):
    node, out = light_node(tmp_path, "plain"), tmp_path / "out"
    flags = ["--snapshot", node.opening]
    grow(node, 2, lambda: backfill(node.data_dir, out, *flags, "--append"))
    backfill(node.data_dir, out, *flags, "--append")
    backfill(node.data_dir, tmp_path / "whole", *flags, "--append")

    def terms(folder):
        return [(each["kind"], each["oid"], each["sz"]) for each in rows(folder, "order_events")]

    assert terms(out) == terms(tmp_path / "whole")
    assert rows(out, "fills") == rows(tmp_path / "whole", "fills")
    seqs = [each["seq"] for each in rows(out, "order_events", "coin = 'BTC'")]
    assert len(seqs) == len(set(seqs)) > 100


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
@pytest.mark.parametrize("ahead", [[FILLS], [STATUSES, DIFFS], [STATUSES]])
def test_chained_runs_meet_where_the_streams_end_unevenly(tmp_path, layout, ahead):
    node = light_node(tmp_path, layout)
    node.advance(20)
    uneven = node.write(node.make(20), ahead)
    backfill(node.data_dir, tmp_path / "first", "--snapshot", node.opening)
    node.write(uneven, set(node.streams) - set(ahead))
    node.advance(20)
    backfill(node.data_dir, tmp_path / "second", "--snapshot", tmp_path / "first/closing.json")
    backfill(node.data_dir, tmp_path / "whole", "--snapshot", node.opening)
    for name in ("order_events", "stop_events", "trades", "fills"):
        first, second, whole = (
            rows(tmp_path / each, name) for each in ("first", "second", "whole")
        )
        assert sorted(map(str, first + second)) == sorted(map(str, whole))


def test_append_refuses_other_options_and_names_a_file_that_came_too_late(tmp_path):
    node, out = light_node(tmp_path), tmp_path / "out"
    for _ in range(4):
        node.advance(10)
        node.next_hour()
    late = sorted(node.data_dir.glob("node_fills*/hourly/*/*"))[1]
    late.rename(tmp_path / "aside")
    [gap] = backfill(node.data_dir, out, "--append")["gaps"]
    assert gap["streams"] == ["fills"] and gap["after_time"] < gap["before_time"]
    for flags in (["--coin", "BTC"], ["--format", "tardis"], ["--statuses"], ["--depth", 3]):
        done = hlingest("backfill", node.data_dir, "--out", out, "--append", *flags)
        assert done.returncode == 2 and flags[0] in done.stderr
    (tmp_path / "aside").rename(late)
    done = hlingest("backfill", node.data_dir, "--out", out, "--append")
    assert f"{late}: it is older than the dataset's end" in done.stderr
    assert manifest_of(out)["gaps"] == [gap]


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_a_folder_of_snapshots_checks_and_heals(tmp_path, layout):
    snapshots, out = tmp_path / "snapshots", tmp_path / "out"
    node, heights, inside = archive_with_snapshots(tmp_path, layout, snapshots)
    flags = ["--snapshot", snapshots]
    manifest = backfill(node.data_dir, out, *flags)
    results = {each["height"]: each["result"] for each in manifest["checks"]}
    assert [results[each] for each in heights[1:]] == [
        "equal",
        "healed",
        "equal",
        "healed",
        "equal",
    ]
    assert (manifest["quality"], len([e for e in manifest["gaps"] if "diffs" in e["streams"]])) == (
        "exact",
        2,
    )
    assert [each["reason"] for each in manifest["skipped"]] == ["not a snapshot"]
    exact = [heights[0], heights[1] + 5, heights[2], heights[2] + 7, heights[4] + 1, heights[5] + 9]
    for height in exact:
        assert dumped(out, "ETH", height)[:2] == ("exact", node.books[height]["ETH"])
    for height in (heights[1] + 50, heights[2] - 1, inside - 1, inside + 1, heights[4] - 1):
        assert book(out, "ETH", height)["quality"] == "damaged"
    labels = {row["quality"] for row in rows(out, "order_events", f"height > {heights[4]}")}
    assert labels == {"exact"}

    late = backfill(node.data_dir, tmp_path / "late", *flags, "--from", heights[4] + 3)
    assert (late["inexact"], late["gaps"]) == ([], []) and late["first"]["height"] < heights[4] + 5
    for end in (heights[1] + 3, heights[2] - 2, heights[2], inside, heights[4] + 2):
        backfill(node.data_dir, tmp_path / "appended", *flags, "--append", "--to", end)
    appended = backfill(node.data_dir, tmp_path / "appended", *flags, "--append")
    limit = f"height < {appended['streams']['diffs']['last']['height']}"
    for name in ("order_events", "orders", "bbo", "trades"):
        assert rows(tmp_path / "appended", name, limit) == rows(out, name, limit)
    assert (appended["gaps"], appended["inexact"]) == (manifest["gaps"], manifest["inexact"])


def test_the_snapshot_that_a_dataset_began_with_is_not_late(tmp_path):
    node, snapshots, out = light_node(tmp_path), tmp_path / "snapshots", tmp_path / "out"
    node.advance(5)
    first = keep_snapshot(node, snapshots)
    for _ in range(2):
        height = node.advance(5)
        done = hlingest(
            "backfill", node.data_dir, "--out", out, "--snapshot", snapshots, "--append"
        )
        manifest = manifest_of(out)
        assert (manifest["last"]["height"], manifest["skipped"]) == (height, [])
        assert "--overwrite" not in done.stderr
    assert manifest["first"]["height"] < first  # the fills begin before the books


def test_rows_that_a_later_snapshot_shows_wrong_are_not_called_exact(tmp_path):
    node, snapshots, out = light_node(tmp_path), tmp_path / "snapshots", tmp_path / "out"
    first = keep_snapshot(node, snapshots)
    node.advance(10)
    second = keep_snapshot(node, snapshots)
    node.advance(10)
    (snapshots / "1015.json").write_text('[1015,[["BTC",')
    height, markets = json.loads((snapshots / f"{first}.json").read_text())
    resting = {oid for *_, oid, _ in node.books[node.sim.height]["ETH"]}
    bids = dict(markets)["ETH"]["book_orders"][0]
    bids.remove(next(each for each in reversed(bids) if each[1]["oid"] in resting))
    (snapshots / f"{first}.json").write_text(json.dumps([height, markets]))
    done = hlingest("backfill", node.data_dir, "--out", out, "--snapshot", snapshots)
    assert "the books differ from" in done.stderr and "1015.json" in done.stderr
    assert [each["result"] for each in manifest_of(out)["checks"]] == ["differs"]
    assert {
        (row["coin"], row["height"] <= second) for row in rows(out, "bbo", "quality = 'damaged'")
    } == {("ETH", True)}
    assert dumped(out, "ETH", second + 8)[:2] == ("exact", node.books[second + 8]["ETH"])


@pytest.mark.parametrize("appends", [False, True])
def test_a_loss_that_shows_late_is_dated_back_to_the_snapshot(tmp_path, appends):
    node, snapshots, out = light_node(tmp_path), tmp_path / "snapshots", tmp_path / "out"
    first, blocks = keep_snapshot(node, snapshots), node.make(40)
    early, late = ({oid for *_, oid, _ in node.books[first + n]["ETH"]} for n in (5, 20))
    gone = early & late - {oid for *_, oid, _ in node.sim.listing()["ETH"]}
    lost = b'"oid":%d,' % max(gone - {oid for *_, oid, _ in node.books[first]["ETH"]})
    for index, block in enumerate(blocks[:5]):
        kept = {
            name: [e for e in getattr(block, name) if lost not in e]
            for name in ("statuses", "diffs")
        }
        blocks[index] = replace(block, **kept)
    node.write(blocks)
    flags = ["--snapshot", snapshots, *["--append"] * appends]
    if appends:
        backfill(node.data_dir, out, *flags, "--to", first + 10)
        (snapshots / "late.json").write_text(f"[{first + 3},[]]")
    second = keep_snapshot(node, snapshots)
    node.advance(5)
    manifest = backfill(node.data_dir, out, *flags)
    asked = [("ETH", first + 7), ("BTC", first + 7), ("ETH", second + 1)]
    assert [book(out, *each)["quality"] for each in asked] == ["damaged", "exact", "exact"]
    assert ("had passed this snapshot" in str(manifest["skipped"])) == appends


@pytest.mark.parametrize(
    "stored",
    [*(FIXTURES / "backfill-v1/halfway").iterdir(), *(FIXTURES / "backfill-v2").iterdir()],
    ids=lambda path: str(path.relative_to(FIXTURES)),
)
def test_a_stored_dataset_is_appended_to(tmp_path, stored):
    """Each holds the blocks up to 1008 of these files."""
    data_dir, out = (
        FIXTURES / "backfill-v1-unfinished/data",
        shutil.copytree(stored, tmp_path / "out"),
    )
    flags = ["--format", stored.name, "--coin", "BTC"]
    manifest = backfill(data_dir, out, "--append", *flags)
    backfill(data_dir, tmp_path / "whole", "--snapshot", data_dir.parent / "opening.json", *flags)
    assert (manifest["version"], manifest["quality"], manifest["gaps"]) == (2, "exact", [])
    ours, whole = content(out), content(tmp_path / "whole")
    if "backfill-v2" in stored.parts:
        assert ours == whole
        return
    names = ["order_events", "trades", "candles"]
    for name in names if stored.name == "parquet" else ["trades/2026-05-05/BTC.csv.gz"]:
        assert [row | {"seq": 0} for row in ours[name]] == [row | {"seq": 0} for row in whole[name]]
    assert ours["closing"] == whole["closing"]
    if stored.name == "parquet":
        import polars

        assert len(polars.read_parquet(out / "trades")) == len(whole["trades"])
        assert dumped(out, "BTC", 1011) == dumped(tmp_path / "whole", "BTC", 1011)
        assert "version 1" in hlingest("book", out, "BTC", "--at", 1005).stderr
