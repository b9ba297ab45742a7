import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import pytest

from hlingest.sim import SimNode
from hlingest.sim.info_server import InfoServer


@pytest.fixture
def node():
    return SimNode()


@pytest.fixture
def server(node):
    with InfoServer(node) as server:
        yield server


def post(server, request, path="/info"):
    with closing(HTTPConnection(server.url.removeprefix("http://"), timeout=10)) as connection:
        connection.request("POST", path, json.dumps(request))
        response = connection.getresponse()
        return response.status, response.read()


def snapshot(server, path):
    request = {"type": "fileSnapshot", "outPath": str(path), "includeHeightInOutput": True}
    return post(server, request)[0]


def test_info_is_answered(node, server):
    status, body = post(server, {"type": "meta"})
    assert (status, json.loads(body)) == (200, node.info({"type": "meta"}))


@pytest.mark.parametrize("asked", [{"type": "allMids"}, {"type": "fileSnapshot"}, {}, [], None])
def test_bad_requests_are_refused(server, asked):
    assert post(server, asked)[0] == 422


def test_other_failures_have_their_own_status(server, tmp_path):
    assert post(server, {"type": "meta"}, "/other")[0] == 404
    assert snapshot(server, tmp_path / "missing/snapshot") == 500


def test_each_fault_spoils_one_snapshot(node, server, tmp_path):
    server.faults.extend(["refuse", "half"])
    assert [snapshot(server, tmp_path / name) for name in "abc"] == [422, 200, 200]
    whole = (tmp_path / "c").read_bytes()
    assert not (tmp_path / "a").exists()
    assert (tmp_path / "b").read_bytes() == whole[: len(whole) // 2]
    assert json.loads(whole)[0] == node.height
    assert len(server.snapshot_requests) == 3


def test_a_slow_snapshot_is_old_when_it_is_answered(node, server, tmp_path):
    server.faults.append("slow")
    server.slow_seconds = 0.2
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(snapshot, server, tmp_path / "snapshot")
        while not server.snapshot_requests:
            time.sleep(0.005)
        with server.lock:
            node.next_block()
        assert answer.result() == 200
    assert time.monotonic() - server.snapshot_requests[0] >= 0.2
    assert json.loads((tmp_path / "snapshot").read_bytes())[0] == node.height - 1
