"""The gRPC streams of fills, liquidations and funding, and the client's loops over them."""

import asyncio
import json
from decimal import Decimal
from itertools import islice, product

import grpc
import pytest

from hlingest.client import AsyncClient, Client, ClientError
from hlingest.sim import LAYOUTS
from hlingest.v1 import orderbook_pb2 as pb
from tests.support import misc_events
from tests.support.events import busiest_users
from tests.support.mirror import Listener, listen
from tests.support.misc_events import address, deposit, funding, payment
from tests.support.process import wait_for
from tests.support.simulated import DIFFS, FILLS, STATUSES, Node

COINS = ("BTC", "ETH", "xyz:TSLA")
REAL_FILLS = {
    "node_fills/hourly/20261022/13": "market",
    "node_fills_streaming/hourly/20261029/20": "backstop",
    "node_fills_streaming/hourly/20261024/15": "borrow",
    "partial/node_fills/hourly/20251010/21": "adl",
    "node_fills/hourly/20261024/23": None,  # a builder with a fee
    "node_fills_streaming/hourly/20261024/0": None,  # and one without
}


def received(listener, field, count):
    wait_for(lambda: len(listener.items(field)) >= count or listener.error)
    assert not listener.error and not listener.items("gaps")
    return listener.items(field)


def take(loop, count):
    try:
        return list(islice(loop, count))
    finally:
        loop.close()


async def take_async(loop, count):
    try:
        return [await anext(loop) for _ in range(count)]
    finally:
        await loop.aclose()


def legs_in(blocks):
    """Each fill as the node wrote it, with its user and its place."""
    return [
        leg | {"user": user, "place": (block.height, index)}
        for block in blocks
        for index, (user, leg) in enumerate(map(json.loads, block.fills))
    ]


def matches(leg, filters):
    """Whether a fill or a payment passes a request's filters."""
    return all(
        leg.get(name[:-1]) in [each if name == "coins" else each.lower() for each in wanted]
        for name, wanted in filters.items()
    )


def combinations(**filters):
    for chosen in product([False, True], repeat=len(filters)):
        yield {name: filters[name] for name, is_in in zip(filters, chosen, strict=True) if is_in}


def shouting(user):
    return "0x" + user[2:].upper()


def test_fills_by_every_filter_and_with_every_field(node, daemon):
    blocks = node.make(150)
    legs = legs_in(blocks)
    built = next(leg for leg in legs if "builder" in leg)
    sliced = next(leg for leg in legs if leg["twapId"])
    users = [built["user"], sliced["user"], *busiest_users(blocks, 1)]
    requests = list(
        combinations(
            coins=[built["coin"]],
            users=list(map(shouting, users)),
            builders=[shouting(built["builder"]), address(1)],
        )
    )
    listeners = [listen(daemon, "SubscribeFills", **each) for each in requests]
    accounts = listen(daemon, "SubscribeAccounts", users=users)
    node.write(blocks)

    def told(fill):
        twap_id = fill.twap_id if fill.HasField("twap_id") else None
        method = fill.liquidation.method
        return fill.tid, fill.dir, fill.closed_pnl, fill.builder, fill.builder_fee, twap_id, method

    def written(leg):
        texts = (leg.get(name, "") for name in ("dir", "closedPnl", "builder", "builderFee"))
        return leg["tid"], *texts, leg["twapId"], leg.get("liquidation", {}).get("method", "")

    for request, listener in zip(requests, listeners, strict=True):
        expected = [(*e["place"], e["user"], written(e)) for e in legs if matches(e, request)]
        fills = received(listener, "fills", len(expected))
        assert [(each.height, each.index, each.user, told(each)) for each in fills] == expected

    expected = [written(leg) for leg in legs if leg["user"] in users]
    wait_for(
        lambda: [told(e.fill) for e in accounts.items("events") if e.HasField("fill")] == expected
    )
    refused = Listener(daemon.stub.SubscribeFills(pb.SubscribeFillsRequest(builders=[""])))
    assert wait_for(lambda: refused.error).code() == grpc.StatusCode.INVALID_ARGUMENT


