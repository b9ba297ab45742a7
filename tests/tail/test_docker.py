from contextlib import suppress

import psutil
import pytest

from tests.support.mirror import Mirror
from tests.support.process import hlingest, wait_for
from tests.support.simulated import Node


def test_it_reconnects_after_the_container_restarts(tmp_path, container, start_daemon):
    node = Node(tmp_path)
    daemon = start_daemon(*node.flags, "--docker", "node")
    daemon.wait_for_height(node.advance(20))
    container.stop()
    daemon.wait_for_log("cannot read")
    height = node.advance(20)
    container.start()
    status = daemon.wait_for_height(height)
    mirror = Mirror(daemon)
    wait_for(lambda: mirror.listing() == node.books[height])
    assert status.books_by_quality["exact"] == 8 and not status.errors


def is_tail(process):
    with suppress(psutil.NoSuchProcess):  # the other commands are short-lived
        return process.name() == "tail"


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_no_tail_is_left_behind(tmp_path, container, start_daemon, ending):
    node = Node(tmp_path)
    daemon = start_daemon(*node.flags, "--docker", "node")
    daemon.wait_for_height(node.advance(5))
    wait_for(lambda: any(map(is_tail, container.processes())))
    getattr(daemon, ending)()
    wait_for(lambda: not container.processes())


def test_no_docker(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    done = hlingest("run", "--docker", "node")
    assert done.returncode == 2
    assert done.stderr == "hlingest: --docker needs the docker command, which is not on PATH\n"


def test_no_such_container(container):
    done = hlingest("run", "--docker", "nod")
    assert done.returncode == 2 and done.stderr.startswith("hlingest: no such container: nod;")


def test_no_permission(container):
    container.refuse("permission denied while trying to connect to the Docker daemon socket")
    done = hlingest("run", "--docker", "node")
    assert done.returncode == 2 and "add this user to the docker group" in done.stderr
