"""The history index in a daemon: it outlives the node's files, and its own misfortunes."""

import json
import resource
import shutil
import sqlite3
import time
from contextlib import closing

import psutil
import pytest

from hlingest.sim import LAYOUTS
from tests.serve.test_history import MINUTE_MS, candles, candles_of, legs_in, slowly, with_volumes
from tests.serve.test_passing_on import ask
from tests.support.events import busiest_users
from tests.support.process import hlingest, wait_for
from tests.support.simulated import FILLS, HOUR_NS, STREAMS, Node

PARTIAL = "X-Hlingest-Partial"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def start(start_daemon, state):
    def start(node, **settings):
        daemon = start_daemon(*node.flags, "--state-dir", state, stale_after_s=1000, **settings)
        daemon.wait_for_status(lambda status: status.caught_up)
        return daemon

    return start


def time_ms(block):
    return block.time_ns // 10**6


def fills_since(daemon, user, block):
    return ask(daemon, type="userFillsByTime", user=user, startTime=time_ms(block))


def assert_whole(daemon, blocks):
    """Waits for whole answers about those blocks, which must then be right."""
    [user] = busiest_users(blocks, 1)
    first = next(block for block in blocks if block.fills)
    expected = [leg for owner, leg in legs_in(blocks) if owner == user]

    def is_whole():
        answer = fills_since(daemon, user, first)
        is_labelled = not answer.ok or PARTIAL in answer.headers
        # The daemon may not have read the last blocks yet.
        assert is_labelled or answer.json() == expected[: len(answer.json())]
        return not is_labelled and answer.json() == expected

    wait_for(is_whole)
    minute_ms = time_ms(first) // MINUTE_MS * MINUTE_MS + MINUTE_MS
    minutes = [
        each for each in candles_of(blocks, "BTC", "1m", MINUTE_MS) if each["t"] >= minute_ms
    ]
    assert minutes
    wait_for(lambda: with_volumes(candles(daemon, minute_ms).json()) == minutes)


def rows_in(state, table):
    with closing(sqlite3.connect(f"file:{state}/history.sqlite?mode=ro", uri=True)) as index:
        return index.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_history_outlives_the_files_and_kill_9_loses_and_doubles_nothing(tmp_path, start, layout):
    node = Node(tmp_path, layout)
    blocks = slowly(node, 40)
    old_files = [node.path(stream) for stream in STREAMS]
    node.next_hour()
    blocks += slowly(node, 20)
    daemon = start(node)
    assert_whole(daemon, blocks)
    assert daemon.stop() == 0
    for path in old_files:
        path.unlink()
    blocks += slowly(node, 20)

    daemon = start(node)
    blocks += slowly(node, 20)
    assert_whole(daemon, blocks)  # from a transaction that is still open
    daemon.kill()
    blocks += slowly(node, 20)
    daemon = start(node)
    assert_whole(daemon, blocks + slowly(node, 1))


def test_what_lies_far_back_is_taken_in_and_what_was_pruned_meanwhile_is_a_gap(tmp_path, start):
    node = Node(tmp_path, "plain")  # the live feed begins some six minutes before its end
    early = slowly(node, 30)
    node.next_hour()
    early += node.write([node.sim.next_block(node.sim.time_ns + HOUR_NS)]) + slowly(node, 10)
    daemon = start(node)
    assert_whole(daemon, early)
    daemon.stop()

    node.next_hour()
    slowly(node, 10)
    shutil.rmtree(node.path(FILLS).parent)
    node.next_hour()
    late = node.write([node.sim.next_block(node.sim.time_ns + HOUR_NS)]) + slowly(node, 40)
    daemon, [user] = start(node), busiest_users(early, 1)
    assert_whole(daemon, late[1:])
    wait_for(lambda: "a gap" in fills_since(daemon, user, early[5]).text)
    before = {"startTime": time_ms(early[5]), "endTime": time_ms(early[-5])}
    answer = ask(daemon, type="userFillsByTime", user=user, **before)
    assert answer.json() == [leg for owner, leg in legs_in(early[5:-4]) if owner == user]


def test_the_oldest_fills_go_first_and_candles_last(node, state, start):
    blocks = slowly(node, 400)
    daemon, [user] = start(node, index_bytes=500_000), busiest_users(blocks, 1)
    assert_whole(daemon, blocks[-40:])
    daemon.stop()
    assert (state / "history.sqlite").stat().st_size <= 500_000
    assert 0 < rows_in(state, "fills") < len(legs_in(blocks))
    daemon = start(node, index_bytes=500_000)
    blocks += slowly(node, 1)
    assert_whole(daemon, blocks[-40:])
    refused = fills_since(daemon, user, blocks[5])
    assert refused.status_code == 422 and "reach back only to" in refused.text
    minute_ms = time_ms(blocks[0]) // MINUTE_MS * MINUTE_MS + MINUTE_MS
    answer = candles(daemon, minute_ms)
    assert with_volumes(answer.json()) == candles_of(blocks, "BTC", "1m", MINUTE_MS)[1:]
    assert PARTIAL not in answer.headers


