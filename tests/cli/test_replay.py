import json
import random
import shutil
from pathlib import Path

import pytest

from hlingest.sim import LAYOUTS
from tests.support.process import hlingest, replay_json
from tests.support.simulated import COMPRESSORS, DIFFS, STATUSES, Node, compress

pytestmark = pytest.mark.usefixtures("engine")

FIXTURES = Path(__file__).parents[2] / "fixtures"


def test_real_statuses_alone_miss_only_what_no_status_shows(tmp_path, capture):
    flags = [capture.folder("streaming"), "--snapshot", capture.snapshot]
    exact = replay_json(*flags, "--dump", tmp_path / "exact.json")
    assert (exact["orders"], exact["quality"], exact["errors"]) == (51_336, "exact", 0)
    assert exact["events"] == 41_592 + 1332 + 22
    done = hlingest(
        "replay", *flags, "--statuses-only", "--verify", tmp_path / "exact.json", "--json"
    )
    assert done.returncode == 1
    assert json.loads(done.stdout)["differences"] == 2
    assert "order 412036472617" in done.stderr and "order 412036231803" in done.stderr


def test_real_fills_and_plain_files(capture):
    counters = replay_json(capture.root / "fills")["counters"]
    assert (counters["fills"], counters["trades"]) == (1388, 45)
    plain = replay_json(capture.root / "plain/node_order_statuses/hourly/20250902/8")
    assert (plain["orders"], plain["counters"]["unknown_endings"], plain["quality"]) == (
        1,
        9,
        "partial",
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.both_engines
def test_simulate_then_verify(tmp_path, layout):
    out = tmp_path / "out"
    assert hlingest("simulate", out, "--layout", layout, "--blocks", 150).returncode == 0
    result = replay_json(out, "--snapshot", out / "opening.json", "--verify", out / "closing.json")
    assert (result["differences"], result["errors"], result["layout"]) == (0, 0, layout)


def test_the_sample_files():
    sample = FIXTURES / "sample"
    result = replay_json(
        sample, "--snapshot", sample / "opening.json", "--verify", sample / "closing.json"
    )
    assert (result["differences"], result["quality"]) == (0, "exact")


def test_mixed_compression_until_and_a_dump_as_the_next_snapshot(tmp_path):
    node = Node(tmp_path)
    for suffix in COMPRESSORS:
        node.advance(10)
        compress(node.path(STATUSES), suffix)
        node.next_hour(5)
    node.sim.write_snapshot(tmp_path / "closing.json")
    middle = tmp_path / "middle.json"
    first = replay_json(
        node.data_dir, "--snapshot", node.opening, "--until", 1015, "--dump", middle
    )
    assert (first["height"], first["orders"]) == (1015, sum(map(len, node.books[1015].values())))
    second = replay_json(node.data_dir, "--snapshot", middle, "--verify", tmp_path / "closing.json")
    assert (second["differences"], second["quality"]) == (0, "exact")


@pytest.mark.parametrize(
    "time", ["2026-05-05T12:00:00.5", "2026-05-05 14:00:00.5+02:00", "1777982400500"]
)
def test_until_a_time(tmp_path, time):
    node = Node(tmp_path)
    node.advance(20)
    assert replay_json(node.data_dir, "--until", time)["height"] == 1007  # 14.5 blocks a second


@pytest.mark.parametrize("layout", LAYOUTS)
def test_loose_files_are_told_by_their_content(tmp_path, layout):
    node = Node(tmp_path, layout)
    node.advance(30)
    files = [
        shutil.copy(node.path(stream), tmp_path / name)
        for stream, name in ((DIFFS, "a"), (STATUSES, "b"))
    ]
    result = replay_json(*files, "--snapshot", node.opening, "--coin", "ETH")
    assert (result["layout"], result["orders"]) == (layout, len(node.sim.listing()["ETH"]))


def test_a_snapshot_without_a_height_needs_one(tmp_path):
    node = Node(tmp_path)
    node.sim.write_snapshot(node.opening, with_height=False)
    node.advance(3)
    done = hlingest("replay", node.data_dir, "--snapshot", node.opening)
    assert done.returncode == 2 and "--snapshot-height" in done.stderr
    assert (
        replay_json(node.data_dir, "--snapshot", node.opening, "--snapshot-height", 1000)["quality"]
        == "exact"
    )


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_what_precedes_the_cut_in_an_archive_is_kept(tmp_path, suffix):
    node = Node(tmp_path)
    last = node.advance(100)
    path = compress(node.path(STATUSES), suffix)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    done = hlingest("replay", node.data_dir, "--snapshot", node.opening, "--json")
    result = json.loads(done.stdout)
    assert done.returncode == 0 and f"{path}, byte" in done.stderr and "cut short" in done.stderr
    assert 1030 < result["height"] < last and result["quality"] == "exact"
    assert result["orders"] == sum(map(len, node.books[result["height"]].values()))


@pytest.mark.parametrize("name", ["noise", "node_order_statuses/hourly/20260505/1"])
def test_garbage_gives_one_message(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_bytes(random.Random(1).randbytes(100_000))
    done = hlingest("replay", tmp_path / name)
    [message] = done.stderr.splitlines()
    assert done.returncode == 1 and "nothing is readable" in message and name in message
    assert message.isprintable()


@pytest.mark.parametrize(
    ("name", "cause"), [("missing", "no such file"), (".", "holds no node files")]
)
def test_a_wrong_path_gives_one_message(tmp_path, name, cause):
    done = hlingest("replay", tmp_path / name)
    [message] = done.stderr.splitlines()
    assert done.returncode == 2 and cause in message


def test_loose_files_in_the_wrong_order(tmp_path):
    node = Node(tmp_path, streams=[STATUSES])
    files = []
    for name in ("9", "10"):
        height = node.advance(5)
        files.insert(0, node.path(STATUSES).rename(tmp_path / name))
    result = replay_json(*files, "--snapshot", node.opening)
    assert (result["height"], result["quality"]) == (height, "approximate")
