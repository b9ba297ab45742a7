"""Clients of two daemons get each event once and in order, whatever befalls the daemons."""

import copy
import random
import time

import pytest

from hlingest.client import Client, ClientError
from tests.support.events import (
    Collector,
    busiest_users,
    fills_in,
    places,
    statuses_in,
    trades_in,
)
from tests.support.simulated import DIFFS, Node


def slowly(loop):
    for count, item in enumerate(loop):
        time.sleep(0.2 * (count % 150 == 0))
        yield item


def reconnecting(subscribe, cursor):
    """As a program that is restarted again and again, and has stored its cursor."""
    while True:
        loop = subscribe(after=cursor)
        began_at = cursor
        try:
            for _, item in zip(range(37), loop, strict=False):
                cursor = item.cursor
                yield item
        except ClientError as error:
            # A new loop gives up if both daemons are killed, in turn, before its first message.
            if cursor != began_at or "no answer from" not in str(error):
                raise
        loop.close()


@pytest.mark.parametrize("seed", [1, 2])
def test_soak(tmp_path, start_daemon, seed):
    rng = random.Random(seed)
    nodes = [Node(tmp_path / layout, layout, seed) for layout in ("by_block", "streaming")]
    rng.shuffle(nodes)
    blocks = []

    def advance(count):
        for node in nodes:
            new = node.write(node.make(count))
        blocks.extend(new)
        return new

    def start(at, **settings):
        folder = nodes[at].data_dir.parent
        return start_daemon(
            *(*nodes[at].flags, "--info-url", servers[at].url, "--state-dir", folder / "state"),
            resync_dir=folder,
            resync_min_interval_s=0.1,
            audit_interval_s=2,
            checkpoint_interval_s=0.5,
            rollover_grace_s=0.1,
            heartbeat_s=0.2,
            breaker_cooldown_s=0.3,
            breaker_probe_s=0.1,
            breaker_window_s=0.3,
            subscriber_buffer_bytes=30_000,
            history_bytes=200_000,
            **{"flush_interval_ms": 20 * at} | settings,
        )

    def crash(at):
        daemons[at].kill()
        advance(20)
        daemons[at] = start(at, grpc=daemons[at].address)

    def rewind(at):
        again = advance(8)
        torn, other = nodes[at].make(), nodes[1 - at]
        for stream, data in nodes[at].encode(torn[0]).items():
            nodes[at].append(stream, data[: rng.randrange(len(data) + 1)])
        blocks.extend(nodes[at].write(again + torn)[len(again) :])
        other.write(other.make())

    def damage(at):
        *before, block = nodes[at].make()
        spoilt = copy.deepcopy(block)
        spoilt.diffs[0] = b'{"coin":"ETH"}'
        nodes[at].write([*before, spoilt])
        blocks.extend(nodes[1 - at].write(nodes[1 - at].make()))

    def trip_the_breaker(at):
        nodes[at].append(DIFFS, b"garbage\n" * 5000)

    def roll_over(at):
        nodes[at].next_hour()

    advance(30)
    users = busiest_users(blocks, 4)
    with nodes[0].info_server() as one, nodes[1].info_server() as other:
        servers = [one, other]
        daemons = [start(0), start(1)]
        client = Client([each.address for each in daemons])
        first = f"{blocks[0].height}.start@{blocks[0].time_ns}"
        trades = [
            Collector(client.trades(after=f"f{first}")),
            Collector(slowly(client.trades(after=f"f{first}"))),
            Collector(reconnecting(client.trades, f"f{first}")),
        ]
        fills = Collector(client.fills(*users, after=f"f{first}"))
        updates = [
            Collector(slowly(client.order_updates(*users, after=f"s{first}"))),
            Collector(
                reconnecting(lambda after: client.order_updates(*users, after=after), f"s{first}")
            ),
        ]
        trades[0].wait_for(1)
        faults = [crash, rewind, damage, trip_the_breaker, roll_over] * 2
        for fault, at in rng.sample([(each, at) for each in faults for at in (0, 1)], 20):
            fault(at)
            advance(15)
            trades[0].wait_for(len(trades_in(blocks[:-20])))
        expected = trades_in(blocks), fills_in(blocks, users), statuses_in(blocks, users)
        advance(60)
        for collector in trades:
            assert places(collector.wait_for(len(expected[0])))[: len(expected[0])] == expected[0]
        sent = fills.wait_for(len(expected[1]))[: len(expected[1])]
        assert [(each.height, each.index, each.oid, each.tid) for each in sent] == expected[1]
        for collector in updates:
            sent = collector.wait_for(len(expected[2]))[: len(expected[2])]
            assert [(e.height, e.index, e.oid, e.status) for e in sent] == expected[2]
        for collector in (*trades, fills, *updates):
            collector.stop()
        advance(60)
    logs = "".join(path.read_text() for path in tmp_path.glob("daemon-*.log"))
    assert "resync done" in logs and "circuit breaker" in logs