def test_real_liquidations_and_builders_fills(capture, node, daemon):
    blocks, kinds = node.make(len(REAL_FILLS) + 1), {}
    for block in blocks:
        block.fills.clear()
    for block, (name, kind) in zip(blocks, REAL_FILLS.items(), strict=False):
        lines = map(json.loads, (capture.root / "excerpts" / name).read_text().splitlines())
        events = [line["events"][0] if "events" in line else line for line in lines]
        block.fills.extend(json.dumps(each, separators=(",", ":")).encode() for each in events)
        kinds[block.height] = kind
    legs = legs_in(blocks)
    liquidated = [
        leg | {"other": other["user"], "place": second["place"]}
        for first, second in zip(legs[::2], legs[1::2], strict=True)
        for leg, other in [(first, second), (second, first)]
        if leg.get("liquidation", {}).get("liquidatedUser") == leg["user"]
    ]
    assert len(liquidated) == 19
    # This user is liquidated in two coins. The second is only ever a counterparty.
    users = ["0x937613997fb4119e563baee0f2122b753bb2633f", liquidated[0]["other"]]
    requests = list(combinations(coins=["xyz:AMZN", "SOL"], users=users))
    listeners = [listen(daemon, "SubscribeLiquidations", **each) for each in requests]
    start = wait_for(lambda: listeners[0].messages[-1].cursor)
    node.write(blocks)

    for request, listener in zip(requests, listeners, strict=True):
        expected = [(*e["place"], e["user"], e["other"]) for e in liquidated if matches(e, request)]
        items = received(listener, "liquidations", len(expected))
        assert [(e.height, e.index, e.user, e.liquidation.counterparty) for e in items] == expected

    client, async_client = Client(daemon.address), AsyncClient(daemon.address)
    found = take(client.liquidations(after=start), len(liquidated))
    for each, leg in zip(found, liquidated, strict=True):
        terms = leg["liquidation"]
        assert (each.user, each.counterparty, each.tid) == (leg["user"], leg["other"], leg["tid"])
        assert (each.kind, each.method) == (kinds[each.height], terms["method"])
        assert (each.sz, each.mark_px) == (Decimal(leg["sz"]), Decimal(terms["markPx"]))
    rest = [each for each in found[12:] if each.coin in ("xyz:AMZN", "@107")]
    loop = async_client.liquidations("xyz:AMZN", "@107", after=found[11].cursor)
    assert asyncio.run(take_async(loop, len(rest))) == rest

    built = [leg for leg in legs if "builder" in leg]
    builders = [leg["builder"] for leg in built]
    first, second = take(client.builder_fills(*builders, after=start), 2)
    assert [(e.user, e.builder, e.dir, e.closed_pnl) for e in (first, second)] == [
        (e["user"], e["builder"], e["dir"], Decimal(e["closedPnl"])) for e in built
    ]
    assert (first.builder_fee, second.builder_fee) == (Decimal(built[0]["builderFee"]), None)
    loop = async_client.builder_fills(*builders, after=first.cursor)
    assert asyncio.run(take_async(loop, 1)) == [second]
    with pytest.raises(ClientError, match="at least one builder"):
        client.builder_fills()
    with pytest.raises(ClientError, match="no address"):
        next(client.builder_fills("phantom"))


def node_without_misc_events(folder, layout="by_block"):
    return Node(folder, layout, streams=(STATUSES, DIFFS, FILLS))


