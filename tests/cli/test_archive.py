import json
import os
import shutil
import signal
import subprocess
import time

import pytest

from hlingest.tail.compression import zstd
from tests.support import lines
from tests.support.process import COMMAND, hlingest, replay_json, start, wait_for
from tests.support.simulated import DIFFS, HOUR_NS, STATUSES, STREAMS, Node, compress


def write_hours(node, count, blocks=10):
    for _ in range(count):
        node.next_hour()
        node.advance(blocks)
    return node


def files_in(folder):
    found = folder.glob("node_*/hourly/*/*")
    return {str(path.relative_to(folder)): path.read_bytes() for path in found}


def unpacked(folder):
    copies = files_in(folder).items()
    return {name[:-4]: zstd.decompress(data) for name, data in copies if name.endswith(".zst")}


def archive(node, to, *flags, status=0, **settings):
    done = hlingest(
        "archive", "--data-dir", node.data_dir, "--to", to, "--json", *flags, **settings
    )
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout or "{}") | {"said": done.stderr}


def copy_of(node, stream, to):
    return (to / node.path(stream).relative_to(node.data_dir)).with_suffix(".zst")


def test_finished_hours_are_copied_once_and_nothing_is_deleted(tmp_path):
    node, to = write_hours(Node(tmp_path), 3), tmp_path / "archive"
    finished = files_in(node.data_dir)
    compress(node.path(DIFFS), ".lz4")
    everything = files_in(write_hours(node, 1).data_dir)
    summary = archive(node, to, command=COMMAND)
    assert (summary["copied"], summary["unfinished"], summary["deleted"]) == (9, 3, 0)
    assert (unpacked(to), files_in(node.data_dir)) == (finished, everything)
    assert (archive(node, to)["copied"], replay_json(to, *node.flags[2:])["quality"]) == (
        0,
        "exact",
    )


def test_the_last_hour_of_a_node_that_has_stopped_is_copied_but_kept(tmp_path):
    node, to = write_hours(Node(tmp_path), 1), tmp_path / "archive"
    for stream in STREAMS:
        os.utime(node.path(stream), (0, time.time() - 600))
    archive(node, to, "--prune", "--keep-hours", 0)
    assert unpacked(to) == files_in(node.data_dir) != {}


