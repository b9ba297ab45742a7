"""The `liquidations` and `funding` tables."""

import json
import shutil
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import pytest

from hlingest.node.times import format_time, parse_time
from hlingest.tail.compression import zstd
from tests.support import lines
from tests.support.archives import light_node
from tests.support.datasets import backfill, content, manifest_of, rows
from tests.support.process import COMMAND, hlingest
from tests.support.simulated import compress

FIXTURES = Path(__file__).parents[2] / "fixtures"
LAYOUTS = ["by_block", "streaming", "plain"]
COINS = ("BTC", "ETH", "xyz:MRNA")
ZERO_HASH = "0x" + "0" * 64
TRANSFER = {"LedgerUpdate": {"users": [lines.USER], "delta": {"type": "deposit", "usdc": "5.0"}}}


def funding(count, first_user=0):
    deltas = [
        {
            "user": f"0x{number:040x}",
            "coin": COINS[number % 3],
            "funding_amount": f"-0.{number + 1:05d}1",
            "szi": f"{number}.5",
            "funding_rate": "0.0000125",
        }
        for number in range(first_user, first_user + count)
    ]
    return {"Funding": {"deltas": deltas}}


def encode(layout, height, time, *inners):
    events = [{"time": time, "hash": ZERO_HASH, "inner": inner} for inner in inners]
    if layout == "plain":
        return lines.bare(*events)
    groups = [events] if layout == "by_block" else [[event] for event in events]
    return b"".join(lines.block(height, *group, time=time) for group in groups)


def append(data_dir, layout, hour, data):
    folder = "misc_events" + ("" if layout == "plain" else f"_{layout}")
    (path := data_dir / folder / "hourly" / hour).parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(data)
    return path


def time_of(height):
    """Hour 10 has the heights from 100 to 103, hour 11 those from 104, and so on."""
    return f"{datetime(2026, 5, 5, 10) + timedelta(minutes=15 * (height - 100)):%FT%T}.5"


def hour_of_events(layout, hour, payments=1200):
    """The first block has three dexes' funding, of which one is empty, around a transfer."""
    first = 100 + 4 * (hour - 10)
    dexes = [funding(payments), TRANSFER, funding(0), funding(5, first_user=payments)]
    blocks = [dexes, [], [TRANSFER, {"SomethingNew": {}}], []]
    return b"".join(encode(layout, at, time_of(at), *each) for at, each in enumerate(blocks, first))


def write_hours(data_dir, layout, hours=(10, 11, 12), **options):
    return [
        append(data_dir, layout, f"20260505/{hour}", hour_of_events(layout, hour, **options))
        for hour in hours
    ]


def payments_in(data, coins=COINS):
    """What the bytes hold, read without hlingest."""
    parsed = map(json.loads, data.splitlines())
    events = [(line, event) for line in parsed for event in line.get("events", [line])]
    return [
        (
            *(line.get("block_number"), parse_time(event["time"]), delta["user"], delta["coin"]),
            *(Decimal(delta[name]) for name in ("funding_amount", "szi", "funding_rate")),
        )
        for line, event in events
        for delta in event["inner"].get("Funding", {"deltas": []})["deltas"]
        if delta["coin"] in coins
    ]


def payments_of(out):
    columns = ("height", "time", "user", "coin", "amount", "szi", "rate")
    return [tuple(row[name] for name in columns) for row in rows(out, "funding")]


