"""Changes from inside a streaming block."""

import json
import random
from contextlib import closing

import pytest

from hlingest.client import Client
from hlingest.sim import LAYOUTS
from tests.serve.test_public_api import Socket
from tests.support import lines
from tests.support.mirror import MirrorBook, checksum_of, levels_of, listen
from tests.support.process import printed_by, wait_for
from tests.support.simulated import DIFFS, STATUSES, Node

BOOK = (lines.order(1), lines.order(2, "A", "103.0"))


class HandWritten(Node):
    """Block 3 is open, and BTC has a bid at 100 and an ask at 103."""

    def __init__(self, folder):
        super().__init__(folder, "streaming")
        self.opening.write_bytes(lines.snapshot(1, *BOOK))
        self.place(2, 20, coin="ETH")
        self.place(3, 30, coin="ETH")

    def place(self, height, oid, **terms):
        self.append(DIFFS, lines.timed(height, lines.new(oid, **terms)))
        self.append(STATUSES, lines.timed(height, lines.status("open", lines.order(oid, **terms))))


@pytest.fixture
def open_block(tmp_path, start_daemon):
    def start(**settings):
        node = HandWritten(tmp_path)
        daemon = start_daemon(*node.flags, **{"stale_after_s": 100, "heartbeat_s": 0.2} | settings)
        daemon.wait_for_status(lambda status: status.height == 2 and status.caught_up)
        return node, daemon

    return start


@pytest.mark.both_engines
def test_a_diff_goes_out_before_its_status_and_only_to_those_who_asked(open_block):
    node, daemon = open_block()
    calls = ["SubscribeBbo", "SubscribeLevels", "SubscribeDeltas", "SubscribeOrderbook"]
    bbo, levels, deltas, depth = (listen(daemon, call, coins=["BTC"], early=True) for call in calls)
    patient = [listen(daemon, call, coins=["BTC"]) for call in calls[:3]]
    node.append(DIFFS, lines.timed(3, lines.new(9, "2.0", px="101.0")))
    wait_for(lambda: all(len(each.items("updates")) == 2 for each in (bbo, levels, deltas)))
    top, level, change = (each.items("updates")[1] for each in (bbo, levels, deltas))
    assert (top.bid.px, top.bid.sz, top.height, top.provisional) == ("101.0", "2.0", 3, True)
    assert [(each.px, each.sz, each.n) for each in level.bids] == [("101.0", "2.0", 1)]
    assert [(each.order.oid, each.order.tif) for each in change.changes] == [(9, "")]
    assert all(each.more and each.provisional and not each.checksum for each in (level, change))
    shown = wait_for(lambda: depth.messages[-1].provisional and depth.messages[-1])
    assert [each.px for each in shown.bids] == ["101.0", "100.0"]
    assert daemon.book("BTC").bids[0].px == "100.0"
    for each in patient:  # by its next heartbeat, whatever was sent to it has arrived
        seen = len(each.messages)
        wait_for(lambda each=each, seen=seen: len(each.messages) > seen)
        assert len(each.items("updates")) == 1

    node.append(
        STATUSES, lines.timed(3, lines.status("open", lines.order(9, px="101.0", sz="2.0")))
    )
    node.place(4, 40, coin="ETH")
    wait_for(lambda: all(len(each.items("updates")) == 3 for each in (bbo, levels, deltas)))
    top, *closing_parts = (each.items("updates")[2] for each in (bbo, levels, deltas))
    assert (top.bid.px, top.provisional) == ("101.0", False)
    listing = [("B", "101.0", 9, "2.0"), ("B", "100.0", 1, "1.0"), ("A", "103.0", 2, "1.0")]
    for part in closing_parts:
        assert (part.more, part.sequence) == (False, change.sequence)
        assert part.checksum == checksum_of(listing)
    assert not part.changes and [each.order.tif for each in part.confirmed] == ["Gtc"]


