"""What the daemon needs of its host: descriptors, addresses, inotify and the disk."""

import contextlib
import shutil
import socket
import subprocess

import psutil
import pytest
import websocket
from grpc_reflection.v1alpha import reflection_pb2

from tests.support.mirror import assert_right
from tests.support.process import COMMAND, hlingest, skip_unless_ci, wait_for
from tests.support.simulated import STREAMS, Node

NO_INOTIFY = ["unshare", "-Ur", "sh", "-c"]
NO_INOTIFY += ['echo 0 > /proc/sys/user/max_inotify_instances && exec "$@"', "sh"]


def connect(address):
    host, port = address.split(":")
    return socket.create_connection((host, port), 30)


def test_clients_take_no_descriptor_that_ingest_needs(node, serve):
    daemon = serve(command=["sh", "-c", 'ulimit -n 300 && exec "$@"', "sh", *COMMAND])
    assert daemon.logs("max_connections is lowered")
    daemon.status()
    with contextlib.ExitStack() as stack:
        for port in ("http", "grpc"):
            for _ in range(350):
                stack.enter_context(connect(daemon.listening[port]))
        node.next_hour()
        daemon.wait_for_height(node.advance(5))
        assert daemon.get("/healthz")[0] == 200
    assert not daemon.logs("cannot read")


def test_a_low_soft_limit_is_raised(serve):
    daemon = serve(command=["sh", "-c", 'ulimit -Sn 300 && exec "$@"', "sh", *COMMAND])
    assert psutil.Process(daemon.process.pid).rlimit(psutil.RLIMIT_NOFILE)[0] > 2000
    assert not daemon.logs("max_connections")


def test_quiet_connections_make_way_but_websockets_do_not(serve):
    daemon = serve(max_connections=2)
    url = f"ws://{daemon.listening['http']}/ws"
    with contextlib.ExitStack() as stack:
        sockets = [websocket.create_connection(url, timeout=30) for _ in range(2)]
        with pytest.raises(websocket.WebSocketBadStatusException, match="503"):
            websocket.create_connection(url, timeout=30)
        silent = [stack.enter_context(connect(daemon.listening["http"])) for _ in range(30)]
        assert daemon.get("/healthz")[0] == 200
        assert silent[0].recv(1) == b""
        for each in sockets:
            each.send('{"method":"ping"}')
            assert "pong" in each.recv()
            each.shutdown()


@pytest.mark.parametrize("flag", ["--grpc", "--http"])
def test_an_address_that_is_not_up_is_worth_a_restart(tmp_path, flag):
    # Only bound, never connected to. The range is reserved for documentation.
    done = hlingest("run", "--data-dir", tmp_path, flag, "192.0.2.1:0", allow_unauthenticated=True)
    assert done.returncode == 1 and "cannot listen on 192.0.2.1" in done.stderr


def test_without_inotify_it_says_so_and_goes_on(node, serve):
    if not shutil.which("unshare") or subprocess.run([*NO_INOTIFY, "true"]).returncode:
        skip_unless_ci("user namespaces are not available")
    daemon = serve(command=[*NO_INOTIFY, *COMMAND])
    assert "max_user_instances" in daemon.wait_for_log("inotify fails")["event"]
    node.next_hour()
    assert_right(daemon, node, node.advance(5))


@pytest.mark.parametrize("layout", ["by_block", "streaming"])
def test_deleted_hours_are_closed(tmp_path, start_daemon, layout):
    node = Node(tmp_path, layout)
    daemon = start_daemon(*node.flags)
    daemon.wait_for_height(node.advance(20))
    descriptors = f"/proc/{daemon.process.pid}/fd"

    def open_hours():
        listing = subprocess.run(["ls", "-l", descriptors], capture_output=True).stdout
        return len({word for word in listing.split() if b"hourly" in word})

    wait_for(lambda: open_hours() == 3)
    for stream in STREAMS:
        node.path(stream).unlink()
    wait_for(lambda: not open_hours())
    node.next_hour()
    assert_right(daemon, node, node.advance(5))


def test_the_disks_free_space_is_a_metric(tmp_path, daemon):
    metrics = daemon.get("/metrics")[1]
    values = dict(each.split() for each in metrics.splitlines() if each.startswith("hlingest_disk"))
    usage = shutil.disk_usage(tmp_path)
    assert float(values["hlingest_disk_size_bytes"]) == usage.total
    assert float(values["hlingest_disk_free_bytes"]) == pytest.approx(usage.free, rel=0.2)


def test_the_node_can_see_the_snapshot_folder_under_another_path(tmp_path, start_daemon):
    node, asked = Node(tmp_path), []
    (tmp_path / "ours").mkdir()
    (tmp_path / "nodes").symlink_to("ours")
    write_snapshot = node.sim.write_snapshot
    node.sim.write_snapshot = lambda path, **kw: asked.append(path) or write_snapshot(path, **kw)
    node.advance()
    with node.info_server() as server:
        folders = {"resync_dir": tmp_path / "ours", "node_resync_dir": tmp_path / "nodes"}
        daemon = start_daemon("--data-dir", node.data_dir, "--info-url", server.url, **folders)
        assert_right(daemon, node, node.advance())
    assert [path.parent.name for path in asked] == ["nodes"]


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection(daemon, version):
    call = daemon.channel.stream_stream(
        f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
        reflection_pb2.ServerReflectionRequest.SerializeToString,
        reflection_pb2.ServerReflectionResponse.FromString,
    )
    [listed] = call(iter([reflection_pb2.ServerReflectionRequest(list_services="")]))
    names = [each.name for each in listed.list_services_response.service]
    assert "hlingest.v1.OrderbookService" in names
    asked = (reflection_pb2.ServerReflectionRequest(file_containing_symbol=name) for name in names)
    assert all(each.file_descriptor_response.file_descriptor_proto for each in call(asked))
