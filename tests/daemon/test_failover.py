"""A client of two daemons leaves the one that fails it, and loses no event."""

import asyncio

import pytest

from hlingest.client import AsyncClient, Client, GapError
from tests.support.events import (
    Collector,
    places,
    trades_in,
)
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, STATUSES, STREAMS, Node


@pytest.fixture
def pair(tmp_path, start_daemon):
    """Two nodes on one chain, and a daemon for each."""
    nodes = [Node(tmp_path / name) for name in "ab"]
    daemons = [start_daemon(*node.flags, heartbeat_s=0.1, stale_after_s=1) for node in nodes]
    for node, daemon in zip(nodes, daemons, strict=True):
        daemon.wait_for_height(node.advance())
    return nodes, daemons, [daemon.address for daemon in daemons]


def test_the_client_leaves_a_daemon_that_is_stale(pair):
    (_, living), daemons, addresses = pair
    trades = Collector(Client(addresses).trades())
    daemons[0].wait_for_status(lambda status: status.counters["messages_sent"])
    blocks = []
    wait_for(lambda: blocks.extend(living.write(living.make(2))) or trades.items)
    assert places(trades.wait_for(len(trades_in(blocks)))) == trades_in(blocks)


def test_the_client_leaves_a_daemon_whose_book_is_damaged(pair):
    (spoilt, sound), _, addresses = pair

    async def follow():
        books = AsyncClient(addresses).books("BTC")
        await anext(books)
        spoilt.make(3)
        sound.advance(3)
        qualities = set()
        while True:
            spoilt.advance()
            sound.advance()
            book = await anext(books)
            qualities.add(book.quality)
            if "damaged" in qualities and book.quality == "exact":
                await books.aclose()
                return book

    book = asyncio.run(asyncio.wait_for(follow(), 40))
    assert [each.oid for each in book.orders()] == [e[2] for e in sound.books[book.height]["BTC"]]


def test_a_gap_is_filled_from_the_other_daemon_and_raised_only_if_both_have_it(pair):
    nodes, daemons, addresses = pair
    trades = Collector(Client(addresses).trades())
    daemons[0].wait_for_status(lambda status: status.counters["messages_sent"])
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


def test_the_client_leaves_a_daemon_whose_fills_have_stalled(pair):
    (stalled, sound), daemons, addresses = pair
    trades = Collector(Client(addresses).trades())
    daemons[0].wait_for_status(lambda status: status.counters["messages_sent"])
    blocks = []
    while not trades.items:
        daemons[0].wait_for_height(stalled.write(stalled.make(3), [STATUSES, DIFFS])[-1].height)
        blocks += sound.write(sound.make(3))
    assert places(trades.wait_for(len(trades_in(blocks)))) == trades_in(blocks)
    assert daemons[0].logs("the fills are behind")
