"""What trading bots send, and the sums that they make of the answers."""

import json
import re
import tomllib
from contextlib import ExitStack, closing
from datetime import UTC, datetime

import pytest

from tests.releases.scene import META, ROOT
from tests.serve.test_passing_on import ask, source_of
from tests.serve.test_public_api import Socket
from tests.support import lines
from tests.support.lines import USER
from tests.support.process import wait_for
from tests.support.upstream import Upstream

MAKER = "0x" + "cd" * 20
CLOID = "0x" + "5a" * 16
RESTING = [
    lines.order(1, cloid=CLOID),
    lines.order(2, coin="xyz:XYZ100"),
    lines.order(3, "A", "102.0"),
    lines.order(4, "A", "104.0", coin="xyz:XYZ100"),
]
MIDS = {"BTC": "101.0", "xyz:XYZ100": "102.0"}


def time_ms(height):
    return int(datetime.fromisoformat(lines.time_of(height)).replace(tzinfo=UTC).timestamp() * 1000)


def meta(name):
    return json.loads((META / f"{name}.json").read_text())


class SmallNode:
    """Its book is `RESTING`, and all its fills are the user's buys."""

    def __init__(self, folder):
        self.data_dir, self.opening, self.height = folder / "data", folder / "opening.json", 0
        self.opening.write_bytes(lines.snapshot(0, *RESTING))
        self.fills = []
        self.write()

    @property
    def flags(self):
        return "--data-dir", self.data_dir, "--snapshot", self.opening, "--meta", META

    def write(self, *fills, statuses=(), diffs=()):
        """Writes a block, and returns the user's fills in it. Each is given by its own fields."""
        self.height += 1
        usual = {"coin": "BTC", "px": "102.0", "sz": "0.1", "side": "B", "crossed": True}
        usual |= {"time": time_ms(self.height), "startPosition": "0.0", "dir": "Open Long"}
        usual |= {"closedPnl": "0.0", "hash": "0x" + "2" * 64, "fee": "0.0", "feeToken": "USDC"}
        own = [
            usual | {"tid": tid, "oid": tid, "twapId": None} | each
            for tid, each in enumerate(fills, 1000 + len(self.fills))
        ]
        of_maker = {"side": "A", "crossed": False, "oid": 99, "twapId": None}
        legs = [leg for each in own for leg in ([USER, each], [MAKER, each | of_maker])]
        streams = {"fills": legs, "raw_book_diffs": diffs, "order_statuses": statuses}
        for stream, events in streams.items():
            path = self.data_dir / f"node_{stream}_by_block/hourly/20260505/17"
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(lines.timed(self.height, *events))
        self.fills += own
        return own


@pytest.fixture
def node(tmp_path):
    return SmallNode(tmp_path)


def wait_for_fills(daemon, node):
    request = {"type": "userFillsByTime", "user": USER, "startTime": node.fills[-1]["time"]}
    wait_for(lambda: source_of(got := ask(daemon, **request)) == (200, "hlingest") and got.json())


def subscribed(stack, daemon, **subscription):
    socket = stack.enter_context(closing(Socket(daemon)))
    assert socket.ask("subscribe", **subscription) == {
        "channel": "subscriptionResponse",
        "data": {"method": "subscribe", "subscription": subscription},
    }
    return socket


def as_slices(fills):
    return [{"fill": each | {"twapId": None}, "twapId": each["twapId"]} for each in fills]


def test_the_requests_of_hummingbots_connector(node, serve, upstream):
    with Upstream() as info_server:
        daemon = serve("--info-url", info_server.url, upstream_url=upstream.url)

        def answer(source, **request):
            response = ask(daemon, **request)
            assert source_of(response) == (200, source), request
            return response.json()

        for kind in ("meta", "allPerpMetas"):
            assert answer("hlingest", type=kind) == meta(kind)
        bids, asks = answer("hlingest", type="l2Book", coin="BTC")["levels"]
        assert (bids, asks) == tuple([{"px": px, "sz": "1.0", "n": 1}] for px in ("100.0", "102.0"))
        for oid in (1, CLOID):
            known = answer("hlingest", type="orderStatus", user=USER, oid=oid)["order"]
            assert (known["status"], known["order"]) == ("open", RESTING[0])
        passed_on = {
            "node": [
                {"type": "clearinghouseState", "user": USER},
                {"type": "clearinghouseState", "user": USER, "dex": "xyz"},
                {"type": "spotClearinghouseState", "user": USER},
                {"type": "userAbstraction", "user": USER},
                {"type": "maxBuilderFee", "user": USER, "builder": MAKER},
            ],
            "upstream": [
                {"type": "metaAndAssetCtxs"},
                {"type": "metaAndAssetCtxs", "dex": "xyz"},
                {"type": "spotMetaAndAssetCtxs"},
                {"type": "userFills", "user": USER},
                {"type": "userFunding", "user": USER, "startTime": 0},
            ],
        }
        for source, requests in passed_on.items():
            for request in requests:
                assert answer(source, **request) == {"upstream": request}


