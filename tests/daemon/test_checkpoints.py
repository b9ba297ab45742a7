import shutil
from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest

from hlingest.sim import LAYOUTS, PROFILES
from hlingest.tail.compression import zstd
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.mirror import assert_right
from tests.support.process import hlingest, wait_for
from tests.support.simulated import DIFFS, STATUSES, Node

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def books_in(state):
    return zstd.decompress((state / "checkpoint.zst").read_bytes()).partition(b"\n")[2]


def run_once(start_daemon, node, state, blocks=10, **settings):
    height = node.advance(blocks)
    daemon = start_daemon(*node.flags, "--state-dir", state, **settings)
    assert_right(daemon, node, height)
    assert daemon.stop() == 0
    return daemon


@pytest.mark.parametrize(
    ("layout", "through"), [*product(LAYOUTS, ["files", "docker"]), ("plain statuses", "files")]
)
def test_a_restart_ends_like_a_run_that_never_stopped(
    request, tmp_path, state, start_daemon, layout, through
):
    if layout == "plain statuses":
        profile = replace(PROFILES["small"], hidden_changes=False)
        node = Node(tmp_path, "plain", profile=profile, streams=[STATUSES])
    else:
        node = Node(tmp_path, layout, profile=replace(PROFILES["small"], late_removes=True))
    flags = ["--data-dir", node.data_dir, "--state-dir", state]
    if through == "docker":
        request.getfixturevalue("container")
        flags += ["--docker", "node"]
    height = node.advance(20)
    first = start_daemon(*flags, "--snapshot", node.opening)
    assert_right(first, node, height)
    assert first.stop() == 0

    node.advance(20)
    second = start_daemon(*flags, checkpoint_interval_s=0.05)
    second.wait_for_status(lambda status: status.counters["checkpoints"])
    node.next_hour()
    node.advance(20)
    second.kill()

    height = node.advance(20)
    third, steady = (
        start_daemon(*flags),
        start_daemon(*node.flags, "--state-dir", tmp_path / "steady"),
    )
    for daemon in (third, steady):
        assert_right(daemon, node, height)
        assert not daemon.status().errors and daemon.stop() == 0
    if layout != "plain":  # there, an order without a status takes its time from the moment
        assert books_in(state) == books_in(tmp_path / "steady")


def test_the_newer_of_checkpoint_and_snapshot_wins(tmp_path, state, start_daemon):
    node = Node(tmp_path)
    run_once(start_daemon, node, state)
    assert run_once(start_daemon, node, state).logs("checkpoint is newer")
    node.make(5)  # a gap, which only the snapshot gets over
    node.sim.write_snapshot(node.opening)
    assert run_once(start_daemon, node, state).logs("snapshot loaded")


