"""The WebSocket and `/info`, through the unmodified SDK and a bare socket."""

import asyncio
import json
from collections import defaultdict
from contextlib import closing
from dataclasses import replace

import aiohttp
import pytest
import requests
import websocket
from hyperliquid.info import Info
from hyperliquid.utils.error import ClientError, ServerError

from hlingest.sim import PROFILES
from tests.support import lines
from tests.support.events import busiest_users, fills_in
from tests.support.mainnet import TAKER
from tests.support.mirror import levels_of
from tests.support.process import wait_for
from tests.support.simulated import FILLS, STATUSES, Node

MAKER = "0x5eaac7c475b1fad85701f02c4e9e796a53f94bd5"


def url_of(daemon, scheme="http"):
    return f"{scheme}://{daemon.listening['http']}"


class Socket:
    def __init__(self, daemon, **options):
        self.connection = websocket.create_connection(
            url_of(daemon, "ws") + "/ws", timeout=30, **options
        )

    def receive(self):
        return json.loads(self.connection.recv())

    def receive_on(self, channel):
        """The next message of this channel."""
        while (message := self.receive())["channel"] != channel:
            pass
        return message

    def ask(self, method, **subscription):
        self.connection.send(json.dumps({"method": method, "subscription": subscription}))
        return self.receive()

    def close(self):
        self.connection.shutdown()


def as_tuples(levels):
    return [tuple(level.values()) for level in levels]


def test_the_sdk_on_the_real_capture(tmp_path, capture, start_daemon):
    data_dir, received = tmp_path / "data", defaultdict(list)
    daemon = start_daemon(
        "--data-dir", data_dir, "--snapshot", capture.snapshot, "--meta", capture.meta
    )
    info = Info(url_of(daemon))
    try:
        subscriptions = [
            {"type": "trades", "coin": "BTC"},
            {"type": "orderUpdates", "user": TAKER},
            {"type": "l2Book", "coin": "BTC"},
            {"type": "bbo", "coin": "BTC"},
            {"type": "allMids"},
            {"type": "userFills", "user": MAKER},
        ]
        for each in subscriptions:
            info.subscribe(
                each, lambda message: received[message["channel"]].append(message["data"])
            )
        wait_for(lambda: len(received) == 4)
        capture.write("by_block", data_dir)

        top = capture.expected["top_of_book"][-1]
        best = [tuple(top["bid"]), tuple(top["ask"])]
        daemon.wait_for_height(top["height"])
        wait_for(lambda: as_tuples(side[0] for side in received["l2Book"][-1]["levels"]) == best)
        wait_for(lambda: as_tuples(received["bbo"][-1]["bbo"]) == best)
        wait_for(lambda: sum(map(len, received["trades"])) == capture.expected["trades"])
        wait_for(lambda: sum(len(each["fills"]) for each in received["userFills"]) == 5)
        wait_for(lambda: sum(map(len, received["orderUpdates"])) == 6)
    finally:
        info.disconnect_websocket()
    first = received["trades"][0][0]
    assert (first["tid"], first["side"], first["users"][1]) == (316059956208702, "B", MAKER)
    assert [each["status"] for each in received["orderUpdates"][0]] == ["open", "filled"]
    assert received["userFills"][0] == {"isSnapshot": True, "user": MAKER, "fills": []}
    assert received["allMids"][-1]["mids"] == info.all_mids() == {"BTC": "81307.5"}
    assert len(info.l2_snapshot("BTC")["levels"][0]) == 20
    assert (
        info.name_to_asset("ETH") == 1 and info.meta("xyz")["universe"][0]["name"] == "xyz:XYZ100"
    )
    case = capture.expected["aggregated"][0]
    merged = info.post(
        "/info", {"type": "l2Book", "coin": "BTC", "nSigFigs": 5, "mantissa": 2, "nLevels": 3}
    )
    assert as_tuples(merged["levels"][0]) == list(map(tuple, case["bids"]))
    assert merged["spread"] == "1.0" and "spread" not in info.l2_snapshot("BTC")
    assert info.post("/info", {"type": "l2Book", "coin": "NOPE"}) is None
    assert all(each["isSnapshot"] is False for each in received["userFills"][1:])
    orders = [each["order"] for block in received["orderUpdates"] for each in block]
    assert all(value not in (None, False) for order in orders for value in order.values())


