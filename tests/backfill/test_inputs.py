"""Archives as people keep them, and what is said of all that is not read."""

import bz2
import json
import lzma
import shutil
import subprocess
from decimal import Decimal

import pytest

from hlingest.node.times import format_time
from hlingest.sim import LAYOUTS, NodeWriter
from tests.support.datasets import backfill, manifest_of, rows
from tests.support.process import COMMAND, hlingest
from tests.support.simulated import DIFFS, FILLS, Node, compress


@pytest.fixture
def node(tmp_path):
    node = Node(tmp_path, start_ns=(1778025600 - 1) * 10**9)
    for _ in range(3):
        node.advance(10)
        node.next_hour()
    return node


def hours(node):
    return sorted(node.data_dir.glob("*/hourly/*/*"))


def repacked(node, folder):
    for path, (suffix, pack) in zip(
        hours(node),
        3 * [(".xz", lzma.compress), (".bz2", bz2.compress), (".jsonl", bytes)],
        strict=True,
    ):
        path.with_suffix(suffix).write_bytes(pack(path.read_bytes()))
        path.unlink()
    return [node.data_dir]


def flat(node, folder):
    (folder / "flat").mkdir()
    for number, path in enumerate(hours(node)):
        path.rename(folder / f"flat/{9 - number}.log")
    return [folder / "flat"]


