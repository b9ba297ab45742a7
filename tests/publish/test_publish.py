"""One NATS server, and publishers that crash, lag, and have damaged books."""

import json
import signal
import time
from contextlib import closing
from itertools import islice

import pytest
import trustme

from hlingest.bus.layout import coin_of, subject_of
from hlingest.client import Client, ClientError, GapError
from tests.publish.conftest import LIGHT
from tests.support import lines
from tests.support.bus import Broker, check_stream, stored
from tests.support.events import places, trades_in
from tests.support.mainnet import listing_hash
from tests.support.mirror import levels_of
from tests.support.process import COMMAND, hlingest, wait_for
from tests.support.simulated import FILLS, Node


@pytest.fixture
def twins(tmp_path, node, daemon, start_daemon):
    """A second node of the same chain, in the other layout, whose daemon cuts updates finer."""
    other = Node(tmp_path / "other", "streaming", profile=LIGHT)
    other.write(other.make())
    other.append(FILLS, b"")
    second = start_daemon(*other.flags, stale_after_s=100, heartbeat_s=0.2, batch_size=3)
    return other, second


def test_books_and_trades_are_those_of_grpc(node, daemon, broker, publish, consume):
    publisher = publish(daemon, broker.url)
    publisher.wait_until_joined()
    cursor = f"f{node.sim.height}.end@{node.sim.time_ns}"
    early, direct = consume(broker.url, after=cursor), consume(daemon.address, after=cursor)
    early.ends_at(node)
    blocks = node.write(node.make(130))
    publisher.wait_for_height(blocks[-1].height)
    late, two = consume(broker.url, "kPEPE"), consume(broker.url, "BTC", "@107", after=cursor)
    for each in (early, late, two):
        each.ends_at(node)
        assert each.qualities() == {"exact"}
    wait_for(lambda: len(early.trades) == len(direct.trades) == len(trades_in(blocks)))
    assert early.trades == direct.trades and not late.trades
    wait_for(lambda: two.trades == [each for each in direct.trades if each.coin in ("BTC", "@107")])
    with closing(Client(broker.url).trades(after=direct.trades[9].cursor)) as trades:
        assert list(islice(trades, 20)) == direct.trades[10:30]

    assert check_stream(broker.url, blocks) == []
    subjects = stored(broker.url)
    snapshots = [
        each.updates[0].height for each in subjects["hlingest.deltas.ETH"] if each.updates[0].reset
    ]
    assert len(snapshots) >= 3 and len({each % 50 for each in snapshots[1:]}) == 1
    tops = {
        height: [levels_of(books["BTC"], side, 1)[0] for side in "BA"]
        for height, books in node.books.items()
    }
    told = {
        each.height: [(level.px, level.sz, level.n) for level in (each.bid, each.ask)]
        for message in subjects["hlingest.bbo.BTC"]
        for each in message.updates
    }
    changes = {height for height in tops if height > min(told) and tops[height] != tops[height - 1]}
    assert told.items() <= tops.items() and told.keys() >= changes
    with pytest.raises(ClientError, match="the oldest is height"):
        next(Client(broker.url).trades("BTC", after="f5.end@1"))
    with pytest.raises(ClientError, match="gRPC"):
        next(Client(broker.url).fills(lines.USER))


def test_the_real_capture(tmp_path, capture, start_daemon, broker, publish):
    daemon = start_daemon(
        "--data-dir", tmp_path / "real", "--snapshot", capture.snapshot, stale_after_s=100
    )
    publish(daemon, broker.url, "--coin", "BTC", nats_snapshot_blocks=1000).wait_until_joined()
    capture.write("by_block", tmp_path / "real")
    with closing(Client(broker.url).books("BTC")) as books:
        book = next(each for each in books if each.height == capture.expected["height"])
        listing = [("B" if o.is_bid else "A", o.px, o.oid, o.sz) for o in book.orders()]
    assert listing_hash(listing) == capture.expected["listing_sha256"]


