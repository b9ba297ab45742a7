"""Funding and ledger updates in the public API's formats: whole, labelled, or passed on."""

import json
import shutil
from contextlib import ExitStack, closing

import pytest

from tests.serve.test_passing_on import ask, source_of
from tests.serve.test_public_api import Socket
from tests.serve.test_real_clients import subscribed
from tests.support import lines
from tests.support.accounts import (
    OTHER,
    USER,
    AccountsNode,
    as_fundings,
    funding,
    funding_rows,
    ledger_rows,
    ms,
    payment,
    update,
)
from tests.support.process import wait_for

FUNDING, LEDGER = "userFunding", "userNonFundingLedgerUpdates"
ROWS = {FUNDING: funding_rows, LEDGER: ledger_rows}
PARTIAL = "X-Hlingest-Partial"


@pytest.fixture
def node(tmp_path):
    return AccountsNode(tmp_path)


@pytest.fixture
def start(node, start_daemon):
    def start(**settings):
        daemon = start_daemon(*node.flags, stale_after_s=100, **settings)
        daemon.wait_for_height(node.height)
        return daemon

    return start


def since(daemon, kind, hours, user=USER, **fields):
    return ask(daemon, type=kind, user=user, startTime=ms(hours), **fields)


def whole(daemon, kind, hours, user=USER, **fields):
    """Waits for an answer of hlingest's own that has no label, and returns its rows."""

    def answer():
        got = since(daemon, kind, hours, user, **fields)
        return source_of(got) == (200, "hlingest") and PARTIAL not in got.headers and got

    return wait_for(answer).json()


def test_requests_list_what_the_files_have_in_pages_of_500(node, start):
    node.write_two_hours()
    unknown = update("giftOfTomorrow", OTHER, user=USER, parts=[{"n": 2**63, "x": None}], px=0.1)
    node.write(2.1, unknown, {"CDeposit": {"user": USER, "amount": "1.0"}}, {"NewKind": {}})
    busy = "0x" + "ef" * 20
    for hours in (3, 4, 5):
        payments = [payment(busy, f"C{number:03}") for number in range(200)]
        deposits = [update("deposit", busy, usdc=f"{number}.0") for number in range(200)]
        node.write(hours, funding(*payments), *deposits)
    daemon = start()

    assert whole(daemon, FUNDING, 2) == [
        {
            "time": ms(2),
            "hash": "0x" + "0" * 64,
            "delta": {"type": "funding", "coin": coin, "usdc": usdc, "szi": "0.30000000000000004"}
            | {"fundingRate": "0.0000125", "nSamples": None},
        }
        for coin, usdc in (("BTC", "2.5"), ("xyz:TSLA", "-1.25"))
    ]
    assert whole(daemon, LEDGER, 2, OTHER)[0]["delta"] == unknown["LedgerUpdate"]["delta"]
    for kind, rows_of in ROWS.items():
        for user in (USER, OTHER):
            assert whole(daemon, kind, 0.1, user) == rows_of(node.events, user)
        own, rows = rows_of(node.events, USER), rows_of(node.events, busy)
        assert whole(daemon, kind, 0.1, "0x" + USER[2:].upper(), endTime=None) == own
        assert whole(daemon, kind, 0.1, "0x" + "0" * 40) == []
        assert whole(daemon, kind, 0.1, busy) == rows[:500]
        assert whole(daemon, kind, 5, busy) == rows[400:]
        assert whole(daemon, kind, 4, busy, endTime=ms(4)) == rows[200:400]
        assert whole(daemon, kind, 4, busy, endTime=ms(3)) == []

        newest, few = (ask(daemon, type=kind, user=user) for user in (busy, USER))
        assert newest.json() == rows[-500:] and PARTIAL not in newest.headers
        assert few.json() == own and few.headers[PARTIAL].startswith("since")
        assert ask(daemon, type=kind, user=busy, endTime=ms(4)).json() == rows[:400]
        too_old = since(daemon, kind, -1)
        assert too_old.status_code == 422 and "reach back only to" in too_old.text
        for bad in ({"user": 12}, {"user": USER, "startTime": "soon"}, {}):
            assert ask(daemon, type=kind, **bad).status_code == 422
    assert not daemon.status().errors


