"""A client of two daemons leaves the one that fails it, and loses no event."""

import asyncio

import pytest

from hlingest.client import AsyncClient, Client, GapError
from tests.support.events import (
    Collector,
    places,
    trades_in,
)
from tests.support.mirror import listen
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, STATUSES, STREAMS, Node


@pytest.fixture
def start_pair(tmp_path, start_daemon):
    """Starts two nodes on one chain, and a daemon for each.

    Neither goes stale unless asked to, since the client would leave it for that reason.
    """

    def start(first_stale_after_s=100):
        nodes, daemons = [Node(tmp_path / name) for name in "ab"], []
        for node, stale_after_s in zip(nodes, (first_stale_after_s, 100), strict=True):
            height = node.advance()
            daemon = start_daemon(*node.flags, heartbeat_s=0.1, stale_after_s=stale_after_s)
            daemon.wait_for_height(height)
            wait_for_fills(daemon, height)
            daemons.append(daemon)
        return nodes, daemons, [daemon.address for daemon in daemons]

    return start


def wait_for_fills(daemon, height):
    listener = listen(daemon, "SubscribeTrades")
    wait_for(lambda: f"{height}.end" in listener.messages[-1].cursor)
    listener.call.cancel()
    daemon.wait_for_status(lambda status: not status.subscribers)


def follow_trades(daemons, addresses):
    """Returns once the first daemon has sent the client a cursor."""
    sent = daemons[0].status().counters["messages_sent"]
    trades = Collector(Client(addresses).trades())
    daemons[0].wait_for_status(lambda status: status.counters["messages_sent"] > sent)
    return trades


def test_the_client_leaves_a_daemon_that_is_stale(start_pair):
    (_, living), daemons, addresses = start_pair(first_stale_after_s=1)
    trades = follow_trades(daemons, addresses)
    expected = trades_in(living.write(living.make(30)))
    assert expected and places(trades.wait_for(len(expected))) == expected


def test_the_client_leaves_a_daemon_whose_book_is_damaged(start_pair):
    (spoilt, sound), daemons, addresses = start_pair()

    async def follow():
        books = AsyncClient(addresses).books("BTC")
        assert (await anext(books)).quality == "exact"
        spoilt.make(3)
        sound.advance(3)
        daemons[1].wait_for_height(sound.advance())
        spoilt.advance()
        while (await anext(books)).quality != "damaged":
            pass
        while (book := await anext(books)).quality != "exact":
            pass
        await books.aclose()
        return book

    book = asyncio.run(asyncio.wait_for(follow(), 40))
    assert (book.height, book.stale) == (sound.sim.height, False)
    assert [each.oid for each in book.orders()] == [e[2] for e in sound.books[book.height]["BTC"]]


def test_a_gap_is_filled_from_the_other_daemon_and_raised_only_if_both_have_it(start_pair):
    nodes, daemons, addresses = start_pair()
    trades = follow_trades(daemons, addresses)
    for at, node in enumerate(nodes):
        before = node.write(node.make(30)) + node.write(node.make(30), STREAMS[: 2 + at])
        before += node.write(node.make(30))
        lacking = node.write(node.make(5), [STATUSES, DIFFS])
        after = node.write(node.make(30))
    error = wait_for(lambda: trades.error)
    assert isinstance(error, GapError) and places(trades.items) == trades_in(before)
    assert (error.first_height, error.last_height) == (lacking[0].height, lacking[-1].height)
    rest = Collector(Client(addresses).trades(after=error.cursor))
    assert places(rest.wait_for(len(trades_in(after)))) == trades_in(after)


def test_the_client_leaves_a_daemon_whose_fills_have_stalled(start_pair):
    (stalled, sound), daemons, addresses = start_pair()
    trades = follow_trades(daemons, addresses)
    # Fills are behind by the blocks' clock, which here passes stale_after_s with no waiting.
    blocks = [sound.sim.next_block(sound.sim.time_ns + 2 * 10**9) for _ in range(60)]
    stalled.write(sound.write(blocks), [STATUSES, DIFFS])
    expected = trades_in(blocks)
    assert expected and places(trades.wait_for(len(expected))) == expected
    daemons[0].wait_for_log("the fills are behind")
    assert not daemons[0].logs("stale: no new block")