@pytest.mark.parametrize("harm", ["a flipped bit", "cut short", "empty"])
def test_a_corrupt_checkpoint_gives_way_to_the_previous(tmp_path, state, start_daemon, harm):
    node = Node(tmp_path)
    run_once(start_daemon, node, state)
    run_once(start_daemon, node, state)
    data = bytearray((state / "checkpoint.zst").read_bytes())
    data[len(data) // 2] ^= 1
    kept = {"a flipped bit": len(data), "cut short": len(data) // 2, "empty": 0}[harm]
    (state / "checkpoint.zst").write_bytes(data[:kept])
    node.opening.unlink()
    daemon = run_once(start_daemon, node, state)
    assert daemon.logs("the checkpoint is corrupt")
    assert daemon.logs("checkpoint loaded")[0]["file"].endswith("previous.zst")


def test_a_full_disk_keeps_the_last_checkpoint_and_the_feed(tmp_path, state, start_daemon):
    node = Node(tmp_path)
    run_once(start_daemon, node, state)
    daemon = start_daemon(*node.flags, "--state-dir", state, checkpoint_interval_s=3)
    assert_right(daemon, node, node.advance(5))
    # /dev/full answers every write as a full disk does.
    unfinished = state / ".checkpoint.tmp"
    wait_for(lambda: not unfinished.exists())
    unfinished.symlink_to("/dev/full")
    before = (state / "checkpoint.zst").read_bytes()
    node.advance(5)
    assert "No space left on device" in daemon.wait_for_log("cannot write a checkpoint")["cause"]
    assert (state / "checkpoint.zst").read_bytes() == before
    assert_right(daemon, node, node.advance(5))


def test_a_second_daemon_on_the_folder_is_refused(tmp_path, state, start_daemon):
    start_daemon("--data-dir", tmp_path, "--state-dir", state)
    done = hlingest("run", "--data-dir", tmp_path, "--state-dir", state)
    assert (done.returncode, done.stderr) == (
        2,
        f"hlingest: another hlingest is using --state-dir {state}\n",
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_pruned_files_damage_the_books_and_a_resync_heals_them(
    tmp_path, state, start_daemon, layout
):
    node = Node(tmp_path, layout)
    run_once(start_daemon, node, state)
    node.advance(120)
    node.path(STATUSES).unlink()
    node.path(DIFFS).unlink()
    node.next_hour()
    node.advance(5)
    daemon = start_daemon(*node.flags, "--state-dir", state)
    status = daemon.wait_for_status(lambda status: status.books_by_quality["damaged"] == 8)
    assert ("is gone" if layout == "plain" else "are missing") in status.errors[0].cause
    daemon.stop()
    with node.info_server() as server:
        daemon = start_daemon(*node.flags, "--state-dir", state, "--info-url", server.url)
        daemon.wait_for_log("resync done")
        assert_right(daemon, node, node.advance(5))


def test_coins_that_the_checkpoint_left_out_are_partial(tmp_path, state, start_daemon):
    node = Node(tmp_path)
    daemon = start_daemon(*node.flags, "--state-dir", state, allowed_coins="BTC")
    daemon.wait_for_height(node.advance(5))
    daemon.stop()
    daemon = start_daemon(*node.flags, "--state-dir", state, allowed_coins="BTC,ETH")
    daemon.wait_for_height(node.advance(5))
    assert [daemon.book(coin).quality for coin in ("BTC", "ETH")] == [
        pb.QUALITY_EXACT,
        pb.QUALITY_PARTIAL,
    ]


@pytest.mark.both_engines
@pytest.mark.parametrize(
    "stored", [FIXTURES / "checkpoint-v1", FIXTURES / "checkpoint-v2"], ids=["1", "2"]
)
def test_each_version_opens_and_goes_on(state, start_daemon, stored):
    """Taken at height 1006 of the sample files."""
    shutil.copytree(stored, state)
    daemon = start_daemon("--data-dir", FIXTURES / "sample", "--state-dir", state)
    assert daemon.wait_for_height(1012).quality == pb.QUALITY_EXACT
    assert daemon.logs("checkpoint loaded")[0]["height"] == 1006
    daemon.stop()
    (state / "books.json").write_bytes(books_in(state))
    closing = FIXTURES / "sample/closing.json"
    done = hlingest(
        "replay", FIXTURES / "sample", "--snapshot", state / "books.json", "--verify", closing
    )
    assert done.returncode == 0, done.stderr


def test_a_checkpoint_of_a_later_version_is_left_alone(tmp_path, state):
    state.mkdir()
    (state / "checkpoint.zst").write_bytes(
        zstd.compress(b'{"format":"hlingest-checkpoint","version":99}\n?')
    )
    done = hlingest("run", "--data-dir", tmp_path, "--state-dir", state)
    assert (
        done.returncode == 2 and "version 99" in done.stderr and (state / "checkpoint.zst").exists()
    )


def test_a_short_streaming_loss_after_the_checkpoint_shows(tmp_path, state, start_daemon):
    node = Node(tmp_path, "streaming")
    run_once(start_daemon, node, state)
    shutil.rmtree(node.data_dir)
    node.advance(3)
    daemon = start_daemon(*node.flags, "--state-dir", state)
    status = daemon.wait_for_status(lambda status: status.books_by_quality["damaged"] == 8)
    assert "after the checkpoint" in status.errors[0].cause


def test_a_lower_limit_does_not_cost_the_checkpoint(tmp_path, state, start_daemon):
    node = Node(tmp_path)
    run_once(start_daemon, node, state)
    done = hlingest("run", *node.flags, "--state-dir", state, max_markets=1)
    assert done.returncode == 2 and "max_markets" in done.stderr and books_in(state)


def test_a_raised_limit_heals_what_the_old_one_damaged(tmp_path, state, start_daemon):
    node = Node(tmp_path)
    node.advance()
    daemon = start_daemon(*node.flags, "--state-dir", state, max_price=50_000)
    daemon.wait_for_height(node.sim.height)
    daemon.stop()
    with node.info_server() as server:
        daemon = start_daemon(*node.flags, "--state-dir", state, "--info-url", server.url)
        assert_right(daemon, node, node.sim.height)