@pytest.mark.parametrize(
    "folder", ["misc_events", "misc_events_streaming", "partial/misc_events_streaming"]
)
def test_the_real_events(tmp_path, capture, start_daemon, folder):
    source, data_dir = capture.root / "excerpts" / folder, tmp_path / "real"
    files = sorted(source.glob("hourly/*/*"))
    records = [json.loads(line) for path in files for line in path.read_text().splitlines()]
    events = [event for each in records for event in each.get("events", [each])]
    data_dir.mkdir()
    (data_dir / source.name).symlink_to(source)
    # A status of the last event's time tells the layout, and where the present is.
    last, suffix = records[-1], source.name.removeprefix("misc_events")
    status = lines.status("badAloPxRejected", lines.order(1), time=events[-1]["time"])
    path = data_dir / f"node_order_statuses{suffix}" / files[-1].relative_to(source)
    path.parent.mkdir(parents=True)
    path.write_bytes(lines.bare(last | {"events": [status]} if suffix else status))
    daemon = start_daemon("--data-dir", data_dir, stale_after_s=100)

    contents = [next(iter(event["inner"].values())) for event in events]
    users = {user for each in contents for user in each.get("users", ())}
    users |= {delta["user"] for each in contents for delta in each.get("deltas", ())}
    assert len(users) >= 2

    def rows(kind, user):
        return (answer := ask(daemon, type=kind, user=user)).ok and answer.json()

    for kind, rows_of in ROWS.items():
        expected = {user: rows_of(events, user) for user in users}
        wait_for(lambda k=kind, e=expected: {user: rows(k, user) for user in users} == e)


def test_a_gap_is_refused_and_a_stall_is_labelled(node, start):
    node.write_two_hours()
    node.write(2.01, has_misc_events=False)
    node.write(2.02)
    node.write(3, funding(payment()), update("deposit", usdc="1.0"))
    daemon = start()
    for kind, rows_of in ROWS.items():
        rows = rows_of(node.events, USER)
        assert whole(daemon, kind, 2.5) == rows[-1:]
        assert whole(daemon, kind, 0.1, endTime=ms(2)) == rows[:-1]
        refused, newest = since(daemon, kind, 0.1), ask(daemon, type=kind, user=USER)
        assert refused.status_code == 422 and "a gap" in refused.text
        assert newest.json() == rows and newest.headers[PARTIAL] == f"since {ms(2.02)}"

    with ExitStack() as stack:
        socket = subscribed(stack, daemon, type="userFundings", user=USER)
        assert socket.receive()["data"]["isSnapshot"]
        node.write(3.1, has_misc_events=False)
        assert "misc_events have stalled" in socket.receive_on("error")["data"]
    for kind, rows_of in ROWS.items():
        late = since(daemon, kind, 2.5)
        assert late.json() == rows_of(node.events, USER)[-1:] and PARTIAL in late.headers
        assert whole(daemon, kind, 2.5, endTime=ms(3)) == late.json()


def test_allowed_coins_keeps_out_funding_and_no_ledger_update(node, start):
    node.write_two_hours()
    daemon = start(allowed_coins="BTC")
    assert whole(daemon, LEDGER, 0.1) == ledger_rows(node.events, USER)
    answer, rows = since(daemon, FUNDING, 0.1), funding_rows(node.events, USER)
    assert answer.json() == [each for each in rows if each["delta"]["coin"] == "BTC"]
    assert PARTIAL in answer.headers


def test_channels_go_on_where_their_snapshots_end(node, start):
    node.write_two_hours()
    daemon, keys = start(), {"userFundings": "fundings", LEDGER: "nonFundingLedgerUpdates"}
    whole(daemon, FUNDING, 0.1)
    with ExitStack() as stack:
        sockets = []
        for hours in range(3, 9):  # each subscribes while a block is on its way
            mine = [funding(payment(coin=coin), payment(OTHER)) for coin in ("BTC", "xyz:TSLA")]
            node.write(hours, *mine, update("send", OTHER, USER, amount=f"{hours}.0"))
            sockets += [(name, subscribed(stack, daemon, type=name, user=USER)) for name in keys]
        snapshots = [socket.receive() for _, socket in sockets]
        node.write(9, funding(payment()), update("deposit", usdc="9.0"))
        expected = {
            "userFundings": as_fundings(funding_rows(node.events, USER)),
            LEDGER: ledger_rows(node.events, USER),
        }
        for (name, socket), snapshot in zip(sockets, snapshots, strict=True):
            rows = snapshot["data"].pop(keys[name])
            data = {"isSnapshot": True, "user": USER}
            assert snapshot == {"channel": name, "data": data, "partial": True}
            while rows[-1]["time"] < ms(9):
                rows += (live := socket.receive())["data"].pop(keys[name])
                assert live == {"channel": name, "data": {"user": USER}}
            assert rows == expected[name]