def test_the_channels_of_hummingbots_connector(node, serve, upstream):
    daemon = serve(upstream_url=upstream.url)
    context, events = (
        {"type": "activeAssetCtx", "coin": "BTC"},
        {"type": "userEvents", "user": USER},
    )
    subjects = {kind: {"coin": "BTC"} for kind in ("trades", "l2Book", "activeAssetCtx")}
    subjects |= {kind: {"user": USER} for kind in ("orderUpdates", "user", "userFills")}
    with ExitStack() as stack:
        sockets = {
            kind: subscribed(stack, daemon, type=kind, **fields)
            for kind, fields in subjects.items()
        }

        def next_on(channel):
            message = sockets[channel].receive()
            assert message["channel"] == channel
            return message["data"]

        assert next_on("l2Book")["levels"][0][0]["px"] == "100.0"
        assert next_on("userFills") == {"isSnapshot": True, "user": USER, "fills": []}
        wait_for(lambda: upstream.has(context) and upstream.has(events))
        placed = lines.status("open", lines.order(5, px="101.0"))
        fills = node.write({}, statuses=[placed], diffs=[lines.new(5, px="101.0")])
        assert next_on("l2Book")["levels"][0][0]["px"] == "101.0"
        assert [each["tid"] for each in next_on("trades")] == [fills[0]["tid"]]
        [update] = next_on("orderUpdates")
        assert (update["status"], update["order"]["oid"]) == ("open", 5)
        assert next_on("userFills")["fills"] == fills
        assert next_on("user") == {"fills": fills}
        upstream.push(context, "activeAssetCtx", marked := {"coin": "BTC", "ctx": {"markPx": "1"}})
        assert next_on("activeAssetCtx") == marked

        # Upstream has the same fill, which must not come twice.
        upstream.push(events, "user", {"fills": fills})
        upstream.push(events, "user", funding := {"funding": {"coin": "BTC", "usdc": "0.1"}})
        assert next_on("user") == funding
        left = sockets["user"].ask("unsubscribe", type="user", user=USER)
        assert left["data"]["subscription"] == {"type": "user", "user": USER}
        wait_for(lambda: not upstream.has(events))


def answer_by_dex(server):
    """As the node and the public API do: without `dex`, for the first alone."""

    def is_asked(coin, request):
        return coin.rpartition(":")[0] == request.get("dex", "")

    def orders(request):
        return [each for each in RESTING[::-1] if is_asked(each["coin"], request)]

    server.answers = dict.fromkeys(("openOrders", "frontendOpenOrders"), orders)
    server.answers["allMids"] = lambda request: {
        coin: mid for coin, mid in MIDS.items() if is_asked(coin, request)
    }


def oids_from(daemon, source, kind, **fields):
    response = ask(daemon, type=kind, user=USER, **fields)
    assert source_of(response) == (200, source) and "X-Hlingest-Partial" not in response.headers
    return [each["oid"] for each in response.json()]


def test_open_orders_keep_all_dexes_when_a_damaged_book_sends_them_to_the_node(node, serve):
    with Upstream() as info_server:
        answer_by_dex(info_server)
        daemon = serve("--info-url", info_server.url, node_requests_per_s=1000)
        kinds = ("openOrders", "frontendOpenOrders")
        assert [oids_from(daemon, "hlingest", kind) for kind in kinds] == [[4, 3, 2, 1]] * 2
        node.write(diffs=[lines.remove(77)])
        daemon.wait_for_height(node.height)
        for kind in kinds:
            assert oids_from(daemon, "node", kind) == [4, 3, 2, 1]
            assert oids_from(daemon, "node", kind, dex="ALL_DEXS") == [4, 3, 2, 1]
            assert oids_from(daemon, "node", kind, dex="") == [3, 1]
            assert oids_from(daemon, "hlingest", kind, dex="xyz") == [4, 2]
        assert ask(daemon, type="l2Book", coin="BTC").status_code == 503
        assert ask(daemon, type="orderStatus", user=USER, oid=1).status_code == 422


def test_mids_and_orders_from_upstream_have_all_dexes_or_are_labelled(serve, upstream):
    answer_by_dex(upstream)
    daemon = serve(upstream_url=upstream.url, allowed_coins="BTC")
    mids = ask(daemon, type="allMids")
    assert source_of(mids) == (200, "upstream") and mids.json() == MIDS
    assert oids_from(daemon, "upstream", "openOrders") == [4, 3, 2, 1]
    upstream.answers["openOrders"] = lambda request: None if "dex" in request else RESTING[:1]
    own = ask(daemon, type="openOrders", user=USER)
    assert source_of(own) == (200, "hlingest") and own.headers["X-Hlingest-Partial"]


