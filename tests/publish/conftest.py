from dataclasses import replace

import pytest

from hlingest.sim import PROFILES
from tests.support.bus import Broker, Consumer, Publisher
from tests.support.simulated import Node

LIGHT = replace(PROFILES["small"], resting_orders=300, stops=40, statuses_per_block=30)


@pytest.fixture
def node(tmp_path):
    node = Node(tmp_path, profile=LIGHT)
    node.sim.write_meta(tmp_path / "meta")
    node.advance()
    return node


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path)
    yield broker
    broker.kill()


@pytest.fixture
def publish(tmp_path):
    started = []

    def start(daemon, url, *flags, **settings):
        log = tmp_path / f"publisher-{len(started)}.log"
        started.append(
            Publisher(log, daemon.address, url, *flags, **{"nats_snapshot_blocks": 50} | settings)
        )
        return started[-1]

    yield start
    for publisher in started:
        publisher.kill()
        print(publisher.log_path.read_text()[-3000:])
    assert not any("Traceback" in each.log_path.read_text() for each in started)


@pytest.fixture
def consume():
    consumers = []

    def start(*arguments, **options):
        consumers.append(Consumer(*arguments, **options))
        return consumers[-1]

    yield start
    for consumer in consumers:
        consumer.close()