def test_upstream_is_asked_only_for_what_the_files_lack(node, start, upstream):
    node.write_two_hours()
    daemon = start(upstream_url=upstream.url)
    for kind, rows_of in ROWS.items():
        assert whole(daemon, kind, 0.1) == rows_of(node.events, USER)
        for request in ({"startTime": ms(-1)}, {}):
            request |= {"type": kind, "user": USER}
            assert ask(daemon, **request).json() == {"upstream": request}
    rates = ask(daemon, type="fundingHistory", coin="BTC", startTime=ms(1))
    assert source_of(rates) == (200, "upstream")

    events = {"type": "userEvents", "user": USER}
    with ExitStack() as stack:
        for name in ("userFundings", LEDGER):
            assert subscribed(stack, daemon, type=name, user=USER).receive()["data"]["isSnapshot"]
        socket = subscribed(stack, daemon, **events)
        wait_for(lambda: upstream.subscriptions == [events])
        node.write(3, funding(payment(), payment(OTHER), payment(coin="ETH")))
        for row in as_fundings(funding_rows(node.events, USER))[-2:]:
            assert socket.receive() == {"channel": "user", "data": {"funding": row}}
            upstream.push(events, "user", {"funding": row})
        upstream.push(events, "user", {"liquidation": {"lid": 1}})
        assert socket.receive()["data"] == {"liquidation": {"lid": 1}}

        # The files of a stream that was turned off must not hide upstream's funding for ever.
        daemon.wait_for_height(node.write(4, has_misc_events=False))
        upstream.push(events, "user", {"funding": {"time": ms(4)}})
        assert socket.receive_on("user")["data"] == {"funding": {"time": ms(4)}}
        subscribed(stack, daemon, **(fundings := {"type": "userFundings", "user": USER}))
        wait_for(lambda: upstream.has(fundings))


@pytest.mark.parametrize("has_upstream", [True, False])
def test_without_the_stream_all_is_passed_on(node, start, upstream, has_upstream):
    node.write(0, has_misc_events=False)
    daemon = start(**{"upstream_url": upstream.url} if has_upstream else {})
    for kind, name in ((FUNDING, "userFundings"), (LEDGER, LEDGER)):
        answer, subscription = since(daemon, kind, 0), {"type": name, "user": USER}
        with closing(Socket(daemon)) as socket:
            reply = socket.ask("subscribe", **subscription)
            if has_upstream:
                assert source_of(answer) == (200, "upstream")
                wait_for(lambda s=subscription: upstream.has(s))
                upstream.push(subscription, name, {"user": USER})
                assert socket.receive() == {"channel": name, "data": {"user": USER}}
            else:
                assert answer.status_code == 422 and "without upstream_url" in answer.text
                assert reply["channel"] == "error" and "without upstream_url" in reply["data"]


def test_history_outlives_the_files_and_keeps_within_index_bytes(tmp_path, node, start):
    crowd = [payment(f"0x{number:040x}") for number in range(1000)]

    def write(hours):
        node.write(hours, funding(*crowd, payment()), update("deposit", usdc=f"{hours}.0"))

    node.write_two_hours()
    settings = {"state_dir": tmp_path / "state", "index_bytes": 500_000}
    daemon = start(**settings)
    whole(daemon, FUNDING, 0.1)
    assert daemon.stop() == 0
    write(3)
    for path in node.data_dir.glob("misc_events_by_block/hourly/*/1[89]"):
        path.unlink()
    daemon = start(**settings)
    for kind, rows_of in ROWS.items():
        assert whole(daemon, kind, 0.1) == rows_of(node.events, USER)

    for hours in range(4, 14):
        write(hours)
    daemon.wait_for_height(node.height)
    whole(daemon, FUNDING, 13)
    assert daemon.stop() == 0
    assert (tmp_path / "state/history.sqlite").stat().st_size <= 500_000
    node.write(13.1)  # without a new block the node is stale, and answers are labelled
    daemon = start(**settings)
    for kind, rows_of in ROWS.items():
        assert whole(daemon, kind, 12) == rows_of(node.events, USER)[-2:]
        refused = since(daemon, kind, 4)
        assert refused.status_code == 422 and "reach back only to" in refused.text

    assert daemon.stop() == 0
    shutil.rmtree(node.data_dir / "misc_events_by_block")
    daemon = start(**settings)
    for kind, rows_of in ROWS.items():
        assert since(daemon, kind, 12).json() == rows_of(node.events, USER)[-2:]