def short_twins(node, folder):
    for path in hours(node):
        data = path.read_bytes()
        compress(path, ".gz")
        path.write_bytes(data[: len(data) // 3])
    return [node.data_dir]


def linked_days(node, folder):
    for number, day in enumerate(node.data_dir.glob("*/hourly/20260506")):
        day.symlink_to(day.rename(folder / str(number)))
    return [f"file://{node.data_dir}"]


def bundle(kind, spelling="{}"):
    return lambda node, folder: [
        spelling.format(shutil.make_archive(folder / "all", kind, node.data_dir))
    ]


FORMS = {
    "xz, bz2 and jsonl": repacked,
    "a flat folder": flat,
    "files": lambda node, folder: flat(node, folder)[0].iterdir(),
    "a glob": lambda node, folder: ["~/data/*/hourly/*/*"],
    "short twins": short_twins,
    "linked days": linked_days,
    "zip": bundle("zip"),
    "a zip URL": bundle("zip", "zip://::file://{}"),
    "tar.gz": bundle("gztar"),
    "tar.xz": bundle("xztar"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_all_blocks(tmp_path, node, monkeypatch, form):
    monkeypatch.setenv("HOME", str(tmp_path))
    paths = FORMS[form](node, tmp_path)
    done = hlingest("backfill", *paths, "--out=~/out", "--snapshot=~/opening.json")
    assert done.returncode == 0, done.stderr
    manifest = manifest_of(tmp_path / "out")
    ends = {
        (each["first"]["height"], each["last"]["height"]) for each in manifest["streams"].values()
    }
    assert (ends, len(manifest["streams"])) == ({(1001, node.sim.height)}, 3)
    assert (manifest["quality"], manifest["gaps"], len(manifest["inputs"])) == ("exact", [], 9)
    assert len(manifest["skipped"]) == 9 * (form == "short twins")


def test_each_file_is_read_or_named(tmp_path, node):
    folder = node.path(DIFFS).parents[1] / "20260505"
    (folder / "3").symlink_to("/nowhere")
    (folder / "4").touch()
    (folder / "5.7z").write_bytes(b"7z\xbc\xaf\x27\x1c")
    (folder / ".6.tmp").write_text("{}")
    (node.data_dir / "notes.txt").write_text("mine")
    done = hlingest("backfill", node.data_dir, "--out", tmp_path / "out")
    manifest = manifest_of(tmp_path / "out")
    named = [each["path"] for each in manifest["inputs"] + manifest["skipped"]]
    assert sorted(named) == sorted(
        str(path) for path in node.data_dir.rglob("*") if not path.is_dir()
    )
    assert manifest["skipped"]
    assert all(each["path"] in done.stderr for each in manifest["skipped"])


def test_a_piped_snapshot(tmp_path, node):
    command = [*COMMAND, "backfill", node.data_dir, "--out", tmp_path / "out", "--format", "tardis"]
    subprocess.run(
        [*command, "--snapshot", "/dev/stdin"], input=node.opening.read_bytes(), check=True
    )
    assert manifest_of(tmp_path / "out")["quality"] == "exact"


@pytest.mark.parametrize(
    ("flags", "first", "last"),
    [
        (["--to", "2026-05-05"], 1001, 1014),
        (["--to", "20260505"], 1001, 1014),
        (["--from", "20260506", "--to", "1778025601"], 1015, 1029),
    ],
)
def test_dates_and_epoch_seconds_are_times(tmp_path, node, flags, first, last):
    manifest = backfill(node.data_dir, tmp_path / "out", *flags)
    assert (manifest["first"]["height"], manifest["last"]["height"]) == (first, last)


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        (["--from", "2026-05-01"], "--from is before the data"),
        (["--to", "5000"], "--to is after the data"),
        (["--from", "5000"], "no rows"),
        (["--coin", "BTC", "--coin", "eth"], "--coin eth is not in the files"),
        (["--from", "1003", "--to", "1012", "--coin", "BTC"], None),
    ],
)
def test_what_the_files_cannot_meet_gets_a_warning(tmp_path, node, flags, warning):
    done = hlingest("backfill", node.data_dir, "--out", tmp_path / "out", *flags)
    assert done.returncode == 0 and (warning in done.stderr if warning else not done.stderr)


def test_plain_diffs_alone_are_refused(tmp_path):
    node = Node(tmp_path, "plain", streams=[DIFFS])
    node.advance()
    done = hlingest("backfill", node.data_dir, "--out", tmp_path / "out")
    assert done.returncode == 2 and "carry no time" in done.stderr


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_hour_that_the_books_lack_is_a_gap_in_every_layout(tmp_path, layout):
    node = Node(tmp_path, layout)
    node.advance(10)
    node.next_hour()
    node.write(node.make(110), [FILLS])
    node.next_hour()
    node.advance(10)
    manifest = backfill(node.data_dir, tmp_path / "out", "--snapshot", node.opening)
    assert [each["streams"] for each in manifest["gaps"]] == [["diffs", "statuses"]]
    assert manifest["quality"] == "damaged"


def test_the_public_archives_three_streams_give_one_trades_table(tmp_path):
    """Each stream overlaps the next by some blocks."""
    node = Node(tmp_path, streams=[FILLS])
    eras = [node.make(30) for _ in range(3)]
    legs = [json.loads(each) for blocks in eras for block in blocks for each in block.fills]
    takers = [leg for _, leg in legs if leg["crossed"] and leg["tid"]]

    def side(tid, letter):
        user, leg = next(
            each for each in legs if (each[1]["tid"], each[1]["side"]) == (tid, letter)
        )
        return {"user": user, "start_pos": "0.0", "oid": leg["oid"], "twap_id": None, "cloid": None}

    (old := node.data_dir / "node_trades/hourly/20260505/12").parent.mkdir(parents=True)
    with old.open("w") as file:
        for leg in (each for each in takers if each["time"] * 10**6 < eras[1][10].time_ns):
            trade = {name: leg[name] for name in ("coin", "side", "px", "sz", "hash")}
            trade |= {"time": format_time(leg["time"] * 10**6), "trade_dir_override": "Na"}
            print(
                json.dumps(trade | {"side_info": [side(leg["tid"], each) for each in "BA"]}),
                file=file,
            )
    for layout, blocks in (("plain", eras[1] + eras[2][:10]), ("by_block", eras[2])):
        node.next_hour()
        node.layout, node.writer = layout, NodeWriter(node.data_dir, layout, [FILLS])
        node.write(blocks)
    manifest = backfill(node.data_dir, tmp_path / "out")
    assert sorted(manifest["streams"]) == ["fills", "node_trades"] and not manifest["gaps"]
    assert [(row["taker_oid"], row["sz"]) for row in rows(tmp_path / "out", "trades")] == [
        (leg["oid"], Decimal(leg["sz"])) for leg in takers
    ]