def test_the_closing_part_brings_the_verdict(open_block):
    node, daemon = open_block()
    deltas = listen(daemon, "SubscribeDeltas", coins=["BTC"], early=True)
    node.append(DIFFS, lines.timed(3, lines.new(9, px="101.0")))
    wait_for(lambda: len(deltas.items("updates")) == 2)
    node.place(4, 40, coin="ETH")
    wait_for(lambda: len(deltas.items("updates")) == 3)
    assert [each.quality for each in deltas.items("updates")] == [1, 1, 4]


@pytest.mark.parametrize("px", ["101.0", "102.0"], ids=["the same", "differently"])
def test_a_block_that_is_written_again(open_block, px):
    node, daemon = open_block()
    books = Client(daemon.address).books("BTC", early=True)
    next(books)
    node.place(3, 9, px="101.0")
    book = next(books)
    assert (book.provisional, book.bids(1)[0].px) == (True, 101)
    node.place(2, 20, coin="ETH")
    node.place(3, 30, coin="ETH")
    node.place(3, 9, px=px)
    node.place(4, 40, coin="ETH")
    book = next(each for each in books if not each.provisional)
    assert [f"{each.px:f}" for each in book.orders()] == [px, "100.0", "103.0"]
    assert book.quality == ("exact" if px == "101.0" else "damaged") and not book.stale


@pytest.mark.parametrize("by", ["option", "setting"])
def test_the_websocket(open_block, by):
    node, daemon = open_block(early_websocket=by == "setting")
    with closing(Socket(daemon)) as socket:
        for channel in ("bbo", "l2Book"):
            socket.ask(
                "subscribe", type=channel, coin="BTC", **{"early": True} if by == "option" else {}
            )
            assert "provisional" not in socket.receive()["data"]
        node.append(DIFFS, lines.timed(3, lines.remove(1)))
        bbo, book = (socket.receive()["data"] for _ in range(2))
    assert (bbo["bbo"][0], book["levels"][0]) == (None, [])
    assert bbo["provisional"] and book["provisional"]


def test_watch_and_the_page(open_block):
    node, daemon = open_block()
    node.append(DIFFS, lines.timed(3, lines.new(9, px="101.0")))

    def best_bid(query):
        return json.loads(daemon.get(f"/page/book?coin=BTC{query}")[1])["bids"][0]["px"]

    wait_for(lambda: best_bid("&early") == "101.0")
    assert best_bid("") == "100.0"
    flags = ["--early", "--grpc", daemon.address]
    printed = printed_by("watch", "BTC", *flags, until=lambda text: "provisional" in text)
    shown = next(each for each in map(json.loads, printed.splitlines()) if each.get("provisional"))
    assert shown["bids"][0]["px"] == "101.0"


def follow(updates, node):
    """Applies both kinds of part, and holds each complete book to the simulator's."""
    books, levels, sequences, checked = {}, {}, {}, 0
    for update in updates:
        coin = update.coin
        if update.reset:
            books[coin], levels[coin] = MirrorBook(), {}
        else:
            assert update.sequence == sequences[coin]
        sequences[coin] = update.sequence + (not update.more)
        for change in getattr(update, "changes", ()):
            books[coin].apply(change)
        for side, name in (("B", "bids"), ("A", "asks")):
            levels[coin] |= {(side, e.px): (e.sz, e.n) for e in getattr(update, name, ())}
        if not update.more:
            expected, checked = node.books[update.height].get(coin, []), checked + 1
            if hasattr(update, "changes"):
                assert books[coin].listing() == expected
            else:
                assert {key: value for key, value in levels[coin].items() if value[1]} == {
                    (side, px): (sz, n) for side in "BA" for px, sz, n in levels_of(expected, side)
                }
    return checked


