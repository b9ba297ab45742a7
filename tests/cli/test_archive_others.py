"""`archive --prune-others` and `--dry-run`, and what `doctor` says of the node's other folders."""

import json
import os
import time

import pytest

from hlingest.archiver.others import delete_other_file, old_other_files
from hlingest.config import Settings
from hlingest.doctor import growth
from hlingest.errors import HlingestError
from tests.cli.test_archive import archive, write_hours
from tests.cli.test_doctor import doctor
from tests.support.archives import light_node
from tests.support.process import hlingest

GB = 10**9
SAFE = [
    *("replica_cmds/2026-05-05T10:00:00Z", "node_logs/status/hourly", "node_logs/gossip/hourly"),
    *("evm_block_and_receipts/hourly", "latency_buckets/a/hourly", "latency_summaries/a"),
    "tcp_traffic/hourly",
]
NOT_SAFE = ["visor_child_stderr", "node_fills_by_block/hourly", "node_trades/hourly", "mine"]
NOT_SAFE += [f"misc_events{suffix}/hourly" for suffix in ("", "_by_block", "_streaming")]


def write(path, hours_old, size=10):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.truncate(size)
    os.utime(path, (time.time() - 3600 * hours_old,) * 2)
    return path


def write_series(folder, *hours_old):
    return [write(folder / f"20260505/{index}", age) for index, age in enumerate(hours_old)]


def prune_others(data_dir, *flags):
    done = hlingest("archive", "--data-dir", data_dir, "--prune-others", "--json", *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"said": done.stderr}


def left(paths):
    return [path for path in paths if path.exists()]


def tree(folder):
    return {path: (path.lstat().st_mtime_ns, path.lstat().st_size) for path in folder.rglob("*")}


def test_only_the_listed_folders_are_pruned_and_only_when_asked(tmp_path):
    node = write_hours(light_node(tmp_path), 2, blocks=2)
    safe = [write_series(node.data_dir / name, 50, 40) for name in SAFE]
    assert archive(node, tmp_path / "to", "--prune")["others_deleted"] == 0
    assert list(map(left, safe)) == safe
    kept = [write_series(node.data_dir / name, 50, 40) for name in NOT_SAFE]
    kept.append(write_series(tmp_path / "hyperliquid_data", 50, 40))
    summary = prune_others(node.data_dir)
    assert list(map(left, safe)) == [series[1:] for series in safe]
    assert list(map(left, kept)) == kept
    assert (summary["others_deleted"], summary["freed_bytes"]) == (len(SAFE), 10 * len(SAFE))


def test_what_is_open_or_recent_is_kept(tmp_path):
    files = write_series(tmp_path / "replica_cmds", 9, 8, 4, 2, 0.01, 0)
    with files[0].open("rb"):
        prune_others(tmp_path)
    assert left(files) == [files[0], *files[3:]]
    prune_others(tmp_path, "--keep-hours", 0)
    assert left(files) == files[4:]


@pytest.mark.parametrize(
    ("hours_old", "kept"),
    [((40, 30, 20, 10), [10000, 11000]), ((10, 40, 30, 20), [8000, 10000, 11000])],
    ids=["in order", "one copied later"],
)
def test_the_newest_two_states_are_kept(tmp_path, hours_old, kept):
    folder = tmp_path / "periodic_abci_states"
    for day, (height, age) in enumerate(zip((8000, 9000, 10000, 11000), hours_old, strict=True)):
        write(folder / f"2026050{day + 1}/{height}.rmp", age)
    notes = write(folder / "notes.txt", 5)
    prune_others(tmp_path)
    assert sorted(int(path.stem) for path in folder.glob("*/*")) == kept
    assert notes.exists() and len(list(folder.glob("2026*"))) == len(kept)


def test_no_link_is_followed(tmp_path):
    data, outside = tmp_path / "data", tmp_path / "outside"
    theirs = write_series(outside, 50, 40, 30)
    old, _ = write_series(data / "node_logs", 20, 10)
    (data / "replica_cmds").symlink_to(outside)
    (data / "node_logs/20260504").symlink_to(theirs[0].parent)
    old.with_name("7").symlink_to(theirs[0])
    old.with_name("8").hardlink_to(theirs[1])
    summary = prune_others(data)
    assert left(theirs) == theirs and old.with_name("7").is_symlink() and not old.exists()
    assert (summary["others_deleted"], summary["freed_bytes"]) == (2, 10)
    assert "a link is not followed" in summary["said"]


def test_what_changes_after_the_listing_is_kept(tmp_path):
    data, now_s = tmp_path / "data", time.time()
    first, second, _ = write_series(data / "node_logs", 50, 40, 30)
    listed = old_other_files(data, now_s, now_s, [], [])
    first.write_text("more")
    with pytest.raises(HlingestError, match="has changed"):
        delete_other_file(data, listed[0])
    second.parent.symlink_to(second.parent.rename(tmp_path / "outside"))
    with pytest.raises(NotADirectoryError):
        delete_other_file(data, listed[1])
    assert first.exists() and second.exists()


def test_our_own_folders_are_spared_wherever_they_lie(tmp_path):
    node = write_hours(light_node(tmp_path), 1, blocks=2)
    to, state, snapshots, other = (node.data_dir / "node_logs" / name for name in "abcd")
    series = [write_series(folder, 50, 40) for folder in (to, state, snapshots, other)]
    archive(node, to, "--prune-others", "--state-dir", state, "--snapshot-dir", snapshots)
    assert list(map(left, series)) == [*series[:3], series[3][1:]]


def test_a_dry_run_changes_nothing_and_tells_what_the_real_one_does(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state-home"))
    node, to = write_hours(light_node(tmp_path), 3, blocks=2), tmp_path / "to"
    write_series(node.data_dir / "replica_cmds", 50, 40)
    before = tree(tmp_path)
    dry = archive(node, to, "--prune", "--prune-others", "--dry-run")
    assert tree(tmp_path) == before
    real = archive(node, to, "--prune", "--prune-others")
    gone = before.keys() - tree(tmp_path).keys()
    assert len(gone) == 7 and all(str(path) in dry["said"] for path in gone)
    expected = {"copied": 6, "deleted": 6, "others_deleted": 1}
    expected["freed_bytes"] = sum(before[path][1] for path in gone)
    assert dry.items() >= expected.items() and real.items() >= expected.items()


def test_doctor_names_the_folders_that_grow_fastest(tmp_path):
    data = write_hours(light_node(tmp_path), 1, blocks=2).data_dir
    for name, size in {"a": 1, "b": 4, "replica_cmds": 9, "c": 2}.items():
        write(data / name / "new", 0.5, size * GB)
    write(data / "a/old", 30, 50 * GB)
    write(data / "replica_cmds/earlier", 2, 3 * GB)
    finding = growth.examine(Settings(data_dir=str(data)))
    assert finding.verdict == "ok" and finding.detail.endswith(
        ": replica_cmds 9.0 GB of 12.0 GB, b 4.0 GB of 4.0 GB, c 2.0 GB of 2.0 GB"
    )
    write(data / "replica_cmds/old", 30, 5 * GB)
    check = doctor("--data-dir", data)["growth"]
    assert check["verdict"] == "warn" and "--prune-others` would free 5.0 GB" in check["cure"]