def write_block(node, *contents):
    """Writes blocks, the first with these `misc_events`, and returns its payments with places."""
    first, *others = node.write(node.make(2))
    for block, its_contents in [(first, contents), *((each, [deposit(1)]) for each in others)]:
        lines = misc_events.lines_of(node.layout, block.height, block.time_ns, its_contents)
        node.append("misc_events", b"".join(lines))
    place = (first.height * (node.layout != "plain"), first.time_ns // 10**6)
    return [
        value | {"told": (*place, index, *row)}
        for index, value in misc_events.numbered(contents, node.layout)
        if (row := misc_events.row_of(value))
    ]


def assert_payments(listener, expected):
    assert [
        (e.height, e.time_ms, e.index, e.user, e.coin, e.amount, e.szi, e.rate)
        for e in received(listener, "payments", len(expected))
    ] == [each["told"] for each in expected]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_funding_by_user_and_coin_and_from_a_cursor_after_a_restart(tmp_path, start_daemon, layout):
    node = node_without_misc_events(tmp_path, layout)
    write_block(node, deposit(0))
    settings = {"heartbeat_s": 0.05, "stale_after_s": 100}
    daemon = start_daemon(*node.flags, **settings)
    daemon.wait_for_log('"ready"')
    requests = list(combinations(coins=["BTC", "xyz:TSLA"], users=[shouting(address(171))]))
    listeners = [listen(daemon, "SubscribeFunding", **each) for each in requests]
    dexes = [
        [payment(n, coin) for coin in dex for n in range(400)] for dex in (COINS[:2], COINS[2:])
    ]
    others = [{"Delegation": {"amount": "1.0"}}, {"NewKind": {}}, "BareKind"]
    paid = write_block(node, deposit(2), funding(dexes[0]), *others, funding([]), funding(dexes[1]))
    for request, listener in zip(requests, listeners, strict=True):
        assert_payments(listener, [each for each in paid if matches(each, request)])
    counts = {"funding_payments": 1200, "unknown_misc_events": 2, "unserved_misc_events": 1}
    daemon.wait_for_status(lambda status: all(status.counters[k] == n for k, n in counts.items()))

    cursors = [each.cursor for each in listeners[0].items("payments")]
    assert_payments(listen(daemon, "SubscribeFunding", after=cursors[249]), paid[250:])
    daemon.kill()
    paid += write_block(node, funding(dexes[1][:3]))
    daemon = start_daemon(*node.flags, **settings)
    # Inside a batch, at its end, at an event's end and at the block's.
    resumed = {
        at: listen(daemon, "SubscribeFunding", after=cursors[at]) for at in (3, 499, 799, 1199)
    }
    paid += write_block(node, funding(dexes[0][:3]))
    for at, listener in resumed.items():
        assert_payments(listener, paid[at + 1 :])


def test_funding_needs_the_stream_and_waits_for_a_slow_subscriber(tmp_path, start_daemon):
    node = node_without_misc_events(tmp_path)
    node.advance()
    small = {"subscriber_buffer_bytes": 200_000, "history_bytes": 200_000}
    daemon = start_daemon(*node.flags, heartbeat_s=0.05, stale_after_s=100, **small)
    daemon.wait_for_log('"ready"')
    refused = Listener(daemon.stub.SubscribeFunding(pb.SubscribeFundingRequest()))
    assert wait_for(lambda: refused.error).code() == grpc.StatusCode.FAILED_PRECONDITION
    assert "--write-misc-events" in refused.error.details()

    write_block(node, deposit(0))
    wait_for(
        lambda: "misc_events" in str(daemon.stub.GetCoverage(pb.GetCoverageRequest(), timeout=30))
    )
    # With a small window, what the client does not read stays in the daemon.
    options = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 16384)]
    with grpc.insecure_channel(daemon.address, options) as channel:
        slow = type(daemon.stub)(channel).SubscribeFunding(pb.SubscribeFundingRequest())
        while not next(slow).cursor:
            pass
        quick = listen(daemon, "SubscribeFunding", users=[address(19_999)])
        paid = write_block(node, funding([payment(number, "BTC") for number in range(20_000)]))
        assert_payments(quick, paid[-1:])
        assert_payments(Listener(slow), paid)

    invalid = payment(19_999, "ETH") | {"szi": "many"}
    write_block(node, funding([invalid, payment(19_999, "BTC")]))
    wait_for(lambda: len(quick.items("payments")) == 2)
    assert ["szi" in gap.cause for gap in quick.items("gaps")] == [True]
    status = daemon.wait_for_status(lambda status: status.counters["bad_misc_event"] == 1)
    assert not status.counters["subscribers_dropped"]


@pytest.mark.parametrize("layout", ["streaming", "plain"])
@pytest.mark.parametrize("has_funding", [True, False])
def test_a_full_hour_without_funding_is_a_gap(tmp_path, start_daemon, layout, has_funding):
    full_hour_ns = 1_777_986_000 * 10**9
    node = Node(tmp_path, layout, start_ns=full_hour_ns - 2 * 10**9)

    def write_until(time_ns, *contents):
        while node.sim.time_ns < time_ns:
            [*_, block] = node.write(node.make())
        lines = misc_events.lines_of(layout, block.height, block.time_ns, contents)
        node.append("misc_events", b"".join(lines))

    write_until(full_hour_ns - 10**9, deposit(1))
    write_until(full_hour_ns, *[funding([payment(1, "BTC")])] * has_funding)
    write_until(full_hour_ns + 6 * 10**9, deposit(2))
    write_until(full_hour_ns + 7 * 10**9, funding([payment(2, "BTC")]))
    daemon = start_daemon(*node.flags, stale_after_s=100)
    daemon.wait_for_log('"ready"')
    listener = listen(daemon, "SubscribeFunding", from_time_ms=full_hour_ns // 10**6 - 1500)
    wait_for(lambda: len(listener.items("payments")) == 1 + has_funding)
    causes = [gap.cause for gap in listener.items("gaps")]
    assert ["without funding" in each for each in causes] == [True] * (not has_funding)


def test_left_over_files_are_no_stall_and_a_user_is_no_coin(tmp_path, start_daemon):
    node = Node(tmp_path)
    node.next_hour(-24)
    node.append("misc_events", misc_events.lines_of("by_block", 9, node.local_ns, [deposit(1)])[0])
    node.next_hour(24)
    node.advance(5)
    daemon = start_daemon(*node.flags, heartbeat_s=0.05, stale_after_s=100)
    daemon.wait_for_log('"ready"')
    fills, bbo = (
        listen(daemon, "SubscribeFills", users=[address(7)]),
        listen(daemon, "SubscribeBbo"),
    )
    stale = listen(daemon, "SubscribeFunding")
    wait_for(lambda: fills.messages and any(each.heartbeat.stale for each in stale.messages))
    assert not daemon.status().stalled_streams

    node.make(5)  # lost, which damages every book
    height = node.advance(5)
    wait_for(lambda: any(each.heartbeat.height == height for each in bbo.messages))
    assert address(7) not in {each.coin for each in bbo.items("updates")}