def test_open_orders_and_refusals(tmp_path, node, serve):
    node.sim.write_snapshot(tmp_path / "now.json")
    markets = [market for _, market in json.loads((tmp_path / "now.json").read_text())[1]]
    entries = [
        e for m in markets for side in (*m["book_orders"], m["untriggered_orders"]) for e in side
    ]
    user = entries[-1][0]
    expected = sorted(
        (order | {"children": 0} for owner, order in entries if owner == user),
        key=lambda o: -o["oid"],
    )
    with node.info_server() as server:
        info = Info(url_of(serve("--info-url", server.url)), skip_ws=True)
        of_all = info.post("/info", {"type": "frontendOpenOrders", "user": user})
        assert [order | {"children": 0} for order in of_all] == expected
        assert info.open_orders(user, "ALL_DEXS") == info.post(
            "/info", {"type": "openOrders", "user": user}
        )
        assert (
            requests.post(
                f"{info.base_url}/info", json={"type": "allMids", "dex": "nope"}, timeout=30
            ).status_code
            == 422
        )
        by_dex = [each for dex in ("", "xyz") for each in info.open_orders(user, dex)]
        assert sorted(each["oid"] for each in by_dex) == [each["oid"] for each in expected[::-1]]
        assert "assetPositions" in info.user_state(user)
        with pytest.raises(ClientError, match="does not answer 'portfolio' without upstream_url"):
            info.portfolio(user)
        with pytest.raises(ClientError, match="does not answer 'fileSnapshot'"):
            info.post("/info", {"type": "fileSnapshot", "outPath": str(tmp_path / "forwarded")})
        assert not server.snapshot_requests


def test_dexes_fast_books_and_posts(node, daemon):
    with closing(Socket(daemon)) as socket:
        coins = {}
        for dex in (None, "", "xyz", "ALL_DEXS"):
            socket.ask("subscribe", type="allMids", dex=dex)
            data = socket.receive()["data"]
            coins[dex] = data.pop("mids").keys()
            assert data == ({"dex": dex} if dex else {})
        assert coins["ALL_DEXS"] == coins[None]
        assert coins["xyz"] == {coin for coin in coins[None] if ":" in coin} != set()
        assert coins[""] == coins[None] - coins["xyz"] and "@107" in coins[""]
        socket.ask("subscribe", type="l2Book", coin="BTC", fast=True)
        book = socket.receive()["data"]
        assert book["fast"] and list(map(len, book["levels"])) == [5, 5]

        def post(kind, **payload):
            request = {"type": kind, "payload": payload}
            socket.connection.send(json.dumps({"method": "post", "id": 7, "request": request}))
            message = socket.receive()
            assert (message["channel"], message["data"]["id"]) == ("post", 7)
            return message["data"]["response"]

        answer = post("info", type="l2Book", coin="BTC", nLevels=5)
        assert answer["type"] == "info" and answer["payload"]["type"] == "l2Book"
        assert answer["payload"]["data"]["levels"] == book["levels"]
        assert post("info", type="portfolio")["type"] == post("action")["type"] == "error"


@pytest.mark.parametrize("is_on", [True, False])
def test_messages_are_deflated_by_a_setting(node, serve, is_on):
    url = url_of(serve(websocket_compression=is_on)) + "/ws"

    async def listen():
        async with (
            aiohttp.ClientSession() as session,
            session.ws_connect(url, compress=15) as socket,
        ):
            books = []
            for kind in ("l4Book", "l2Book"):
                await socket.send_json(
                    {"method": "subscribe", "subscription": {"type": kind, "coin": "BTC"}}
                )
                await socket.receive_json()
                books.append((await socket.receive_json())["data"])
            return socket.compress, books

    bits, (orders, levels) = asyncio.run(listen())
    listing = node.sim.listing()["BTC"]
    assert bool(bits) == is_on and sum(map(len, orders["Snapshot"]["levels"])) == len(listing)
    assert as_tuples(levels["levels"][0]) == levels_of(listing, "B", 20)