def summed_sizes(daemon):
    """By oid, oldest first, and whether they are labelled. The request and the channel agree."""
    asked = {"type": "userFills", "user": USER, "aggregateByTime": True}
    with ExitStack() as stack:
        message = subscribed(stack, daemon, **asked).receive()
    fills = message["data"]["fills"]
    assert ask(daemon, **asked).json() == fills[::-1]
    return [(each["oid"], each["sz"]) for each in fills], message.get("partial", False)


def test_summing_by_time_never_cuts_the_oldest_order(node, serve):
    node.write(*[{"oid": 7}] * 10)
    singles = [(each["oid"], "0.1") for each in node.write(*[{}] * 1985)]
    node.write(*[{"oid": 8}] * 10)
    daemon = serve()
    wait_for_fills(daemon, node)
    assert summed_sizes(daemon)[0] == [(7, "1.0"), *singles, (8, "1.0")]

    # At most 10,000 fills are summed, and these leave room for half of order 7's.
    node.write(*[{"oid": 9}] * 7999)
    [last] = node.write({})
    wait_for_fills(daemon, node)
    assert summed_sizes(daemon) == (
        [*singles, (8, "1.0"), (9, "799.9"), (last["oid"], "0.1")],
        True,
    )


@pytest.mark.parametrize("setting", [{}, {"twap_slices_in_fills": False}], ids=["default", "false"])
def test_twap_slices_are_among_the_fills_or_apart(node, serve, setting):
    def ordinary(fills):
        return [each for each in fills if not (setting and each["twapId"])]

    def slices(fills):
        return as_slices(each for each in fills if each["twapId"])

    node.write({"twapId": 5}, {})
    node.write({"twapId": 10})
    daemon = serve(**setting)
    wait_for(lambda: ask(daemon, type="userTwapSliceFills", user=USER).ok)
    with ExitStack() as stack:
        fills, of_twaps, events = (
            subscribed(stack, daemon, type=kind, user=USER)
            for kind in ("userFills", "userTwapSliceFills", "userEvents")
        )
        first = {"isSnapshot": True, "user": USER}
        assert fills.receive()["data"] == first | {"fills": ordinary(node.fills)}
        assert of_twaps.receive()["data"] == first | {"twapSliceFills": slices(node.fills)}
        for block in ([{}, {"twapId": 5}], [{"twapId": 5}], [{}], [{"twapId": 10}, {}]):
            written = node.write(*block)
            if expected := ordinary(written):
                assert fills.receive()["data"]["fills"] == expected
                assert events.receive()["data"] == {"fills": expected}
            if expected := slices(written):
                assert of_twaps.receive() == {
                    "channel": "userTwapSliceFills",
                    "data": {"user": USER, "twapSliceFills": expected},
                }
                if setting:
                    assert events.receive()["data"] == {"twapSliceFills": expected}
        assert events.ask("ping") == {"channel": "pong"}
    wait_for_fills(daemon, node)
    since = {"user": USER, "startTime": node.fills[2]["time"]}
    assert ask(daemon, type="userFills", user=USER).json() == ordinary(node.fills)[::-1]
    assert ask(daemon, type="userTwapSliceFills", user=USER).json() == slices(node.fills)[::-1]
    assert ask(daemon, type="userFillsByTime", **since).json() == ordinary(node.fills[2:])
    assert ask(daemon, type="userTwapSliceFillsByTime", **since).json() == slices(node.fills[2:])
    assert ask(daemon, type="userTwapSliceFills", user=MAKER).json() == []


def test_a_slice_that_upstream_sends_too_comes_once(node, serve, upstream):
    daemon = serve(upstream_url=upstream.url, twap_slices_in_fills=False)
    with ExitStack() as stack:
        socket = subscribed(stack, daemon, **(events := {"type": "userEvents", "user": USER}))
        wait_for(lambda: upstream.has(events))
        data = {"twapSliceFills": as_slices(node.write({"twapId": 5}))}
        assert socket.receive()["data"] == data
        upstream.push(events, "user", data)
        upstream.push(events, "user", history := {"twapHistory": []})
        assert socket.receive()["data"] == history


def test_the_shipped_settings_keep_slices_apart():
    config = tomllib.loads((ROOT / "systemd/config.toml").read_text())
    assert config["twap_slices_in_fills"] is False
    compose = (ROOT / "docker/compose.yml").read_text()
    assert re.findall(r"(?m)^ +HLINGEST_TWAP_SLICES_IN_FILLS: (.*)$", compose) == ['"false"']
