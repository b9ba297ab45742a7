"""Streams that are purged or made anew, and publishers that each have only some coins."""

from contextlib import closing

import pytest

from hlingest.client import Client, ClientError
from tests.support.bus import ask, stored
from tests.support.process import wait_for


def purge(broker):
    ask(broker.url, lambda client: client.jetstream().purge_stream("HLINGEST"))


def delete(broker):
    ask(broker.url, lambda client: client.jetstream().delete_stream("HLINGEST"))


@pytest.mark.parametrize(("spoil", "cause"), [(purge, "dropped trades"), (delete, "made anew")])
def test_a_consumer_that_was_away_is_told(node, daemon, broker, publish, spoil, cause):
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    with closing(Client(broker.url).trades(after=f"f{node.sim.height}.end@1")) as trades:
        publisher.wait_for_height(node.write(node.make(10))[-1].height)
        next(trades)
        broker.kill()
        broker.start()
        publisher.wait_for_height(node.write(node.make(20))[-1].height)
        spoil(broker)
        wait_for(lambda: publisher.metric("connected"))
        publisher.wait_for_height(node.write(node.make(100))[-1].height)
        with pytest.raises(ClientError, match=cause):
            list(trades)
    subjects = stored(broker.url)
    count = sum(map(len, subjects.values()))
    assert spoil is purge or subjects["hlingest.marks.all"][-1].trades_sequence <= count


def test_a_purge_while_the_publisher_is_down(node, daemon, broker, publish, consume):
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    cursor = f"f{node.sim.height}.end@1"
    publisher.wait_for_height(node.write(node.make(20))[-1].height)
    publisher.kill()
    purge(broker)
    early, unpublished = consume(broker.url, after=cursor), consume(broker.url, "NOPE")
    daemon.wait_for_height(node.write(node.make(20))[-1].height)
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    publisher.wait_for_height(node.write(node.make(20))[-1].height)
    consume(broker.url).ends_at(node)
    assert wait_for(lambda: early.errors) and not early.trades
    [(_, quality, is_stale, orders)] = wait_for(lambda: unpublished.books["NOPE"])
    assert quality != "exact" and is_stale and not orders


def test_trades_of_two_publishers_coins_are_not_mixed(node, daemon, broker, publish, consume):
    for publisher in [publish(daemon, broker.url, "--coin", coin) for coin in ("BTC", "ETH")]:
        publisher.wait_until_joined()
    cursor = f"f{node.sim.height}.end@{node.sim.time_ns}"
    both, one = consume(broker.url, "BTC", "ETH"), consume(broker.url, "BTC", after=cursor)
    direct = consume(daemon.address, "BTC", after=cursor)
    node.write(node.make(40))
    [error] = wait_for(lambda: both.errors)
    assert "no one publisher" in str(error) and not both.trades
    wait_for(lambda: one.trades and one.trades == direct.trades)