def test_it_goes_on_after_its_own_crash_and_the_brokers(node, serve, broker, publish, consume):
    daemon = serve()
    publisher = publish(daemon, broker.url)
    publisher.wait_until_joined()
    consumer = consume(broker.url, after=f"f{node.sim.height}.end@1")
    blocks = node.write(node.make(40))
    publisher.kill()
    blocks += node.write(node.make(30))
    wait_for(lambda: consumer.books["BTC"] and consumer.books["BTC"][-1][2])  # it is stale
    publisher = publish(daemon, broker.url)
    publisher.wait_for_height(blocks[-1].height)
    blocks += node.write(node.make(30))
    broker.kill()
    daemon.wait_for_height((blocks := blocks + node.write(node.make(30)))[-1].height)
    broker.start()
    publisher.wait_for_height(blocks[-1].height)
    consumer.ends_at(node)
    assert check_stream(broker.url, blocks) == []

    # A new daemon has no history of the deltas between, but the files have the trades.
    daemon.kill()
    blocks += node.write(node.make(30))
    serve(grpc=daemon.address)
    consumer.ends_at(node)
    publisher.wait_for_height(blocks[-1].height)
    gaps = check_stream(broker.url, blocks)
    assert gaps and all(gap.last_height == blocks[-1].height for gap in gaps)
    wait_for(lambda: places(consumer.trades) == trades_in(blocks))


def test_one_that_lags_beyond_the_duplicate_window_adds_nothing(
    node, daemon, twins, broker, publish, consume
):
    other, second = twins
    (fast := publish(daemon, broker.url, nats_duplicate_window_s=1)).wait_until_joined()
    slow = publish(second, broker.url, nats_duplicate_window_s=1)
    wait_for(lambda: slow.metric("peers"))
    consumer = consume(broker.url, after=f"f{node.sim.height}.end@1")
    blocks = node.write(node.make(60))
    other.write(blocks[:20])
    slow.wait_until_joined()
    slow.process.send_signal(signal.SIGSTOP)
    fast.wait_for_height(blocks[-1].height)
    stored_at = time.monotonic()
    fast.kill()
    wait_for(lambda: time.monotonic() - stored_at > 2.5)
    blocks += node.make(60)
    other.write(blocks[20:] + node.make())
    slow.process.send_signal(signal.SIGCONT)
    wait_for(lambda: slow.metric("height") >= blocks[-1].height)
    wait_for(lambda: places(consumer.trades)[: len(trades_in(blocks))] == trades_in(blocks))
    assert slow.metric("messages_total", "skipped") > 50
    assert not check_stream(broker.url) and consumer.qualities() == {"exact"}


def test_damage_at_one_node_stays_out_and_at_both_is_told(
    node, daemon, twins, broker, publish, consume
):
    other, second = twins
    (first := publish(daemon, broker.url)).wait_until_joined()
    backup = publish(second, broker.url)
    blocks = other.write(node.write(node.make(10)))
    for each in (first, backup):
        each.wait_until_joined()
    consumer = consume(broker.url, after=f"f{node.sim.height}.end@1")
    lost = other.write(node.make(5))  # the first node lacks these, its trades too
    blocks = lost + other.write(node.write(node.make(40)))
    other.write(node.make())
    wait_for(lambda: places(consumer.trades)[: len(trades_in(blocks))] == trades_in(blocks))
    wait_for(
        lambda: first.metric("lacking_books") == 8 and backup.metric("height") >= blocks[-1].height
    )
    assert not check_stream(broker.url) and consumer.qualities() == {"exact"}

    backup.kill()
    wait_for(lambda: consumer.books["BTC"][-1][1:] == ("damaged", True, []))
    node.write(node.make(20))
    [error] = wait_for(lambda: consumer.errors)
    assert isinstance(error, GapError) and error.last_height > blocks[-1].height


def test_a_full_buffer_becomes_a_gap_and_a_snapshot(node, serve, broker, publish, consume):
    daemon = serve(history_bytes=1)
    publisher = publish(daemon, broker.url, publish_buffer_bytes=5000)
    publisher.wait_until_joined()
    broker.kill()
    wait_for(lambda: not publisher.metric("connected"))
    blocks = node.write(node.make(100))
    daemon.wait_for_height(blocks[-1].height)
    assert publisher.metric("queued_bytes") < 50_000
    broker.start()
    publisher.wait_for_height(blocks[-1].height)
    consume(broker.url).ends_at(node)
    assert check_stream(broker.url, blocks)


