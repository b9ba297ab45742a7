import json
import re
import socket

import pytest

from tests.support.process import COMMAND, hlingest, printed_by
from tests.support.simulated import STATUSES, Node


def test_a_busy_port_gives_one_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = hlingest("run", "--data-dir", tmp_path, "--grpc", address)
    assert done.returncode == 2
    assert done.stderr == f"hlingest: cannot listen on {address} (--grpc): Address already in use\n"


@pytest.mark.parametrize(
    ("flags", "settings", "message"),
    [
        (["--grpc", "nowhere"], {}, "--grpc = 'nowhere': should be HOST:PORT"),
        ([], {"max_price": "-1"}, "HLINGEST_MAX_PRICE = '-1': should be greater than 0"),
        (["--snapshot", "missing.json"], {}, "cannot read the snapshot missing.json"),
        (["--config", "missing.toml"], {}, "cannot read missing.toml"),
    ],
)
def test_a_bad_setting_gives_one_message(tmp_path, flags, settings, message):
    done = hlingest("run", "--data-dir", tmp_path, *flags, **settings)
    [line] = done.stderr.splitlines()
    assert done.returncode == 2 and message in line


def test_status_shows_counters_and_errors_as_text(tmp_path, start_daemon):
    node = Node(tmp_path)
    node.append(STATUSES, b"[red]\x1b[2Jgarbage\n")
    height = node.advance(5)
    daemon = start_daemon(*node.flags)
    daemon.wait_for_height(height)
    shown = hlingest("status", "--grpc", daemon.address, command=COMMAND).stdout
    assert re.search(rf"height +{height}", shown) and re.search("breaker +closed", shown)
    assert r"[red]\x1b[2Jgarbage" in shown
    fields = json.loads(hlingest("status", "--grpc", daemon.address, "--json").stdout)
    assert (fields["quality"], fields["counters"]["errors"], fields["errors"][0]["offset"]) == (
        "exact",
        1,
        0,
    )

    daemon.stop()
    done = hlingest("status", "--grpc", daemon.address)
    assert done.returncode == 1 and daemon.address in done.stderr


def test_the_demo_shows_a_moving_book_and_says_it_is_simulated(tmp_path):
    def has_moved(text):
        return len(set(re.findall(r"height\W+(\d+)", text))) > 3

    shown = printed_by("demo", until=has_moved, command=COMMAND, state_dir=tmp_path / "real")
    assert shown.startswith("SIMULATED DATA") and not (tmp_path / "real").exists()
    assert re.search(r"Live page +http://127.0.0.1:\d+/", shown)


def test_the_demo_ends_when_its_time_is_up():
    done = hlingest("demo", "--seconds", 0.1)
    assert done.returncode == 0 and done.stdout.startswith("SIMULATED DATA")


def test_a_live_simulation_ends_with_its_closing_snapshot(tmp_path):
    assert hlingest("simulate", tmp_path, "--live", "--blocks", 5).returncode == 0
    assert json.loads((tmp_path / "closing.json").read_text())[0] == 1005
    assert hlingest("simulate", tmp_path).returncode == 2