def test_l4_book_passes_the_events_on_as_the_node_wrote_them(node, daemon):
    with closing(Socket(daemon)) as socket:
        assert socket.ask("subscribe", type="l4Book", coin="BTC") == {
            "channel": "subscriptionResponse",
            "data": {"method": "subscribe", "subscription": {"type": "l4Book", "coin": "BTC"}},
        }
        snapshot = socket.receive()["data"]["Snapshot"]
        orders = [order for side in snapshot["levels"] for order in side]
        assert [(o["side"], o["limitPx"], o["oid"], o["sz"]) for o in orders] == node.sim.listing()[
            "BTC"
        ]
        assert snapshot["height"] == node.sim.height and all(order["user"] for order in orders)
        for block in node.write(node.make(60)):
            statuses = [
                each for each in map(json.loads, block.statuses) if each["order"]["coin"] == "BTC"
            ]
            diffs = [each for each in map(json.loads, block.diffs) if each["coin"] == "BTC"]
            if statuses or diffs:
                head = {"time": block.time_ns // 10**6, "height": block.height}
                assert socket.receive()["data"]["Updates"] == head | {
                    "order_statuses": statuses,
                    "book_diffs": diffs,
                }


def test_ping_unsubscribe_and_errors(node, daemon):
    with closing(Socket(daemon)) as socket:
        assert socket.ask("ping") == {"channel": "pong"}
        refused = {
            "without upstream_url": {"type": "activeAssetCtx", "coin": "BTC"},
            "is none of 1m": {"type": "candle", "coin": "BTC", "interval": "2m"},
            "printable": {"type": "bbo"},
            "nLevels": {"type": "l2Book", "coin": "BTC", "nLevels": 101},
            "significant": {"type": "l2Book", "coin": "BTC", "nSigFigs": 9},
            "no address": {"type": "userFills"},
        }
        for cause, subscription in refused.items():
            answer = socket.ask("subscribe", **subscription)
            assert answer["channel"] == "error" and cause in answer["data"]
        socket.connection.send("{")
        assert "Invalid JSON" in socket.receive()["data"]

        book = {"type": "l2Book", "coin": "ETH", "nLevels": 2}
        socket.ask("subscribe", **book)
        assert as_tuples(socket.receive()["data"]["levels"][1]) == levels_of(
            node.sim.listing()["ETH"], "A", 2
        )
        assert "Already subscribed" in socket.ask("subscribe", **book)["data"]
        assert socket.ask("unsubscribe", **book)["channel"] == "subscriptionResponse"
        daemon.wait_for_height(node.advance(20))
        assert "Already unsubscribed" in socket.ask("unsubscribe", **book)["data"]
        daemon.process.terminate()
        assert socket.receive() == {"channel": "error", "data": "hlingest is shutting down"}


@pytest.mark.parametrize("channel", ["l2Book", "l4Book"])
def test_a_damaged_book_is_withheld_until_it_heals(node, serve, channel):
    with node.info_server() as server:
        server.faults.append("slow")
        server.slow_seconds = 100
        daemon = serve("--info-url", server.url, resync_min_interval_s=0.1)
        info = Info(url_of(daemon), skip_ws=True)
        with closing(Socket(daemon)) as socket:
            socket.ask("subscribe", type=channel, coin="ETH")
            assert socket.receive()["channel"] == channel
            *before, block = node.make()
            node.write(
                [
                    *before,
                    replace(
                        block, diffs=[*block.diffs, lines.compact(lines.remove(7, coin="ETH"))]
                    ),
                ]
            )
            assert "ETH is damaged" in socket.receive_on("error")["data"]
            for ask in (lambda: info.l2_snapshot("ETH"), lambda: info.open_orders(lines.USER)):
                with pytest.raises(ServerError, match="withheld"):
                    ask()
            assert "ETH" not in info.all_mids() and info.l2_snapshot("BTC")
            assert info.open_orders(lines.USER, "xyz") == []
            node.advance(20)
            server.hurry()
            assert socket.receive()["channel"] == channel
            assert daemon.status().counters["resyncs"] == 1 and info.l2_snapshot("ETH")


def test_a_slow_socket_is_told_and_closed(tmp_path, start_daemon):
    node = Node(tmp_path, profile=replace(PROFILES["small"], books=1, statuses_per_block=600))
    daemon = start_daemon(*node.flags, subscriber_buffer_bytes=100_000)
    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type="l4Book", coin="BTC")
        wait_for(lambda: node.advance(5) and daemon.status().counters["subscribers_dropped"])
        assert "too slow" in socket.receive_on("error")["data"]
        assert socket.connection.recv() == ""


def test_other_origins_are_refused_unless_allowed(serve):
    daemon = serve(allowed_origins="https://desk.example", max_subscribers=1)

    def post(**headers):
        return requests.post(url_of(daemon) + "/info", json={"type": "allMids"}, headers=headers)

    with pytest.raises(websocket.WebSocketBadStatusException, match="403"):
        Socket(daemon, origin="https://other.example")
    assert post(Origin="https://other.example").status_code == 403
    assert post(Origin="http://other.example", Host="other.example").status_code == 403
    assert (
        post(Origin="https://desk.example").headers["Access-Control-Allow-Origin"]
        == "https://desk.example"
    )
    with closing(Socket(daemon, origin="https://desk.example")) as socket:
        assert socket.ask("ping") == {"channel": "pong"}
        with pytest.raises(websocket.WebSocketBadStatusException, match="max_subscribers"):
            Socket(daemon)