def test_credentials_tls_and_mistakes(tmp_path, node, daemon, publish, consume):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "server.pem"
    )
    (login := tmp_path / "login").write_text("desk:s3cret")
    broker = Broker(
        tmp_path, "--tls", "--tlscert", pem, "--tlskey", pem, "--user", "desk", "--pass", "s3cret"
    )
    try:
        with pytest.raises(ClientError, match="made the stream"):
            next(Client(broker.url, ca=ca, credentials=login).books())
        publisher = publish(daemon, broker.url, "--coin", "ETH", nats_ca=ca, nats_credentials=login)
        publisher.wait_until_joined()
        consume(broker.url, "ETH", ca=ca, credentials=login).ends_at(node)
        wrong_url = broker.url.replace("//", "//desk:wr0ng@")
        for url, settings, cause in [
            (wrong_url, {"nats_ca": ca}, "Authorization"),
            (broker.url, {"nats_credentials": login}, "certificate"),
            (broker.url, {"nats_ca": ca, "nats_credentials": login}, "nats_snapshot_blocks = 50"),
        ]:
            command = COMMAND if "snapshot_blocks" in cause else None  # the one that gets furthest
            flags = ["--grpc", daemon.address, "--nats", url]
            done = hlingest("publish", *flags, command=command, **settings)
            assert done.returncode == 1 and cause in done.stderr and "wr0ng" not in done.stderr
    finally:
        broker.kill()


@pytest.mark.parametrize("denied", ["$JS.API.CONSUMER.>", "$JS.API.STREAM.MSG.GET.>", "none"])
def test_the_documented_permissions_do_and_a_lacking_one_is_told(
    tmp_path, node, daemon, publish, denied
):
    def user(name, *allowed, deny="none"):
        rights = {
            "publish": {"allow": ["$JS.API.>", *allowed], "deny": [deny]},
            "subscribe": ["hlingest.marks.*", "_INBOX.>"],
        }
        return {"user": name, "password": "pw", "permissions": rights}

    users = [user("writer", "hlingest.>"), user("reader", "$JS.FC.>", deny=denied)]
    (config := tmp_path / "nats.conf").write_text(
        json.dumps({"authorization": {"users": users}}, indent=1)
    )
    broker = Broker(tmp_path, "-c", config)
    try:
        publish(daemon, broker.url.replace("//", "//writer:pw@")).wait_until_joined()
        with closing(Client(broker.url.replace("//", "//reader:pw@")).books("BTC")) as books:
            if denied == "none":
                assert next(books).quality == "exact"
            else:
                with pytest.raises(ClientError, match="permissions violation"):
                    next(books)
    finally:
        broker.kill()


def test_a_lagging_node_is_not_another_chain(tmp_path, start_daemon, broker, publish):
    """A quiet coin's snapshots have the time of its last change, and a later height."""
    daemons, quiet = [], ("--coin", "QUIET")
    for name in ("ahead", "behind"):
        node = Node(tmp_path / name, profile=LIGHT)
        daemon = start_daemon(*node.flags, stale_after_s=100, heartbeat_s=0.2)
        daemon.wait_for_height(node.advance(3))
        daemons.append((node, daemon))
    (ahead, first), (behind, second) = daemons
    (publisher := publish(first, broker.url, *quiet, "--coin", "BTC")).wait_until_joined()
    publisher.wait_for_height(ahead.advance(80))
    second.wait_for_height(behind.advance(5))
    (publisher := publish(second, broker.url, *quiet, "--coin", "BTC")).wait_until_joined()
    publisher.wait_for_height(behind.advance(80))
    assert publisher.process.poll() is None


def test_no_name_splits_a_subject_or_matches_another():
    coins = ["BTC", "a.b", "a%2Eb", "*", ">", "a b", "@107", "#1890", "xyz:TSLA", "PURR/USDC", "é"]
    tokens = [subject_of("bbo", coin).split(".")[2:] for coin in coins]
    assert [coin_of(token) for [token] in tokens] == coins and tokens[6:8] == [
        ["%40107"],
        ["#1890"],
    ]
    assert not set("*> ").intersection("".join(token for [token] in tokens))