def test_real_liquidations_are_counted_once_and_told_apart(tmp_path, capture):
    excerpts = capture.root / "excerpts"
    kinds = {
        "node_fills/hourly/20261022/13": ["market"] * 10,
        "node_fills/hourly/20261024/23": [],
        "node_fills_streaming/hourly/20261029/20": ["backstop"] * 6,
        "node_fills_streaming/hourly/20261024/15": ["borrow"] * 2,
        "node_fills_streaming/hourly/20260628/8": [],  # the counterparty's leg alone
        "partial/node_fills/hourly/20251010/21": ["adl"],
    }
    for number, (name, expected) in enumerate(kinds.items()):
        manifest = backfill(excerpts / name, out := tmp_path / str(number))
        parsed = map(json.loads, (excerpts / name).read_text().splitlines())
        fills = [
            each
            for line in parsed
            for each in ([line] if isinstance(line, list) else line["events"])
        ]
        legs = [(user, leg) for user, leg in fills if "liquidation" in leg]
        others = {leg["tid"]: u for u, leg in legs if u != leg["liquidation"]["liquidatedUser"]}
        found = rows(out, "liquidations")
        assert [row["kind"] for row in found] == expected
        assert [
            (row["user"], row["counterparty"], row["sz"], row["liquidation_mark_px"])
            for row in found
        ] == [
            (user, others[leg["tid"]], Decimal(leg["sz"]), Decimal(leg["liquidation"]["markPx"]))
            for user, leg in legs
            if user == leg["liquidation"]["liquidatedUser"]
        ]
        as_fills = [{k: row[k] for k in row.keys() - {"kind", "counterparty"}} for row in found]
        assert all(row in rows(out, "fills") for row in as_fills)
        assert manifest["tables_since"] == {"liquidations": manifest["first"]}


@pytest.mark.parametrize(
    "name", ["node_fills/hourly/20261022/13", "node_fills_streaming/hourly/20261029/20"]
)
def test_liquidations_that_are_appended_leg_by_leg_keep_their_counterparty(tmp_path, capture, name):
    source, path = capture.root / "excerpts" / name, tmp_path / "data" / name
    path.parent.mkdir(parents=True)
    legs = source.read_bytes().splitlines(keepends=True)
    for count in (1, 3, 4, len(legs)):
        path.write_bytes(b"".join(legs[:count]))
        backfill(tmp_path / "data", tmp_path / "out", "--append")
    backfill(source, tmp_path / "whole")
    # A streaming block has the local time of the last line that its run has read.
    appended, whole = (
        [row | {"local_time": None} for row in rows(tmp_path / each, "liquidations")]
        for each in ("out", "whole")
    )
    assert appended == whole != []


def test_real_misc_events_alone(tmp_path, capture):
    excerpts = capture.root / "excerpts"
    backfill(excerpts / "partial/misc_events_streaming", tmp_path / "out")
    data = (excerpts / "partial/misc_events_streaming/hourly/20261022/20").read_bytes()
    assert payments_of(tmp_path / "out") == payments_in(data) != []
    transfers = backfill(excerpts / "misc_events", tmp_path / "transfers")
    assert (transfers["rows"], transfers["error_count"], transfers["gaps"]) == ({}, 0, [])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_payment_is_a_row_and_the_flags_choose_among_them(tmp_path, layout):
    data_dir, out = tmp_path / "data", tmp_path / "out"
    paths = write_hours(data_dir, layout)
    hours = [path.read_bytes() for path in paths]
    compress(paths[0], ".lz4"), compress(paths[1], ".zst")
    manifest = backfill(data_dir, out)
    assert payments_of(out) == payments_in(b"".join(hours))
    assert len({(row["time"], row["index"]) for row in rows(out, "funding")}) == 3 * 1205
    assert (manifest["gaps"], manifest["error_count"], manifest["skipped"]) == ([], 0, [])
    assert manifest["tables_since"]["funding"]["time"] == "2026-05-05T10:00:00.500000000Z"

    start, end = (time_of(101), time_of(107)) if layout == "plain" else (104, 104)
    flags = ["--from", start, "--to", end, "--coin", "xyz:MRNA", "--coin", "btc"]
    done = hlingest("backfill", data_dir, "--out", tmp_path / "some", *flags)
    assert payments_of(tmp_path / "some") == payments_in(hours[1], ["xyz:MRNA"])
    assert rows(tmp_path / "some", "funding")[-1] in rows(out, "funding")  # with the same index
    assert "--coin btc is not" in done.stderr and "--coin xyz:MRNA" not in done.stderr


