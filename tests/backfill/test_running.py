"""Crashes, missing extras and other runs' data."""

import json
import subprocess
import sys

import pytest

from tests.support.archives import troubled_archive
from tests.support.datasets import backfill, content, files_in
from tests.support.process import hlingest, start, wait_for
from tests.support.simulated import STATUSES, Node


@pytest.mark.parametrize("output", ["parquet", "tardis"])
def test_after_kill_9_the_same_command_goes_on(tmp_path, output):
    node, out = troubled_archive(tmp_path, hours=16), tmp_path / "out"
    flags = ["--snapshot", node.opening, "--format", output]
    backfill(node.data_dir, tmp_path / "steady", *flags)
    for segment in (2, 9):
        command = ["backfill", node.data_dir, "--out", out, *flags]
        with start(command, {"segment_bytes": 1}) as process:
            wait_for(
                lambda n=segment: any(out.glob(f".work/*/books-*/{n}-0.json")), longest_pause=0.01
            )
            process.kill()
        assert [path.name for path in out.iterdir()] == [".work"]
    early = {path.stat().st_ino for path in out.glob(".work/*/staged/*")}
    refused = hlingest("backfill", node.data_dir, "--out", out, "--coin", "BTC")
    assert refused.returncode == 2 and "another run's" in refused.stderr
    backfill(node.data_dir, out, *flags, segment_bytes=1)
    assert content(out) == content(tmp_path / "steady") and not (out / ".work").exists()
    if output == "parquet":  # what was done is not done again
        assert len(early & {path.stat().st_ino for path in out.glob("bbo/*/*")}) > 8


def test_another_runs_data_is_not_overwritten_unasked(tmp_path, node):
    out = tmp_path / "out"
    first = backfill(node.data_dir, out)
    (out / "notes.txt").write_text("mine")
    assert "nothing was done" in hlingest("backfill", node.data_dir, "--out", out).stderr
    refused = hlingest("backfill", node.data_dir, "--out", out, "--format", "tardis")
    assert refused.returncode == 2 and "--overwrite" in refused.stderr
    assert json.loads((out / "manifest.json").read_text()) == first
    backfill(node.data_dir, out, "--format", "tardis", "--overwrite")
    assert not (out / "order_events").exists() and (out / "notes.txt").exists()


def test_only_what_a_manifest_lists_is_deleted_and_only_once_the_new_is_complete(tmp_path, node):
    out = node.data_dir  # the input is in the output
    mine = ["trades/mine.csv", "bbo/date=2026-05-05/mine.parquet", ".work/.env"]
    for name in mine:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text("mine")
    users = files_in(out)
    backfill(out, out, "--snapshot", node.opening, "--overwrite")
    first = files_in(out)
    (tmp_path / "cut.json").write_bytes(node.opening.read_bytes()[:-9])
    for snapshot in (tmp_path / "cut.json", out / "closing.json"):
        failed = hlingest("backfill", out, "--out", out, "--snapshot", snapshot, "--overwrite")
        assert failed.returncode and files_in(out) == first
    manifest = backfill(out, out, "--format", "tardis", "--overwrite")
    assert files_in(out).items() >= users.items() and not (out / "depth").exists()
    assert {each["path"] for each in manifest["skipped"]} == {str(out / name) for name in mine}


@pytest.mark.parametrize("name", ["closing.json", "incremental_book_L2/2026-05-05/BTC.csv.gz"])
def test_a_users_file_is_not_replaced(tmp_path, node, name):
    (mine := tmp_path / "out" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    flags = ["--out", tmp_path / "out", "--format", "tardis", "--overwrite"]
    done = hlingest("backfill", node.data_dir, *flags)
    assert done.returncode == 2 and name in done.stderr and mine.read_text() == "mine"


def test_a_manifest_cannot_name_files_outside_its_folder(tmp_path, node):
    manifest = backfill(node.data_dir, out := tmp_path / "out")
    manifest["files"][0]["path"] = "../opening.json"
    (out / "manifest.json").write_text(json.dumps(manifest))
    assert hlingest("backfill", node.data_dir, "--out", out, "--overwrite").returncode == 2
    assert node.opening.exists()


def test_files_that_have_gone_are_written_again(tmp_path, node):
    backfill(node.data_dir, out := tmp_path / "out")
    whole = content(out)
    next(out.glob("bbo/*/*")).unlink()
    backfill(node.data_dir, out)
    assert content(out) == whole


def test_a_change_that_is_cut_short_is_finished_by_the_next_run(tmp_path, node):
    node.advance(10)
    backfill(node.data_dir, out := tmp_path / "out", "--append")
    node.advance(30)
    (out / "bbo").rename(tmp_path / "bbo")
    (out / "bbo").write_text("in the way of a folder")
    assert hlingest("backfill", node.data_dir, "--out", out, "--append").returncode == 1
    assert "was killed" in hlingest("book", out, "BTC", "--at", 1001).stderr
    (out / "bbo").unlink()
    (tmp_path / "bbo").rename(out / "bbo")
    backfill(node.data_dir, out, "--append")
    backfill(node.data_dir, tmp_path / "steady")
    assert content(out) == content(tmp_path / "steady")


def test_garbage_fails_and_leaves_the_folder_free(tmp_path):
    node = Node(tmp_path)
    node.append(STATUSES, b"garbage\n")
    done = hlingest("backfill", node.data_dir, "--out", tmp_path / "out")
    assert done.returncode == 1 and "nothing is readable" in done.stderr
    node.advance()
    assert backfill(node.data_dir, tmp_path / "out")["error_count"] == 1


@pytest.mark.parametrize(
    ("package", "flags"), [("pyarrow", []), ("distributed", ["--workers", "2"]), ("fsspec", [])]
)
def test_a_missing_extra_gives_its_install_command(tmp_path, node, package, flags):
    path = "memory://data" if package == "fsspec" else node.data_dir
    without = f"import sys; sys.modules[{package!r}] = None; from hlingest.cli import main; main()"
    command = [sys.executable, "-c", without, "backfill", path, "--out", tmp_path / "out", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and f"pip install {package}" in done.stderr
