"""Three NATS servers in containers, two nodes with a daemon and a publisher each, and bad luck."""

import socket
import threading
import time

from tests.publish.conftest import LIGHT, consume, publish  # noqa: F401
from tests.support.bus import check_stream, leader_of, stored
from tests.support.events import places, trades_in
from tests.support.process import wait_for
from tests.support.simulated import Node


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def start_cluster(docker):
    """The routes have a network of their own, so that a server can be cut off and still answer."""
    image, routes = (
        docker.require("hlingest-test/nats"),
        docker.create("network", "routes", "--internal"),
    )
    urls, peers = {}, ",".join(f"nats://route-{number}:6222" for number in range(3))
    for number in range(3):
        name, port = f"{docker.prefix}-nats-{number}", free_port()
        docker.start(
            f"nats-{number}",
            *(
                "--network",
                docker.create("network", f"clients-{number}"),
                "-p",
                f"127.0.0.1:{port}:4222",
                image,
            ),
            *("-js", "-sd", "/data", "--name", name, "--cluster_name", "test", "--no_advertise"),
            *("--cluster", "nats://0.0.0.0:6222", "--routes", peers),
        )
        docker("network", "connect", "--alias", f"route-{number}", routes, name)
        urls[name] = f"nats://127.0.0.1:{port}"
    return urls, routes


def test_every_consumer_ends_right(tmp_path, docker, start_daemon, publish, consume):  # noqa: F811
    urls, routes = start_cluster(docker)
    every = ",".join(urls.values())
    nodes = [Node(tmp_path / name, profile=LIGHT) for name in "ab"]
    nodes[1].write(nodes[0].write(nodes[0].make()))

    def start(node, **settings):
        return start_daemon(*node.flags, stale_after_s=100, heartbeat_s=0.2, **settings)

    def healthy_leader():
        def is_healthy():
            cluster = leader_of(next(iter(urls.values())))
            return sum(
                each["current"] for each in cluster.get("replicas", ())
            ) == 2 and cluster.get("leader")

        return wait_for(is_healthy, 120)

    def all_is_stored(*publishers):
        height = nodes[0].sim.height + 10
        for each in publishers:
            wait_for(
                lambda one=each: one.metric("height") >= height and not one.metric("lacking_books"),
                120,
            )

    daemons = [start(node) for node in nodes]
    publishers = [publish(daemon, every, nats_replicas=3) for daemon in daemons]
    for each in publishers:
        each.wait_until_joined()
    cursor, blocks, is_over = f"f{nodes[0].sim.height}.end@1", [], threading.Event()
    consumers = [consume(every, after=cursor), consume(list(urls.values()), "BTC", after=cursor)]

    def write():
        while not is_over.is_set():
            blocks.extend(nodes[1].write(nodes[0].write(nodes[0].make())))
            time.sleep(0.15)  # the chain's pace

    (chain := threading.Thread(target=write)).start()
    try:
        all_is_stored(*publishers)
        daemons[0].kill()
        all_is_stored(publishers[1])
        start(nodes[0], grpc=daemons[0].address)
        all_is_stored(*publishers)

        publishers[1].kill()
        all_is_stored(publishers[0])
        publishers[1] = publish(daemons[1], every, nats_replicas=3)
        consumers.append(consume(every, after=cursor))
        all_is_stored(*publishers)

        docker("kill", leader := healthy_leader())
        all_is_stored(*publishers)
        docker("start", leader)

        docker("network", "disconnect", routes, leader := healthy_leader())
        all_is_stored(*publishers)
        docker("network", "connect", "--alias", f"route-{leader[-1]}", routes, leader)
        healthy_leader()
    finally:
        is_over.set()
        chain.join()
    consumers.append(consume(every, after=cursor))
    expected = trades_in(blocks)
    for consumer in consumers:
        consumer.ends_at(nodes[0], 120)
        assert consumer.qualities() == {"exact"} and not consumer.errors
    for consumer in (consumers[0], *consumers[2:]):
        wait_for(lambda each=consumer: len(each.trades) >= len(expected))
        assert places(consumer.trades) == expected
    wait_for(
        lambda: consumers[1].trades == [each for each in consumers[0].trades if each.coin == "BTC"]
    )

    def has_caught_up():
        """The server that was cut off can still answer from its old copy."""
        subjects = stored(urls[leader])
        messages = (each for name in subjects if ".trades." in name for each in subjects[name])
        return sum(len(each.trades) for each in messages) >= len(expected)

    wait_for(has_caught_up, 120)
    assert check_stream(urls[leader], blocks) == []