@pytest.mark.parametrize("layout", LAYOUTS)
def test_appending_in_steps_gives_the_funding_of_one_run(tmp_path, layout):
    data_dir, out, written = tmp_path / "data", tmp_path / "out", b""
    for hour in (10, 11):
        data = hour_of_events(layout, hour)
        first_end = data.index(b"\n") + 1
        # Inside the payments, and after a line that need not be its block's last.
        cuts = [0, *[first_end // 2] * (hour == 11), first_end, len(data)]
        for start, end in pairwise(cuts):
            append(data_dir, layout, f"20260505/{hour}", data[start:end])
            backfill(data_dir, out, "--append")
        written += data
    backfill(data_dir, tmp_path / "whole", "--append")
    assert content(out) == content(tmp_path / "whole")
    assert payments_of(out) == payments_in(written)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_lost_hour_and_unreadable_payments_are_in_the_manifest(tmp_path, layout):
    paths = write_hours(tmp_path / "data", layout, hours=(10, 11, 13), payments=4)
    expected = payments_in(b"".join(path.read_bytes() for path in paths))
    for path in paths[:2]:
        path.write_bytes(path.read_bytes().replace(b'"szi":"2.5"', b'"szi":"much"'))
    for _ in range(2):  # the second run reads some of it again
        manifest = backfill(tmp_path / "data", tmp_path / "out", "--append", max_streaming_skip=3)
        assert [each["file"] for each in manifest["errors"]] == list(map(str, paths[:2]))
        assert manifest["error_count"] == 2 and "szi" in manifest["errors"][0]["cause"]
        assert [each["streams"] for each in manifest["gaps"]] == [["misc_events"]]
        append(
            tmp_path / "data", layout, "20260505/13", encode(layout, 116, time_of(116), TRANSFER)
        )
    lost = [each for each in expected if each[5] == Decimal("2.5")][:2]
    assert payments_of(tmp_path / "out") == [each for each in expected if each not in lost]


def test_the_tail_of_a_float_is_rounded_off(tmp_path):
    inner = funding(4)
    spelled = ["0.30000000000000004", "-1.0999999999999999", "1234567.8900000001", "7"]
    for delta, szi in zip(inner["Funding"]["deltas"], spelled, strict=True):
        delta["szi"] = szi
    append(tmp_path / "data", "plain", "20260505/10", encode("plain", 100, time_of(100), inner))
    done = hlingest("backfill", tmp_path / "data", "--out", tmp_path / "out")
    expected = list(map(Decimal, ["0.3", "-1.1", "1234567.8900000001", "7"]))
    assert [row["szi"] for row in rows(tmp_path / "out", "funding")] == expected
    assert "warning" not in done.stderr


def test_a_streaming_file_of_another_name_has_no_gaps(tmp_path):
    blocks = {100: funding(3), 102: TRANSFER}
    data = b"".join(encode("streaming", at, time_of(at), inner) for at, inner in blocks.items())
    (path := tmp_path / "events.jsonl").write_bytes(data)
    assert backfill(path, tmp_path / "out")["gaps"] == []
    assert payments_of(tmp_path / "out") == payments_in(data)


def funding_beside(node, blocks):
    """Writes two payments in each of those blocks, and returns the lines."""
    data = b"".join(
        encode(node.layout, block.height, format_time(block.time_ns), funding(2))
        for block in blocks
    )
    append(node.data_dir, node.layout, "20260505/23", data)
    return data


def test_misc_events_change_nothing_else_however_bad_they_are(tmp_path):
    node, out = light_node(tmp_path), tmp_path / "out"
    blocks, flags = node.write(node.make(30)), ["--snapshot", node.opening]
    backfill(node.data_dir, tmp_path / "without", *flags)
    data = funding_beside(node, blocks[:5])
    path = append(node.data_dir, node.layout, "20260505/23", b"garbage\n")
    data += funding_beside(node, blocks[20:])
    manifest = backfill(node.data_dir, out, *flags)
    assert payments_of(out) == payments_in(data)
    [gap] = manifest["gaps"]
    assert (gap["first_height"], gap["last_height"]) == (blocks[5].height, blocks[19].height)
    assert (manifest["quality"], manifest["inexact"], manifest["error_count"]) == ("exact", [], 1)
    for name in ("bbo", "trades", "candles"):
        assert rows(out, name) == rows(tmp_path / "without", name) != []

    passed_over = f"passed over {path}: only a Parquet backfill reads misc_events"
    tardis = ["backfill", node.data_dir, "--format", "tardis", "--out", tmp_path / "tardis"]
    for command in (tardis, ["replay", node.data_dir]):
        done = hlingest(*command, *flags)
        assert done.returncode == 0 and passed_over in done.stderr
    assert manifest_of(tmp_path / "tardis")["tables_since"] == {}


@pytest.mark.parametrize("misc_blocks", [5, 15], ids=["behind", "ahead"])
def test_chained_runs_meet_where_the_funding_ends_apart_from_the_books(tmp_path, misc_blocks):
    node = light_node(tmp_path)
    blocks = node.make(20)
    node.write(blocks[:10])
    data = funding_beside(node, blocks[:misc_blocks])
    backfill(node.data_dir, tmp_path / "first", "--snapshot", node.opening)
    node.write(blocks[10:])
    data += funding_beside(node, blocks[misc_blocks:])
    backfill(node.data_dir, tmp_path / "second", "--snapshot", tmp_path / "first/closing.json")
    assert payments_of(tmp_path / "first") + payments_of(tmp_path / "second") == payments_in(data)


@pytest.mark.parametrize("stored", ["backfill-v1/halfway/parquet", "backfill-v2/parquet"])
def test_a_stored_dataset_gains_the_tables_and_says_from_when(tmp_path, stored):
    """Each holds the blocks from 1001 to 1008. Funding reaches back, and liquidations cannot."""
    data_dir = shutil.copytree(FIXTURES / "backfill-v1-unfinished/data", tmp_path / "data")
    out, misc = shutil.copytree(FIXTURES / stored, tmp_path / "out"), b""
    liquidated = []
    for path in sorted(data_dir.glob("node_fills_by_block/hourly/*/*")):
        blocks = [json.loads(line) for line in zstd.decompress(path.read_bytes()).splitlines()]
        for block in blocks:
            height = block["block_number"]
            takers = {leg["tid"]: user for user, leg in block["events"] if leg["crossed"]}
            for user, leg in block["events"]:
                terms = {"liquidatedUser": takers.get(leg["tid"]), "markPx": "1.0"}
                leg["liquidation"] = terms | {"method": "market"}
                if leg["crossed"] and leg["coin"] == "BTC":
                    liquidated.append((height, user))
            if height >= 1003:
                misc += encode("by_block", height, block["block_time"], funding(2))
        path.write_bytes(zstd.compress(lines.bare(*blocks)))
    append(data_dir, "by_block", f"{path.parent.name}/{path.stem}", misc)
    backfill(data_dir, out, "--append", "--coin", "BTC", "--to", 1010)
    manifest = backfill(data_dir, out, "--append", "--coin", "BTC")
    since = {name: mark["height"] for name, mark in manifest["tables_since"].items()}
    assert since["funding"] == 1003 and liquidated[0][0] < since["liquidations"] <= 1009
    assert payments_of(out) == payments_in(misc, ["BTC"])
    covered = [each for each in liquidated if each[0] >= since["liquidations"]]
    assert [(row["height"], row["user"]) for row in rows(out, "liquidations")] == covered != []
    assert (manifest["quality"], manifest["gaps"], manifest["error_count"]) == ("exact", [], 0)


def test_a_write_that_fails_while_encoding_ends_the_run_and_the_same_command_goes_on(tmp_path):
    [path] = write_hours(tmp_path / "data", "by_block", hours=[10], payments=5000)
    arguments = ["backfill", tmp_path / "data", "--out", out := tmp_path / "out"]
    # No file may pass 8 KiB, as on a disk that fills after a Parquet file has been opened.
    done = hlingest(*arguments, command=["sh", "-c", 'ulimit -f 16 && exec "$@"', "sh", *COMMAND])
    assert done.returncode == 1 and not (out / "manifest.json").exists()
    assert "cannot write to" in done.stderr and "File too large" in done.stderr
    assert hlingest(*arguments).returncode == 0
    assert payments_of(out) == payments_in(path.read_bytes())


def test_misc_events_that_end_before_a_full_hour_are_warned_of(tmp_path):
    made = hlingest("simulate", tmp_path / "in", "--blocks", 120, "--start", "2026-05-05T12:59:59")
    assert made.returncode == 0, made.stderr
    (tmp_path / "in/misc_events_by_block/hourly/20260505/13").unlink()
    done = hlingest("backfill", tmp_path / "in", "--out", tmp_path / "out")
    assert "the funding of later hours is missing" in done.stderr
