"""A publisher whose daemon refuses the cursor at which the stream's trades end."""

import pytest

from hlingest.sim.node import DEFAULT_START_NS
from tests.publish.conftest import LIGHT
from tests.support.bus import stored
from tests.support.events import places, trades_in
from tests.support.simulated import HOUR_NS, Node


@pytest.fixture
def published_to(tmp_path, start_daemon, broker, publish):
    """The height up to which an earlier publisher has stored the trades."""
    node = Node(tmp_path / "earlier", profile=LIGHT)
    daemon = start_daemon(*node.flags, heartbeat_s=0.2)
    daemon.wait_for_height(height := node.advance(20))
    (publisher := publish(daemon, broker.url)).wait_for_height(height)
    publisher.kill()
    daemon.kill()
    return height


def test_pruned_heights_become_a_gap(tmp_path, published_to, start_daemon, broker, publish):
    node = Node(tmp_path / "later", profile=LIGHT)
    node.make(60)
    node.sim.write_snapshot(node.opening)
    kept = node.write(node.make(30))
    daemon = start_daemon(*node.flags, heartbeat_s=0.2)
    publish(daemon, broker.url).wait_for_height(kept[-1].height)
    subjects = stored(broker.url)
    messages = [each for name in subjects if ".trades." in name for each in subjects[name]]
    gaps = {(gap.first_height, gap.last_height) for each in messages for gap in each.gaps}
    assert gaps == {(published_to + 1, kept[0].height - 1)}
    assert sorted(places(trade for each in messages for trade in each.trades)) == trades_in(kept)


def test_another_chain_ends_the_publisher(tmp_path, published_to, start_daemon, broker, publish):
    node = Node(tmp_path / "later", profile=LIGHT, start_ns=DEFAULT_START_NS + 24 * HOUR_NS)
    daemon = start_daemon(*node.flags, heartbeat_s=0.2)
    daemon.wait_for_height(node.advance(5))
    publisher = publish(daemon, broker.url)
    assert publisher.process.wait(60)
    assert "another chain's trades" in publisher.log_path.read_text()
