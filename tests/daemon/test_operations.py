"""systemd, monitoring and limits."""

import re
import resource
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from hlingest.cli import main
from hlingest.config import Settings, load_settings
from tests.support.mirror import Mirror
from tests.support.process import COMMAND, LOOPBACK, environment, wait_for
from tests.support.simulated import STATUSES, Node

ROOT = Path(__file__).parents[2]
SYSTEMD = ROOT / "systemd"

# The daemon, with an ingest loop that hangs or dies once it has applied a block.
FAULTY = """
import asyncio
from hlingest.cli import main
from hlingest.daemon.pipeline import Pipeline
advance = Pipeline.advance
async def faulty(self, *hooks):
    if self.engine.state.time_ns:
        %s
    return await advance(self, *hooks)
Pipeline.advance = faulty
main()
"""


@pytest.fixture
def manager(tmp_path_factory, monkeypatch):
    """systemd's end of the notify socket."""
    path = str(tmp_path_factory.mktemp("notify") / "socket")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(path)
        manager.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", path)
        monkeypatch.setenv("WATCHDOG_USEC", "400000")
        yield lambda: manager.recv(1000).decode()


def test_readiness_status_and_a_watchdog_that_a_quiet_node_keeps_fed(
    tmp_path, manager, start_daemon
):
    node = Node(tmp_path)
    height = node.advance(3)
    daemon = start_daemon(*node.flags, stale_after_s=0.5)
    assert manager() == "READY=1"
    wait_for(lambda: re.fullmatch(rf"STATUS=stale: height {height}, lag \d+ ms, exact", manager()))
    wait_for(lambda: manager() == "WATCHDOG=1")
    daemon.process.terminate()
    wait_for(lambda: manager() == "STOPPING=1")


def test_a_wedged_ingest_loop_starves_the_watchdog(tmp_path, manager, start_daemon):
    node = Node(tmp_path)
    node.advance()
    start_daemon(*node.flags, command=[sys.executable, "-c", FAULTY % "await asyncio.Future()"])
    wait_for(lambda: "height 1001" in manager())
    wait_for(lambda: manager().startswith("STATUS"))
    assert [manager()[:6] for _ in range(2)] == ["STATUS"] * 2


def test_a_dead_ingest_loop_ends_the_process(tmp_path):
    node = Node(tmp_path)
    node.advance()
    command = [sys.executable, "-c", FAULTY % "1 / 0", "run", *node.flags]
    done = subprocess.run(command, env=environment(LOOPBACK), capture_output=True, timeout=60)
    assert done.returncode == 1 and b"ZeroDivisionError" in done.stderr


def test_the_sample_config_and_the_docs_know_the_settings(tmp_path):
    uncommented = re.sub(r"(?m)^# (\w+ = )", r"\1", (SYSTEMD / "config.toml").read_text())
    (tmp_path / "config.toml").write_text(uncommented)
    assert load_settings(tmp_path / "config.toml").audit_interval_s == 3600
    documented = re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs/configuration.md").read_text())
    assert sorted(documented) == sorted(Settings.model_fields)


@pytest.mark.parametrize("word", ["hl-node", "hl-visor"], ids=["node", "visor"])
def test_the_nodes_name_in_the_command_line_ends_run_at_once(monkeypatch, capsys, word):
    # In this process: a real one with that word in its command line would kill a node beside it.
    monkeypatch.setattr(sys, "argv", ["hlingest", "run", "--docker", word])
    monkeypatch.setattr(sys, "orig_argv", sys.argv)
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "--config" in capsys.readouterr().err


def test_no_child_has_the_nodes_name_in_its_arguments(tmp_path, container, start_daemon):
    container.rename("hl-node")
    node = Node(tmp_path / "hl-visor")
    daemon = start_daemon(docker="hl-node", data_dir=node.data_dir, snapshot=node.opening)
    daemon.wait_for_height(node.advance(3))
    inside = container.command_lines()
    assert "tail" in inside and "hl-" not in container.calls() + inside


def test_metrics(tmp_path, start_daemon):
    node = Node(tmp_path)
    node.append(STATUSES, b"garbage\n")
    blocks = node.write(node.make(10))
    daemon = start_daemon(*node.flags, "--state-dir", tmp_path / "state", checkpoint_interval_s=0.1)
    mirror = Mirror(daemon, coins=["BTC"])
    daemon.wait_for_height(blocks[-1].height)
    daemon.wait_for_status(lambda status: status.counters["checkpoints"] and mirror.has("BTC"))
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(daemon.get("/metrics")[1])
        for sample in family.samples
    }
    expected = {
        ("hlingest_events_total", "diffs"): sum(len(block.diffs) for block in blocks),
        ("hlingest_errors_total", "bad_line"): 1,
        ("hlingest_books", "exact"): 8,
        ("hlingest_breaker_state", "closed"): 1,
        ("hlingest_block_seconds_count",): len(blocks),
        ("hlingest_resyncs_total",): 0,
        ("hlingest_subscribers",): 1,
    }
    assert {key: samples[key] for key in expected} == expected
    assert (
        samples["hlingest_lag_seconds", "diffs"]
        > 3600
        > samples["hlingest_checkpoint_age_seconds",]
    )
    alerted = set(re.findall(r"hlingest_\w+", (SYSTEMD / "alerts.yml").read_text()))
    assert alerted <= {key[0] for key in samples}


def test_a_gigabyte_without_a_newline_is_refused_under_a_memory_cap(tmp_path, engine):
    path = tmp_path / "node_order_statuses_by_block/hourly/20260505/1"
    path.parent.mkdir(parents=True)
    with path.open("wb") as file:
        file.write(b'{"local_time":"')
        file.truncate(1 << 30)
    done = subprocess.run(
        [*COMMAND, "replay", tmp_path],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (400 << 20, 400 << 20)),
    )
    [message] = done.stderr.splitlines()
    assert done.returncode == 1 and "longer than max_line_bytes" in message