@pytest.mark.parametrize("layout", LAYOUTS[1:])
@pytest.mark.both_engines
def test_whatever_the_pieces_and_whenever_one_joins_every_book_ends_right(
    tmp_path, start_daemon, layout
):
    node, rng, listeners = Node(tmp_path, layout), random.Random(1), []
    node.advance()
    daemon = start_daemon(*node.flags, batch_size=3, stale_after_s=100)
    daemon.wait_for_status(lambda status: status.caught_up)
    for turn in range(12):
        blocks = node.make(4)
        waiting = dict(zip((STATUSES, DIFFS), node.stream_bytes(blocks), strict=True))
        while waiting := {stream: data for stream, data in waiting.items() if data}:
            stream, size = rng.choice(sorted(waiting)), rng.randrange(1, 9000)
            node.append(stream, waiting[stream][:size])
            waiting[stream] = waiting[stream][size:]
            daemon.status()  # lets it read this much
        if turn % 4 == 0:
            coins = [[], ["BTC"], ["ETH"]][turn // 4]
            calls = ("SubscribeDeltas", "SubscribeLevels")
            listeners += [listen(daemon, call, coins=coins, early=True) for call in calls]
        if turn % 3 == 0:  # the node dies inside the last block, and comes back
            node.write(blocks[-2:], [STATUSES, DIFFS])
    height = node.advance(3)
    for listener in listeners:
        wait_for(lambda each=listener: each.messages[-1].heartbeat.height == height)
        updates = listener.items("updates")
        assert follow(updates, node) > 5
        assert any(each.provisional for each in updates) == (layout == "streaming")
        assert all(each.quality == 1 for each in updates)
        snapshots = [each.coin for each in updates if each.reset]
        assert len(snapshots) == len(set(snapshots))


def test_a_top_is_confirmed_although_the_next_block_changes_the_book_elsewhere(open_block):
    node, daemon = open_block()
    bbo = listen(daemon, "SubscribeBbo", coins=["BTC"], early=True)
    node.place(3, 9, px="101.0")
    wait_for(lambda: len(bbo.items("updates")) == 2)
    node.place(4, 10, px="50.0")
    wait_for(lambda: len(bbo.items("updates")) == 3)
    assert [(each.height, each.provisional) for each in bbo.items("updates")[1:]] == [
        (3, True),
        (3, False),
    ]


def test_diffs_that_run_ahead_have_their_own_sequences_and_all_go_out(open_block):
    node, daemon = open_block()
    bbo = listen(daemon, "SubscribeBbo", coins=["BTC"], early=True)
    first = wait_for(lambda: bbo.items("updates"))[0].sequence
    prices = {height: f"100.{height}" for height in range(3, 9)}
    node.append(
        DIFFS, b"".join(lines.timed(n, lines.new(100 + n, px=px)) for n, px in prices.items())
    )
    wait_for(lambda: bbo.items("updates")[-1].height > 4)
    opens = {n: lines.status("open", lines.order(100 + n, px=px)) for n, px in prices.items()}
    node.append(STATUSES, b"".join(lines.timed(*each) for each in opens.items()))
    wait_for(lambda: bbo.items("updates")[-1].bid.px == "100.8")
    assert {each.height - 2 - (each.sequence - first) for each in bbo.items("updates")} == {0}


def test_a_deep_book_that_waits_for_its_turn_ends_at_the_latest_state(tmp_path, start_daemon):
    node = Node(tmp_path)
    node.opening.write_bytes(
        lines.snapshot(1, *(lines.order(n, px=f"{n}.0") for n in range(1, 901)))
    )
    node.append(DIFFS, lines.timed(2))
    node.append(STATUSES, lines.timed(2))
    daemon = start_daemon(*node.flags, stale_after_s=100)
    daemon.wait_for_height(2)
    streams = [listen(daemon, "SubscribeOrderbook", coins=["BTC"], depth=n) for n in (2000, 3000)]
    for height in range(3, 9):
        HandWritten.place(node, height, 1000 + height, px=f"0.{height}")
    wait_for(lambda: all(each.messages and len(each.messages[-1].bids) == 906 for each in streams))
    assert len(daemon.book("BTC", depth=2000).bids) == 906
