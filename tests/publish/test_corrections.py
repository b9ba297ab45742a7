"""A daemon's book that is corrected deep down, where no checksum shows it."""

from contextlib import closing

import pytest

from hlingest.client import Client
from hlingest.sim import PROFILES
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.bus import ask, check_stream, stored
from tests.support.process import wait_for
from tests.support.simulated import Node

RARELY = {"nats_snapshot_blocks": 10**6}


@pytest.fixture
def node(tmp_path):
    """Has a second snapshot, `wrong`, in which the worst of BTC's asks has another size."""
    node = Node(tmp_path, profile=PROFILES["small"])
    asks = [each for each in node.sim.listing()["BTC"] if each[0] == "A"]
    assert len({px for _, px, _, _ in asks}) > 10
    _, px, oid, sz = asks[-1]
    right, wrong = (f'"limitPx":"{px}","sz":"{each}","oid":{oid}' for each in (sz, "77.0"))
    node.wrong = tmp_path / "wrong.json"
    node.wrong.write_text(node.opening.read_text().replace(right, wrong))
    node.advance()
    return node


@pytest.fixture
def start(node, start_daemon):
    def start(snapshot, **settings):
        flags = ["--data-dir", node.data_dir, "--snapshot", snapshot]
        return start_daemon(*flags, stale_after_s=100, heartbeat_s=0.2, **settings)

    return start


def wait_until_shown(consumer, node, *, is_right):
    def is_shown():
        _, quality, is_stale, orders = (consumer.books["BTC"] or [(0, "", True, [])])[-1]
        return (
            quality == "exact"
            and not is_stale
            and (orders == node.sim.listing()["BTC"]) == is_right
        )

    wait_for(is_shown)


@pytest.mark.parametrize("publisher_is", ["running", "down"])
def test_each_correction_at_one_height_reaches_consumers(
    node, start, broker, publish, consume, publisher_is
):
    daemon = start(node.wrong)
    publisher, consumer = publish(daemon, broker.url, **RARELY), consume_when_there(broker, consume)
    wait_until_shown(consumer, node, is_right=False)
    if publisher_is == "down":
        publisher.kill()
    daemon.kill()
    daemon = start(node.opening, grpc=daemon.address)
    if publisher_is == "down":
        publish(daemon, broker.url, **RARELY)
    wait_until_shown(consumer, node, is_right=True)
    wait_until_shown(consume(broker.url, "BTC"), node, is_right=True)
    check_stream(broker.url)


def test_one_daemons_correction_goes_before_its_peers_book(node, start, broker, publish, consume):
    daemons = [start(node.wrong) for _ in range(2)]
    for each in [publish(daemon, broker.url, **RARELY) for daemon in daemons]:
        each.wait_until_joined()
    wait_until_shown(consumer := consume(broker.url, "BTC"), node, is_right=False)
    daemons[1].kill()
    start(node.opening, grpc=daemons[1].address)
    wait_until_shown(consumer, node, is_right=True)
    assert not check_stream(broker.url)


def test_the_client_takes_a_periodic_snapshot_that_differs_only_deep_down(
    node, start, broker, publish
):
    (
        publisher := publish(start(node.opening), broker.url, "--coin", "BTC", **RARELY)
    ).wait_until_joined()
    publisher.kill()
    [snapshot] = stored(broker.url)["hlingest.deltas.BTC"]
    [update] = snapshot.updates
    update.previous_height, update.height = update.height, update.height + 1
    gone = update.changes.pop().order.oid
    headers = {"Nats-Msg-Id": f"hlingest.deltas.BTC:{update.height}.1.0", "Hlingest-Snapshot": "0"}
    body = pb.SubscribeDeltasResponse(updates=[update]).SerializeToString()
    with closing(Client(broker.url).books("BTC")) as books:
        assert gone in [order.oid for order in next(books).orders()]
        ask(
            broker.url,
            lambda client: client.jetstream().publish("hlingest.deltas.BTC", body, headers=headers),
        )
        book = next(books)
        assert book.quality == "exact" and gone not in [order.oid for order in book.orders()]


def consume_when_there(broker, consume):
    wait_for(lambda: ask(broker.url, lambda client: client.jetstream().streams_info()))
    return consume(broker.url, "BTC")