def test_it_prunes_only_what_is_old(tmp_path):
    hour = time.time_ns() // HOUR_NS
    node = Node(tmp_path, start_ns=(hour - 6) * HOUR_NS)
    before, to = files_in(write_hours(node, 6).data_dir), tmp_path / "archive"
    (node.path(STATUSES).parent / "notes.txt").write_text("mine")
    summary = archive(node, to, "--prune", "--keep-hours", 2)
    # An hour that ends during the test makes one more old.
    hours_deleted = range(3, 4 + time.time_ns() // HOUR_NS - hour)
    assert summary["deleted"] / 3 in hours_deleted and "without --state-dir" in summary["said"]
    assert unpacked(to) | files_in(node.data_dir) == before | {
        str(node.path(STATUSES).with_name("notes.txt").relative_to(node.data_dir)): b"mine"
    }


def test_it_prunes_nothing_that_the_checkpoint_needs(tmp_path, start_daemon):
    node, to, state = write_hours(Node(tmp_path), 2), tmp_path / "archive", tmp_path / "state"
    flags = ["--prune", "--state-dir", state]
    refused = archive(node, to, *flags, status=1)
    assert (refused["copied"], refused["deleted"]) == (3, 0) and "no checkpoint" in refused["said"]
    daemon = start_daemon(*node.flags, "--state-dir", state)
    daemon.wait_for_height(node.sim.height)
    daemon.stop()
    summary = archive(write_hours(node, 3), to, *flags)
    assert (summary["deleted"], summary["kept_for_checkpoint"]) == (3, 9)
    daemon = start_daemon("--data-dir", node.data_dir, "--state-dir", state)
    assert daemon.wait_for_height(node.sim.height).books_by_quality["exact"] == 8


@pytest.mark.parametrize("fault", ["cut", "flipped", "grown", "foreign"])
def test_a_copy_that_is_not_right_never_costs_the_original(tmp_path, fault):
    node, to = write_hours(Node(tmp_path), 1), tmp_path / "archive"
    original, copy = node.path(STATUSES), copy_of(node, STATUSES, to)
    archive(write_hours(node, 1), to)
    data, packed = original.read_bytes(), copy.read_bytes()
    if fault == "grown":
        original.write_bytes(data := data + b"late\n")
    else:
        foreign = zstd.compress(data.replace(b"BTC", b"XYZ"))
        flipped = packed[:-2] + bytes([packed[-2] ^ 1]) + packed[-1:]
        copy.write_bytes({"cut": packed[:-99], "flipped": flipped, "foreign": foreign}[fault])
    summary = archive(node, to, "--prune", status=fault == "foreign")
    if fault == "foreign":
        assert (original.read_bytes(), copy.read_bytes(), summary["deleted"]) == (data, foreign, 2)
    else:
        assert zstd.decompress(copy.read_bytes()) == data and not original.exists()


def test_it_can_be_killed_and_run_again(tmp_path):
    node, to = write_hours(Node(tmp_path), 30), tmp_path / "archive"
    before = files_in(node.data_dir)
    command = ["archive", "--data-dir", node.data_dir, "--to", to, "--prune"]
    statuses = []
    for count in (5, 20, 40):
        with start(command, {}) as process:
            wait_for(lambda n=count: len(list(to.glob("*/*/*/*"))) > n, longest_pause=0.001)
            process.kill()
            statuses.append(process.wait())
        assert unpacked(to) | files_in(node.data_dir) == before
    assert -signal.SIGKILL in statuses  # it had not simply finished
    archive(node, to, "--prune")
    assert len(files_in(to)) == 29 * 3 and unpacked(to) | files_in(node.data_dir) == before


@pytest.mark.parametrize("through", ["the same path", "a link"])
def test_the_data_folder_is_no_archive(tmp_path, through):
    node = write_hours(Node(tmp_path), 2)
    (tmp_path / "link").symlink_to(node.data_dir)
    to, before = (
        tmp_path / "link" if through == "a link" else node.data_dir,
        files_in(node.data_dir),
    )
    assert "where the originals are" in archive(node, to, "--prune", status=2)["said"]
    assert files_in(node.data_dir) == before


@pytest.mark.parametrize(
    "to", ["local://{data}", "memory://x", "simplecache::{data}://", "{links}"]
)
def test_no_other_name_for_the_originals_or_for_nowhere_is_an_archive(tmp_path, to):
    node = write_hours(Node(tmp_path), 1)
    for stream in STREAMS:
        compress(node.path(stream), ".zst")
    before = files_in(write_hours(node, 1).data_dir)
    subprocess.run(["cp", "-rs", node.data_dir, tmp_path / "links"], check=True)
    archive(node, to.format(data=node.data_dir, links=tmp_path / "links"), "--prune", status=2)
    assert files_in(node.data_dir) == before


def test_odd_entries_stop_nothing_else(tmp_path):
    node = write_hours(Node(tmp_path), 2)
    os.mkfifo(node.path(STATUSES).with_name("0"))
    summary = archive(node, tmp_path / "to", "--snapshot-dir", tmp_path / "mistyped", status=1)
    assert summary["copied"] == 3 and "mistyped" in summary["said"]


def test_twap_statuses_are_archived_but_never_replayed_as_orders(tmp_path):
    node, to = write_hours(Node(tmp_path), 2), tmp_path / "archive"
    twap = {
        "time": lines.TIME,
        "twap_id": 1,
        "state": {"executedNtl": "0.0"},
        "status": "activated",
    }
    for name in files_in(node.data_dir):
        path = node.data_dir / "node_twap_statuses_by_block" / name.partition("/")[2]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(lines.block(1000, twap))
    assert archive(node, to)["copied"] == 4
    done = hlingest("replay", *to.glob("*/hourly/*/*"), *node.flags[2:], "--json")
    assert "TWAP" in done.stderr and json.loads(done.stdout)["quality"] == "exact"


def test_misc_events_are_kept_in_every_layout_and_spared_until_indexed(tmp_path, start_daemon):
    node = Node(tmp_path, start_ns=(time.time_ns() // HOUR_NS - 7) * HOUR_NS)
    to, state, written = tmp_path / "archive", tmp_path / "state", {}
    daemon = start_daemon(*write_hours(node, 3, blocks=2).flags, "--state-dir", state)
    daemon.wait_for_height(node.sim.height)
    daemon.stop()
    hour = node.path(STATUSES).parents[1].glob("*/*")
    first, *_, last = sorted(hour, key=lambda path: (path.parent.name, int(path.name)))
    for folder in ("misc_events", "misc_events_by_block", "misc_events_streaming"):
        for each in (first, last):
            path = node.data_dir / folder / "hourly" / each.parent.name / each.name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data := f"the lines of {path}\n".encode())
            written |= {path: data} if each is first else {}
    archive(node, to, "--prune", "--prune-others", "--state-dir", state)
    for path, data in written.items():
        copy = (to / path.relative_to(node.data_dir)).with_suffix(".zst")
        assert zstd.decompress(copy.read_bytes()) == data
    has_room = (space := shutil.disk_usage(tmp_path)).free >= space.total / 10
    assert [path.exists() for path in written] == [has_room] * 3
    archive(node, to, "--prune")
    assert not any(path.exists() for path in written)


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_any_archived_hour_can_be_replayed_alone(tmp_path, start_daemon, layout):
    node, to, kept = Node(tmp_path, layout), tmp_path / "archive", tmp_path / "kept"
    hours = []
    for index in range(4):
        node.next_hour()
        node.write(node.make(20))
        node.sim.write_snapshot(closing := tmp_path / f"closing-{index}.json")
        hours.append((node.path(STATUSES).relative_to(node.path(STATUSES).parents[1]), closing))
    daemon = start_daemon(*node.flags, snapshot_dir=kept)
    daemon.wait_for_status(lambda status: status.counters["hourly_snapshots"] == 4)
    archive(node, to, "--prune", "--snapshot-dir", kept)
    for hour, closing in hours[:-1]:
        files = to.glob(f"*/hourly/{hour}.zst")
        flags = ["--snapshot", to / f"snapshots/{hour}.json.zst", "--verify", closing]
        assert replay_json(*files, *flags)["quality"] == "exact"