@pytest.mark.parametrize("damage", ["no database", "cut", "a spoilt page", "another database"])
def test_a_damaged_index_is_moved_aside_and_made_again(node, state, start, damage):
    blocks, path = slowly(node, 60), state / "history.sqlite"
    daemon = start(node)
    assert_whole(daemon, blocks)
    daemon.stop()
    data = path.read_bytes()
    if damage == "another database":
        path.unlink()
        with closing(sqlite3.connect(path)) as other:
            other.execute("CREATE TABLE mine (note)")
    else:
        spoilt = data[: 3 * 4096] + b"\xff" * (len(data) - 3 * 4096)
        path.write_bytes({"no database": b"mine" * 99, "cut": data[:5000]}.get(damage, spoilt))
    data = path.read_bytes()
    daemon, [user] = start(node), busiest_users(blocks, 1)
    blocks += slowly(node, 5)

    def is_rebuilt():
        answer = fills_since(daemon, user, blocks[5])
        assert answer.status_code != 422, answer.text  # a client would take that as final
        return answer.ok and PARTIAL not in answer.headers

    wait_for(is_rebuilt)
    assert_whole(daemon, blocks)
    [aside] = state.glob("history-damaged-*.sqlite")
    assert (
        aside.read_bytes()[4096:] == data[4096:] and aside.name in daemon.status().errors[0].cause
    )


def test_an_index_of_a_later_release_is_left_alone(node, state, start):
    state.mkdir()
    with closing(sqlite3.connect(path := state / "history.sqlite")) as index:
        index.execute("PRAGMA user_version = 99")
    data, blocks = path.read_bytes(), slowly(node, 40)
    daemon = start(node)
    assert_whole(daemon, blocks)
    assert "version 99" in daemon.status().errors[0].cause
    assert daemon.stop() == 0 and path.read_bytes() == data


def test_a_full_disk_stops_no_book_and_the_index_catches_up_after_it(node, state, start):
    blocks = slowly(node, 40)
    daemon, [user] = start(node), busiest_users(blocks, 1)
    assert_whole(daemon, blocks)
    process = psutil.Process(daemon.process.pid)
    no_limit = process.rlimit(resource.RLIMIT_FSIZE)
    process.rlimit(resource.RLIMIT_FSIZE, (20_000, no_limit[1]))  # its log still fits
    blocks += slowly(node, 20)
    daemon.wait_for_status(lambda status: status.counters["index_failure"])
    blocks += slowly(node, 20)
    assert daemon.wait_for_height(blocks[-1].height).ready
    answer = fills_since(daemon, user, blocks[5])
    expected = [leg for owner, leg in legs_in(blocks[5:]) if owner == user]
    assert not answer.ok or PARTIAL in answer.headers or answer.json() == expected
    process.rlimit(resource.RLIMIT_FSIZE, no_limit)
    assert_whole(daemon, blocks)
    assert not list(state.glob("history-*"))


def test_another_chains_history_is_put_aside_though_no_daemon_saw_the_change(
    tmp_path, state, start
):
    old = Node(tmp_path / "old", height=50_000)
    old_blocks = slowly(old, 40)
    daemon = start(old)
    assert_whole(daemon, old_blocks)
    daemon.stop()
    for checkpoint in state.glob("checkpoint*"):
        checkpoint.unlink()
    new = Node(tmp_path / "new", start_ns=old.sim.time_ns + 10**9)
    blocks = slowly(new, 40)
    daemon, [user] = start(new), busiest_users(blocks, 1)
    assert_whole(daemon, blocks)
    newest = ask(daemon, type="userFills", user=user).json()
    assert newest[::-1] == [leg for owner, leg in legs_in(blocks) if owner == user]
    assert len(list(state.glob("history-other-chain-*.sqlite"))) == 1


@pytest.mark.parametrize(
    ("hours_ago", "is_damaged", "is_spared"),
    [(6, False, True), (6, True, True), (12, False, False)],
)
def test_archive_spares_unread_fills_but_not_for_long(
    tmp_path, state, start, hours_ago, is_damaged, is_spared
):
    node = Node(tmp_path, start_ns=(time.time_ns() // HOUR_NS - hours_ago) * HOUR_NS)
    blocks = slowly(node, 40)
    daemon = start(node)
    assert_whole(daemon, blocks)
    daemon.stop()
    stuck = (state / "history.sqlite").read_bytes()
    unread = node.path(FILLS)
    for _ in range(2):
        slowly(node, 3)
        node.next_hour()
    height = node.advance()
    daemon = start(node)
    daemon.wait_for_height(height)
    daemon.stop()
    (state / "history.sqlite").write_bytes(b"\xff" * 8192 + stuck[8192:] if is_damaged else stuck)
    (state / "checkpoint.previous.zst").unlink(missing_ok=True)
    flags = ["--to", tmp_path / "archive", "--state-dir", state, "--prune", "--json"]
    summary = json.loads(hlingest("archive", "--data-dir", node.data_dir, *flags).stdout)
    has_room = (space := shutil.disk_usage(tmp_path)).free >= space.total / 10
    assert unread.exists() == (is_spared and has_room) == bool(summary["kept_for_index"])
    assert summary["deleted"] + summary["kept_for_index"] == 6
