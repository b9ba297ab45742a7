"""A publisher vouches only for what its daemon has, and only while it keeps up."""

import signal
import time

from tests.publish.conftest import LIGHT
from tests.support.bus import check_stream, stored
from tests.support.events import places, trades_in
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, STATUSES, Node


def test_a_daemons_allowed_coins_narrow_it_and_nothing_is_lost(
    node, serve, broker, publish, consume
):
    daemon = serve()
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    cursor = f"f{node.sim.height}.end@1"
    daemon.kill()
    daemon = serve(allowed_coins="BTC", grpc=daemon.address)
    blocks = node.write(node.make(40))
    publisher.wait_for_height(blocks[-1].height)
    reports = {name: found[-1] for name, found in stored(broker.url).items() if ".marks." in name}
    assert reports.pop("hlingest.marks.all").cursor.startswith(f"f{blocks[0].height - 1}.")
    assert [list(each.coins) for each in reports.values()] == [["BTC"]]
    consumer = consume(broker.url, "BTC", "ETH")
    assert wait_for(lambda: consumer.books["ETH"])[-1][2]  # it is stale

    def begin_with_btc_alone():
        """Succeeds once the last report for all coins is too old to count."""
        early, until = consume(broker.url, after=cursor), time.monotonic() + 1
        wait_for(lambda: early.trades or time.monotonic() > until)
        return early.trades and early

    early = wait_for(begin_with_btc_alone)
    daemon.kill()
    serve(grpc=daemon.address)
    reported = f"f{blocks[-1].height}."
    wait_for(lambda: stored(broker.url)["hlingest.marks.all"][-1].cursor.startswith(reported))
    consumer = consume(broker.url, after=cursor)
    wait_for(lambda: places(consumer.trades) == trades_in(blocks))
    check_stream(broker.url, blocks)
    assert "has gained coins" in str(wait_for(lambda: early.errors))


def test_a_node_without_fills_is_told(tmp_path, start_daemon, broker, publish):
    bare = Node(tmp_path, profile=LIGHT, streams=(STATUSES, DIFFS))
    bare.advance()
    publish(start_daemon(*bare.flags, heartbeat_s=0.2), broker.url).wait_until_joined()
    wait_for(lambda: stored(broker.url)["hlingest.marks.all"][-1].without_fills)


def test_one_that_is_behind_says_so_until_it_has_caught_up(node, daemon, broker, publish, consume):
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    publisher.wait_for_height(node.advance())
    broker.process.send_signal(signal.SIGSTOP)
    height, written_at = node.advance(20), time.monotonic()
    wait_for(lambda: publisher.logs("behind the daemon") and not publisher.metric("connected"))
    assert 2 <= publisher.metric("behind_seconds") <= time.monotonic() - written_at + 5
    assert not publisher.logs("caught up with the daemon")
    broker.process.send_signal(signal.SIGCONT)
    publisher.wait_for_height(height)
    consume(broker.url).ends_at(node)
    assert publisher.logs("caught up with the daemon") and publisher.metric("behind_seconds") < 2
