"""A node in a container, followed through `docker exec` and from a container beside it."""

import asyncio
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest

from hlingest.client import Client
from hlingest.node.paths import FilePosition
from hlingest.tail.docker import DockerDisk
from hlingest.tail.follower import Follower
from hlingest.v1 import orderbook_pb2 as pb
from tests.host.sim_node import DATA, chain
from tests.support.process import skip_unless_ci, wait_for

ROOT = Path(__file__).parents[2]
OFFICIAL_COMPOSE = """
services:
  node:
    image: hlingest-test/node
    environment: {INFO_HOST: 0.0.0.0}
    volumes: ["hl-data:/home/hluser/hl/data"]
volumes:
  hl-data:
"""


def assert_follows(docker, node, address):
    """Waits for an exact book of the present, and compares it with the simulator's."""
    start_ns, height = (
        int(docker("exec", node, "cat", DATA / name)) for name in ("start", "height")
    )
    book = next(
        each
        for each in Client(address).books("BTC")
        if each.height > height + 10 and each.quality == "exact"
    )
    truth, blocks = chain(start_ns)
    while truth.height < book.height:
        next(blocks)
    assert [(each.oid, f"{each.sz:f}") for each in book.orders()] == [
        each[2:] for each in truth.listing()["BTC"]
    ]


@pytest.mark.parametrize("tools", ["gnu", "uutils", "busybox"])
def test_through_docker_exec(tmp_path, docker, start_daemon, tools):
    image, volume = docker.require("hlingest-test/node"), docker.create("volume", "data")

    def start_node():
        path = f"PATH=/tools/{tools}:/usr/bin"
        name = docker.start("node", "--network=none", "-e", path, "-v", f"{volume}:{DATA}", image)
        wait_for(lambda: "height" in docker("exec", name, "ls", DATA))
        return name

    def execs():
        found = docker(
            "events", "--since", began, "--until", time.time(), "-f", f"container={node}"
        )
        return sum("exec_start: sh -c" in line for line in found.splitlines())

    node = start_node()
    opening, _ = chain(int(docker("exec", node, "cat", DATA / "start")))
    opening.write_snapshot(tmp_path / "opening.json")
    began = time.time()
    daemon = start_daemon("--docker", node, "--snapshot", tmp_path / "opening.json")
    for _ in range(3):
        assert_follows(docker, node, daemon.address)
    assert execs() == 4
    docker("kill", "--signal", "USR1", node)
    daemon.wait_for_log("following the next file")
    assert_follows(docker, node, daemon.address)
    docker("pause", node)
    daemon.wait_for_status(lambda status: status.stale)
    docker("unpause", node)
    assert_follows(docker, node, daemon.address)
    docker("restart", node)
    assert_follows(docker, node, daemon.address)
    docker("stop", node)
    docker("rm", node)
    daemon.wait_for_log("No such container")
    assert_follows(docker, start_node(), daemon.address)
    status = daemon.status()
    assert status.quality == pb.QUALITY_EXACT and status.counters["rewinds"]
    assert "hlingest_disk_free_bytes" in daemon.get("/metrics")[1]
    assert len(docker("top", node).splitlines()) > 5
    daemon.kill()
    wait_for(lambda: len(docker("top", node).splitlines()) == 2)


def test_the_compose_file(tmp_path, docker):
    docker.require("hlingest-test/node")
    program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    if subprocess.run([*program, "version"], capture_output=True).returncode:
        skip_unless_ci("Compose is not installed")
    (tmp_path / "docker-compose.yml").write_text(OFFICIAL_COMPOSE)
    shutil.copy(ROOT / "docker/compose.yml", tmp_path / "docker-compose.override.yml")
    variables = {
        "IMAGE": docker.require("hlingest-test/product"),
        "GRPC_PORT": "0",
        "HTTP_PORT": "0",
    }

    def compose(*arguments):
        command = [*program, "-p", docker.prefix, "--profile", "archive", *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    try:
        compose("up", "--detach")
        node, ours = compose("ps", "-q", "node"), compose("ps", "-q", "hlingest")
        wait_for(
            lambda: docker("inspect", "-f", "{{.State.Health.Status}}", ours) == "healthy", 120
        )
        [inspected] = json.loads(docker("inspect", ours))
        published = inspected["NetworkSettings"]["Ports"]
        assert {each["HostIp"] for port in published.values() for each in port} == {"127.0.0.1"}
        assert not docker("port", node) and inspected["Config"]["User"] == "10000:10000"
        assert [each["RW"] for each in inspected["Mounts"] if each["Destination"] == str(DATA)] == [
            False
        ]
        assert_follows(docker, node, compose("port", "hlingest", "50052"))
        assert "from " in compose("exec", "-T", "hlingest", "hlingest", "doctor")
        docker("kill", "--signal", "USR1", node)
        wait_for(lambda: compose("logs", "hlingest").count("hourly snapshot written") == 2)
        compose("restart", "hlingest")
        assert_follows(
            docker,
            node,
            wait_for(
                lambda: (
                    "checkpoint loaded" in compose("logs", "hlingest")
                    and compose("port", "hlingest", "50052")
                )
            ),
        )
        compose("restart", "archive")
        wait_for(lambda: compose("logs", "archive").count("copied and verified") >= 5)
    finally:
        print(compose("logs")[-6000:])
        docker.remove_labelled(f"com.docker.compose.project={docker.prefix}")


@pytest.mark.parametrize("tools", ["gnu", "uutils", "busybox"])
def test_every_byte_comes_through_as_it_is(docker, tools):
    options = ["--network=none", "-e", f"PATH=/tools/{tools}:/usr/bin", "--entrypoint", "sleep"]
    node = docker.start("node", *options, docker.require("hlingest-test/node"), "600")
    hour = "/tmp/stream/hourly/20260505/1"
    docker("exec", node, "sh", "-c", f"mkdir -p {Path(hour).parent}; printf old > {hour}")
    sent = b"\n\0 \\%-\x81\xff"

    async def follow():
        disk, received = DockerDisk(node, "/tmp"), b""
        follower = Follower(disk, "stream", FilePosition(2026050501, 3), wakeup := disk.wakeup(), 1)
        for count, byte in enumerate(sent, 1):
            docker("exec", node, "sh", "-c", f"printf '\\{byte:03o}' >> {hour}")
            while len(received) < count:
                received += chunk.data if (chunk := await follower.read()) else b""
                await wakeup.wait(wakeup.notifications, 0.1)
        await follower.close()
        await disk.stop()
        return received

    assert asyncio.run(asyncio.wait_for(follow(), 60)) == sent
