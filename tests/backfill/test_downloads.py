"""`--append` while an hour is still arriving, and later ones are there already."""

import json
import os
import time

import pytest

from tests.support.archives import light_node
from tests.support.datasets import manifest_of, rows
from tests.support.process import hlingest
from tests.support.simulated import FILLS, compress


class Download:
    """Four hours of a node, which all arrived an hour ago."""

    def __init__(self, folder):
        self.node, self.out = light_node(folder), folder / "out"
        self.fills, self.hours = [], []
        for _ in range(4):
            self.hours.append(self.node.write(self.node.make(12)))
            self.fills.append(self.node.path(FILLS))
            self.node.next_hour()
        for path in self.node.data_dir.glob("*/hourly/*/*"):
            age(path)

    def append(self, status=0):
        flags = ["--out", self.out, "--snapshot", self.node.opening, "--append"]
        done = hlingest("backfill", self.node.data_dir, *flags)
        assert done.returncode == status, done.stderr
        return done.stderr

    def assert_has(self, hours):
        blocks = [block for hour in self.hours[:hours] for block in hour]
        legs = [json.loads(each)[1] for block in blocks for each in block.fills]
        assert [row["tid"] for row in rows(self.out, "fills")] == [leg["tid"] for leg in legs]
        manifest = manifest_of(self.out)
        assert {each["last"]["height"] for each in manifest["streams"].values()} == {
            blocks[-1].height
        }
        assert (manifest["gaps"], manifest["error_count"], manifest["skipped"]) == ([], 0, [])


@pytest.fixture
def download(tmp_path):
    return Download(tmp_path)


def age(path):
    os.utime(path, (time.time() - 3600,) * 2)


@pytest.mark.parametrize(
    "state", ["stalled", "cut", "cut at a line", "packed", "under another name"]
)
def test_an_hour_that_is_arriving_is_added_once_it_is_whole(download, state):
    path = compress(download.fills[1], ".lz4") if state == "packed" else download.fills[1]
    whole = path.read_bytes()
    cut = whole.index(b"\n") + 1 if state == "cut at a line" else len(whole) // 2
    partial = path.rename(path.with_name(f".{path.name}.Xa3f")) if "name" in state else path
    with partial.open("wb", buffering=0) as file:
        file.write(whole[:cut])
        age(partial) if state == "stalled" else file.close()
        assert f"{partial} seems to be still arriving" in download.append()
    download.assert_has(hours=1)
    partial.write_bytes(whole)
    partial.rename(path)
    assert "arriving" not in download.append()
    download.assert_has(hours=4)


@pytest.mark.parametrize("state", ["beside the next hour", "beside an old attempt", "interrupted"])
def test_a_download_that_no_process_here_has_open_is_waited_for(download, state):
    whole = (path := download.fills[1]).read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    if state == "beside the next hour":
        download.fills[2].touch()
    elif state == "interrupted":
        age(path.rename(path.with_suffix(".partial")))
    else:
        age(path)
        path.with_name(f".{path.name}.aB3xYz").write_bytes(whole[:99])
    assert "seems to be still arriving" in download.append()
    download.assert_has(hours=1)


def test_no_dataset_begins_while_its_first_hour_is_arriving(download):
    download.fills[0].write_bytes(b"")
    assert "once it is whole" in download.append(status=1)
    assert not (download.out / "manifest.json").exists()


def test_an_hour_that_stays_short_is_a_gap_and_is_named_if_it_grows_after_all(download):
    whole = (path := download.fills[1]).read_bytes()
    path.write_bytes(whole[: whole.index(b"\n") + 1])
    age(path)
    assert "arriving" not in download.append()
    [gap] = manifest_of(download.out)["gaps"]
    lost = download.hours[1][1:]
    assert (gap["first_height"], gap["last_height"]) == (lost[0].height, lost[-1].height)
    path.write_bytes(whole)
    assert f"{path} has grown since the dataset went on past it" in download.append()
    assert manifest_of(download.out)["gaps"] == [gap]
