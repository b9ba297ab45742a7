"""`archive` deletes nothing unless its destination is the one that it wrote to before."""

import json
import os
import shutil

import pytest

from hlingest.archiver.identity import absent_mount
from tests.cli.test_archive import archive, files_in, unpacked, write_hours
from tests.support import datasets
from tests.support.archives import light_node

ID_FILE = "hlingest-archive.json"


@pytest.fixture
def state_home(tmp_path, monkeypatch, clean_environment):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state-home"))
    return tmp_path / "state-home"


@pytest.fixture
def node(tmp_path, state_home):
    """Has one hour in the archive `disk`, one more finished, and one under way."""
    node = write_hours(light_node(tmp_path), 2, blocks=2)
    assert archive(node, tmp_path / "disk")["copied"] == 3
    return write_hours(node, 1, blocks=2)


def refusal(node, to, *flags):
    """What a run says that must change neither the originals nor the destination."""
    before = to.exists(), datasets.files_in(to), files_in(node.data_dir)
    said = archive(node, to, *flags, status=2)["said"]
    assert (to.exists(), datasets.files_in(to), files_in(node.data_dir)) == before
    return " ".join(said.split())


def assert_prunes(node, to, *flags):
    before = files_in(node.data_dir)
    assert archive(node, to, "--prune", *flags)["deleted"] == len(before) - 3 > 0
    assert (unpacked(to) | files_in(node.data_dir)).items() >= before.items()


@pytest.mark.parametrize("left", ["nothing", "an empty folder"])
def test_a_disk_that_is_not_mounted_is_not_written_to(tmp_path, node, left):
    to = tmp_path / "disk"
    away = to.rename(tmp_path / "away")
    if left == "an empty folder":
        to.mkdir()
    for flags in ([], ["--prune"], ["--prune", "--dry-run"]):
        said = refusal(node, to, *flags)
        assert "mounted" in said and "--new-destination" in said
    away.replace(to)
    assert_prunes(node, to)


def test_the_hosts_table_shows_an_absent_disk_to_the_first_run(tmp_path):
    (fstab := tmp_path / "fstab").write_text(
        f"# /dev/sdc {tmp_path}/old ext4\n\n/dev/sda / ext4\nproc /proc proc\n/dev/sdd none swap\n"
        f"UUID=1 {tmp_path}/big\\040disk/ ext4 nofail 0 2\n"
    )
    assert absent_mount(f"{tmp_path}/big disk/hours", fstab) == f"{tmp_path}/big disk"
    for location in (f"{tmp_path}/old/hours", f"{tmp_path}/big disk2", "/proc/x", "s3://bucket"):
        assert absent_mount(location, fstab) is None


def test_a_link_to_an_absent_disk_is_refused_too(tmp_path, node):
    shutil.rmtree(tmp_path / "disk")
    (tmp_path / "link").symlink_to(tmp_path)
    assert "mounted" in refusal(node, tmp_path / "link/disk")


def test_what_is_pruned_beside_an_absent_disk_is_reported(tmp_path, node):
    shutil.rmtree(tmp_path / "disk")
    (logs := node.data_dir / "node_logs").mkdir()
    for age_s in (1, 2):
        (logs / str(age_s)).touch()
        os.utime(logs / str(age_s), (age_s, age_s))
    summary = archive(node, tmp_path / "disk", "--prune", "--prune-others", status=1)
    assert (summary["others_deleted"], summary["deleted"]) == (1, 0)
    assert "mounted" in summary["said"]


def test_another_archive_at_the_same_path_is_refused(tmp_path, node):
    other = write_hours(light_node(tmp_path / "other"), 1, blocks=2)
    archive(other, tmp_path / "its-disk")
    shutil.rmtree(to := tmp_path / "disk")
    (tmp_path / "its-disk").rename(to)
    assert "another archive" in refusal(node, to, "--prune")


def test_a_mistyped_destination_costs_no_original(tmp_path, node):
    assert "earlier runs copied to" in refusal(node, tmp_path / "dsik", "--prune")


def test_an_archive_can_move_with_its_id(tmp_path, node):
    assert_prunes(node, (tmp_path / "disk").rename(tmp_path / "moved"))


@pytest.mark.parametrize("name", ["disk", "elsewhere"])
def test_a_new_destination_is_named_once(tmp_path, node, name):
    shutil.rmtree(tmp_path / "disk")
    archive(node, to := tmp_path / name, "--new-destination", "--dry-run")
    refusal(node, to, "--prune")
    assert_prunes(node, to, "--new-destination")
    assert_prunes(write_hours(node, 1, blocks=2), to)
    shutil.rmtree(to)
    assert "mounted" in refusal(node, to)


def test_an_archive_from_before_ids_goes_on_and_is_guarded_from_then(tmp_path, node, state_home):
    shutil.rmtree(state_home)
    ((to := tmp_path / "disk") / ID_FILE).unlink()
    before = files_in(node.data_dir)
    summary = archive(node, to, "--prune")
    assert (summary["already_there"], summary["copied"], summary["deleted"]) == (3, 3, 6)
    assert unpacked(to) | files_in(node.data_dir) == before
    shutil.rmtree(to)
    assert "mounted" in refusal(write_hours(node, 1, blocks=2), to, "--prune")


@pytest.mark.parametrize("kept_in", ["the archive", "the host"])
def test_a_damaged_or_newer_file_stops_the_run(tmp_path, node, state_home, kept_in):
    to = tmp_path / "disk"
    [path] = [to / ID_FILE] if kept_in == "the archive" else state_home.rglob("*.json")
    text = path.read_text()
    path.write_text(json.dumps(json.loads(text) | {"version": 2}))
    assert "upgrade hlingest" in refusal(node, to, "--prune", "--new-destination")
    for damaged in ("", text[:-9], "{}"):
        path.write_text(damaged)
        assert f"{path.name} is damaged; delete it" in refusal(node, to, "--prune")
    path.unlink()
    assert_prunes(node, to, "--new-destination")


@pytest.mark.parametrize("place", ["state", "data"])
def test_a_host_without_a_home_remembers_too(tmp_path, state_home, place):
    state_home.write_text("no folder can be made here")
    node, to = write_hours(light_node(tmp_path), 2, blocks=2), tmp_path / "disk"
    (tmp_path / "state").mkdir()
    flags = ["--state-dir", tmp_path / "state"] if place == "state" else ["--prune"]
    archive(node, to, *flags)
    assert len(list((tmp_path / place).glob("*archives*.json"))) == 1
    shutil.rmtree(to)
    assert "mounted" in refusal(node, to, *flags)


def test_the_id_is_no_input(tmp_path, node):
    manifest = datasets.backfill(tmp_path / "disk", tmp_path / "out")
    assert (len(manifest["inputs"]), manifest["skipped"]) == (3, [])