def test_the_sdk_with_a_token_in_its_one_url(tmp_path, serve):
    (tmp_path / "tokens").write_text("s3cret")
    daemon, books = serve(token_file=tmp_path / "tokens"), []
    with pytest.raises(websocket.WebSocketBadStatusException, match="401"):
        Socket(daemon)
    with pytest.raises(ClientError, match="bearer token"):
        Info(url_of(daemon) + "/t/wrong", skip_ws=True)
    info = Info(url_of(daemon) + "/t/s3cret")
    info.subscribe({"type": "l2Book", "coin": "BTC"}, books.append)
    wait_for(lambda: books)
    info.disconnect_websocket()
    assert "s3cret" not in daemon.log_path.read_text()


def info_status(daemon, **request):
    return requests.post(url_of(daemon) + "/info", json=request).status_code


BOOK_REQUESTS = [
    {"type": "l2Book", "coin": "BTC"},
    {"type": "allMids"},
    {"type": "openOrders", "user": lines.USER},
]


def test_books_that_wait_for_their_first_snapshot_are_withheld(tmp_path, node, start_daemon):
    with node.info_server() as server:
        server.faults.extend(["refuse"] * 1000)
        pauses = {"resync_min_interval_s": 0.1, "resync_max_interval_s": 0.1}
        flags = ["--data-dir", node.data_dir, "--info-url", server.url]
        daemon = start_daemon(*flags, resync_dir=tmp_path, stale_after_s=100, **pauses)
        daemon.wait_for_status(lambda status: status.caught_up)
        assert daemon.get("/readyz") == (503, "waiting for a snapshot\n")
        assert [info_status(daemon, **each) for each in BOOK_REQUESTS] == [503] * 3
        with closing(Socket(daemon)) as socket:
            socket.ask("subscribe", type="bbo", coin="BTC")
            assert "snapshot" in socket.receive()["data"]
            server.faults.clear()
            assert socket.receive()["channel"] == "bbo"
        daemon.wait_for_status(lambda status: status.ready)


@pytest.mark.parametrize("channel", ["l2Book", "l4Book", "allMids"])
def test_past_max_lag_books_are_withheld_until_a_recent_block(node, start_daemon, channel):
    daemon = start_daemon(*node.flags, max_lag_s=3, stale_after_s=100, heartbeat_s=0.2)
    daemon.wait_for_status(lambda status: status.caught_up)
    assert daemon.get("/readyz") == (503, "lagging\n") and daemon.book("BTC").bids
    assert [info_status(daemon, **each) for each in BOOK_REQUESTS] == [503] * 3
    with closing(Socket(daemon)) as socket:
        socket.ask("subscribe", type=channel, coin="BTC")
        assert "max_lag_s" in socket.receive()["data"]
        with node.writing_live():  # or the checks would have to be done within max_lag_s
            first = socket.receive_on(channel)
            assert channel != "l4Book" or "Snapshot" in first["data"]
            wait_for(lambda: [info_status(daemon, **each) for each in BOOK_REQUESTS] == [200] * 3)
        # The notice that the feed is behind may come first.
        wait_for(lambda: "withheld" in socket.receive_on("error")["data"])
    wait_for(lambda: daemon.get("/readyz") == (503, "lagging\n"))
    assert not daemon.status().ready


def test_a_users_fills_begin_with_the_recent_ones_and_go_on_through_a_resync(tmp_path, node, serve):
    blocks = node.write(node.make(100))
    [user] = busiest_users(blocks, 1)
    with node.info_server() as server:
        daemon = serve("--info-url", server.url, resync_dir=tmp_path, flush_interval_ms=50)
        with closing(Socket(daemon)) as socket:
            socket.ask("subscribe", type="userFills", user=user)
            received = [socket.receive()["data"]]
            assert received[0]["isSnapshot"] and received[0]["fills"]
            blocks += node.write(node.make(5), [STATUSES, FILLS])
            wait_for(lambda: blocks.extend(node.write(node.make(5))) or daemon.logs("resync done"))
            blocks += node.write(node.make(50))
            expected = [(oid, tid) for _, _, oid, tid in fills_in(blocks, [user])]
            while sum(len(each["fills"]) for each in received) < len(expected):
                received.append(socket.receive()["data"])
    assert [(fill["oid"], fill["tid"]) for each in received for fill in each["fills"]] == expected
