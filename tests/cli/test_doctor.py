import asyncio
import contextlib
import json
import socket
import threading
import time

import pytest

from hlingest.config import Settings
from hlingest.doctor import files
from hlingest.following.node_files import NodeFiles
from hlingest.sim.live import live_blocks
from tests.support.process import COMMAND, hlingest
from tests.support.simulated import DIFFS, STATUSES, STREAMS, Node


def doctor(*flags, **settings):
    done = hlingest("doctor", "--json", *flags, **settings)
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["ok"] else 1)
    assert all(each["cure"] for each in report["checks"] if each["verdict"] in ("warn", "fail"))
    return {each["check"]: each for each in report["checks"]}


def having(verdict, checks):
    return {name for name, each in checks.items() if each["verdict"] == verdict}


@contextlib.contextmanager
def running(node, held_bytes=0):
    """With `held_bytes`, the end of each block stays in the node's buffer until the next."""
    has_written, stop, held = threading.Event(), threading.Event(), dict.fromkeys(STREAMS, b"")

    def write():
        for block in live_blocks(node.sim):
            node.local_ns = time.time_ns()
            for stream, data in node.encode(block).items():
                data = held[stream] + data
                cut = len(data) - held_bytes
                node.append(stream, data[:cut])
                held[stream] = data[cut:]
            has_written.set()
            # The doctor has to see the file rest inside a line, even if it is slow to look.
            if stop.wait(0.25 if held_bytes else 0):
                return

    (thread := threading.Thread(target=write)).start()
    try:
        assert has_written.wait(40)  # or the doctor would find no files
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("through", ["files", "docker"])
def test_a_sound_host_and_that_nothing_is_changed(request, tmp_path, through):
    node = Node(tmp_path, start_ns=time.time_ns())
    flags = (
        ["--docker", "node"] if through == "docker" and request.getfixturevalue("container") else []
    )
    with node.info_server() as server, running(node):
        flags += ["--data-dir", node.data_dir, "--info-url", server.url]
        checks = doctor(*flags, "--state-dir", tmp_path / "state", resync_dir=tmp_path)
    assert not having("fail", checks) and having("warn", checks) <= {"disk", "engine"}
    assert {"buffering", "lag", "first books", "ports"} <= having("ok", checks)
    assert "GB an hour" in checks["disk"]["detail"]
    assert not server.snapshot_requests and not (tmp_path / "state").exists()


def test_a_node_that_buffers(tmp_path):
    node = Node(tmp_path, start_ns=time.time_ns())
    with running(node, held_bytes=1):
        checks = doctor(*node.flags)
    assert "--disable-output-file-buffering" in checks["buffering"]["cure"]


def test_missing_flags_are_named(tmp_path):
    node = Node(tmp_path, "plain", streams=[STATUSES])
    node.advance(5)
    checks = doctor(*node.flags, command=COMMAND)
    assert having("fail", checks) == {"node flags"}
    assert checks["node flags"]["cure"].endswith(
        "--write-raw-book-diffs --write-fills --batch-by-block"
    )


def test_it_says_whether_misc_events_are_written(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_WATCH_S", 0)
    node = Node(tmp_path, "streaming")
    settings = Settings(data_dir=str(node.data_dir))

    async def examine():
        node_files = NodeFiles(settings)
        _, output = await files.find_streams(node_files, settings)
        return await files.examine(node_files.disk, output, settings)

    def detail():
        node.advance(2)
        [finding] = (each for each in asyncio.run(examine()) if each.check == "misc_events")
        assert finding.verdict == "ok"
        return finding.detail

    assert detail().startswith("not written; --write-misc-events would add SubscribeFunding")
    hour = "/".join(node.path(STATUSES).parts[-2:])
    (path := node.data_dir / "misc_events_streaming/hourly" / hour).parent.mkdir(parents=True)
    path.write_text("{}\n")
    node.next_hour()
    assert detail() == "the node writes funding and transfers"
    node.next_hour()
    assert detail().startswith(f"not written since hour {hour}; --write-misc-events would add")


@pytest.mark.parametrize("source", ["none", "too old", "info server down", "no folder"])
def test_without_a_usable_snapshot(tmp_path, source):
    node = Node(tmp_path)
    node.make(5)
    node.write(node.make(5), [STATUSES, DIFFS])
    with node.info_server() as server, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        settings = {
            "none": {},
            "too old": {"snapshot": node.opening},
            "info server down": {"info_url": f"http://127.0.0.1:{closed.getsockname()[1]}"},
            "no folder": {"info_url": server.url, "resync_dir": tmp_path / "nowhere"},
        }[source]
        assert having("fail", doctor("--data-dir", node.data_dir, **settings)) == {"first books"}


def test_ports_are_fine_if_hlingest_has_them(tmp_path, node, daemon):
    assert (
        "running"
        in doctor(*node.flags, "--grpc", daemon.address, "--http", daemon.listening["http"])[
            "ports"
        ]["detail"]
    )
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = hlingest("doctor", "--data-dir", tmp_path / "empty", "--grpc", address)
    failed = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("fail")]
    assert (done.returncode, failed) == (1, ["streams", "first", "ports"])


@pytest.mark.parametrize("fault", ["none", "cut", "more coins", "missing hour", "stalled", "held"])
def test_a_checkpoint_counts_only_if_run_can_go_on_from_it(tmp_path, node, serve, fault):
    settings = {"state_dir": tmp_path / "state", "allowed_coins": "BTC"}
    daemon = serve(**settings)
    if fault != "held":
        daemon.stop()
    node.opening.unlink()
    for hour in range(3):
        node.next_hour()
        lacks_diffs = (fault, hour) in (("missing hour", 1), ("stalled", 2))
        node.write(node.make(100), [STATUSES] if lacks_diffs else STREAMS)
    if fault == "cut":
        (path := tmp_path / "state/checkpoint.zst").write_bytes(path.read_bytes()[:-50])
    settings["allowed_coins"] += ",ETH" * (fault == "more coins")
    failed = {"none": set(), "stalled": {"lag"}, "held": {"ports", "first books"}}
    assert having("fail", doctor(*node.flags, **settings)) == failed.get(fault, {"first books"})
