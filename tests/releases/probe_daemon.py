"""Observes what a running daemon sends over HTTP and the WebSocket, and to `status` and `watch`."""

import json
from collections import defaultdict
from contextlib import ExitStack, closing

import requests
import websocket
from prometheus_client.parser import text_string_to_metric_families

from tests.releases import scene
from tests.releases.scene import USER
from tests.releases.shapes import shape_of
from tests.support.process import wait_for
from tests.support.upstream import Upstream

# The first word of a name is the type. Any further words tell variants apart.
_MERGED = {"coin": "BTC", "nSigFigs": 5, "mantissa": 2, "nLevels": 5}
SUBSCRIPTIONS = {
    "l2Book": {"coin": "BTC"},
    "l2Book merged": _MERGED,
    "l2Book fast": {"coin": "BTC", "fast": True},
    "bbo": {"coin": "BTC"},
    "trades": {"coin": "BTC"},
    "l4Book": {"coin": "BTC"},
    "candle": {"coin": "BTC", "interval": "1m"},
    "allMids": {},
    "allMids of a dex": {"dex": "xyz"},
    "orderUpdates": {"user": USER},
    "userFills": {"user": USER},
    "userFills by time": {"user": USER, "aggregateByTime": True},
    "userEvents": {"user": USER},
    "userEvents as user": {"type": "user", "user": USER},
    "userTwapSliceFills": {"user": USER},
    "twapStates": {"user": USER},
    "userTwapHistory": {"user": USER},
    "userFundings": {"user": USER},
    "userNonFundingLedgerUpdates": {"user": USER},
}
REQUESTS = {
    "meta": {},
    "spotMeta": {},
    "perpDexs": {},
    "allPerpMetas": {},
    "metaAndAssetCtxs": {},
    "spotMetaAndAssetCtxs": {},
    "allMids": {},
    "l2Book": {"coin": "BTC"},
    "l2Book merged": _MERGED,
    "openOrders": {"user": USER},
    "frontendOpenOrders": {"user": USER},
    "recentTrades": {"coin": "BTC"},
    "candleSnapshot": {"req": {"coin": "BTC", "interval": "1m", "startTime": scene.START_MS}},
    "userFills": {"user": USER},
    "userFillsByTime": {"user": USER, "startTime": scene.START_MS + 100},
    "userTwapSliceFills": {"user": USER},
    "userTwapSliceFillsByTime": {"user": USER, "startTime": scene.START_MS + 100},
    "orderStatus open": {"user": USER, "oid": scene.OPEN_OID},
    "orderStatus ended": {"user": USER, "oid": scene.CANCELED_OID},
    "orderStatus unknown": {"user": USER, "oid": 1},
    "twapHistory": {"user": USER},
    "userFunding": {"user": USER, "startTime": scene.START_MS + 100},
    "userNonFundingLedgerUpdates": {"user": USER, "startTime": scene.START_MS + 100},
}
PASSED_ON = """
    clearinghouseState spotClearinghouseState exchangeStatus liquidatable activeAssetData
    maxMarketOrderNtls vaultSummaries userVaultEquities leadingVaults extraAgents subAccounts
    userFees userRateLimit spotDeployState perpDeployAuctionStatus delegations delegatorSummary
    maxBuilderFee userToMultiSigSigners userRole perpsAtOpenInterestCap validatorL1Votes
    marginTable webData2 userAbstraction fundingHistory
""".split()  # noqa: SIM905

_TOKEN = "a-token"
_BEARER = {"Authorization": f"Bearer {_TOKEN}"}
_EARLIER, _LATER = scene.HEIGHTS[:4], scene.HEIGHTS[4:]
_MARKER = {"type": "bbo", "coin": "SOL"}


class _Socket:
    def __init__(self, base, headers):
        self._socket = websocket.create_connection(f"ws://{base}/ws", header=headers, timeout=30)

    def send(self, method, **fields):
        self._socket.send(json.dumps({"method": method, **fields}))

    def receive(self):
        return json.loads(self._socket.recv())

    def ask(self, method, **fields):
        self.send(method, **fields)
        return self.receive()

    def drain(self):
        """Return all that the daemon has queued for this socket.

        A daemon sends that before the snapshot of a new subscription, which thus marks the end.
        """
        self.send("subscribe", subscription=_MARKER)
        messages = []
        while not _is_marker(message := self.receive()):
            messages.append(message)
        self.send("unsubscribe", subscription=_MARKER)
        while (message := self.receive())["channel"] != "subscriptionResponse":
            messages.append(message)
        return [
            each
            for each in messages
            if each["channel"] != "subscriptionResponse" and not _is_marker(each)
        ]

    def close(self):
        self._socket.shutdown()


def _is_marker(message):
    return message["channel"] == "bbo" and message["data"]["coin"] == _MARKER["coin"]


def _typed(name, fields):
    return {"type": name.split()[0], **fields}


def _post(base, headers, name, fields):
    url = f"http://{base}/info"
    return requests.post(url, json=_typed(name, fields), headers=headers, timeout=30)


def metrics_in(text):
    """Return each metric's type, and the values of its labels."""
    series = defaultdict(dict)
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            entry = series[sample.name]
            entry["type"] = family.type
            for label, value in sample.labels.items():
                entry[label] = sorted({*entry.get(label, ()), value})
    return dict(series)


def observe_daemon(program, folder):
    """Observe a daemon with tokens, through both ways of sending one."""
    data_dir, tokens = folder / "node", folder / "tokens"
    tokens.write_text(_TOKEN)
    scene.write_garbage(data_dir)
    fills = scene.write_blocks(data_dir, _EARLIER)
    scene.write_twaps(data_dir, _EARLIER)
    if has_funding := program.offers("SubscribeFunding"):
        scene.write_misc_events(data_dir, _EARLIER)
    daemon = program.start_daemon(
        *("--data-dir", data_dir, "--snapshot", scene.OPENING, "--meta", scene.META),
        *("--state-dir", folder / "state"),
        token_file=tokens,
        stale_after_s=1000,
        checkpoint_interval_s=0.05,
    )
    daemon.wait_for_log('"ready"')
    host = daemon.listening["http"]
    ways_in = [(host, _BEARER), (f"{host}/t/{_TOKEN}", {})]

    def metrics():
        return daemon.get("/metrics", _BEARER)[1]

    def answer(name):
        return (found := _post(*ways_in[0], name, REQUESTS[name])).ok and found.json()

    def wait_until_read(height, fills, twap_statuses, payments):
        lines = [f"hlingest_height {height}.0", f'hlingest_events_total{{kind="fills"}} {fills}.0']
        wait_for(lambda: set(lines) <= set(metrics().splitlines()))
        if program.offers("candle_bytes"):  # candles and TWAPs came in the same release
            wait_for(lambda: answer("candleSnapshot"))
            wait_for(lambda: len(answer("twapHistory") or ()) == twap_statuses)
        if has_funding:
            wait_for(lambda: len(answer("userFunding") or ()) == payments)

    wait_until_read(_EARLIER[-1], fills, 3, 1)
    with ExitStack() as stack:
        sockets = [_subscribe_to_all(way_in, stack) for way_in in ways_in]
        snapshots = [_drain_all(each, "snapshot") for each in sockets]
        fills += scene.write_blocks(data_dir, _LATER)
        has_waiting = program.offers("twap_slices_in_fills")  # both came in the same release
        scene.write_twaps(data_dir, _LATER, has_waiting=has_waiting)
        if has_funding:
            scene.write_misc_events(data_dir, _LATER)
        wait_until_read(_LATER[-1], fills, 6 + has_waiting, 2)
        live = [_drain_all(each, "live") for each in sockets]
    by_header, by_path = (
        {"websocket": snapshots[n] | live[n] | _replies(way_in), **_answers(way_in)}
        for n, way_in in enumerate(ways_in)
    )
    assert by_header == by_path
    wait_for(lambda: "hlingest_checkpoints_total 0.0" not in metrics())
    status = program.run("status", "--grpc", daemon.address, "--token-file", tokens, "--json")
    return by_header | {
        "routes": _routes(daemon),
        "metrics": metrics_in(metrics()),
        "json": {"status": shape_of([json.loads(status.stdout)])},
    }


def _subscribe_to_all(way_in, stack):
    """Return a socket for each subscription that the daemon accepts."""
    sockets = {}
    for name, fields in SUBSCRIPTIONS.items():
        socket = stack.enter_context(closing(_Socket(*way_in)))
        if socket.ask("subscribe", subscription=_typed(name, fields))["channel"] != "error":
            sockets[name] = socket
    return sockets


def _drain_all(sockets, phase):
    messages = defaultdict(list)
    for name, socket in sockets.items():
        for message in socket.drain():
            assert message["channel"] != "error", (name, message)
            messages[f"{name}, {phase} on {message['channel']}"].append(message)
    return {name: shape_of(each) for name, each in messages.items()}


def _replies(way_in):
    """Return the shapes of the messages that answer a WebSocket request."""
    trades = {"type": "trades", "coin": "BTC"}
    with closing(_Socket(*way_in)) as socket:
        replies = {
            "ping": socket.ask("ping"),
            "subscribe": socket.ask("subscribe", subscription=trades),
            "unsubscribe": socket.ask("unsubscribe", subscription=trades),
            "unknown method": socket.ask("dance"),
        }
        for name, kind in (("post", "info"), ("refused post", "action")):
            request = {"type": kind, "payload": {"type": "userFills", "user": USER}}
            if (reply := socket.ask("post", id=1, request=request))["channel"] != "error":
                replies[name] = reply
    return {
        f"{name}, reply on {each['channel']}": shape_of([each]) for name, each in replies.items()
    }


def _answers(way_in):
    answers = {name: _post(*way_in, name, fields) for name, fields in REQUESTS.items()}
    answers = {name: each for name, each in answers.items() if each.ok}
    return {
        "info": {name: shape_of([each.json()]) for name, each in answers.items()},
        "info_headers": sorted(
            {name for each in answers.values() for name in each.headers if "Hlingest" in name}
        ),
    }


def _routes(daemon):
    def answers(path, headers=None):
        return daemon.get(path, headers)[0] == 200

    paths = ["/", "/healthz", "/metrics", "/readyz"]  # those under /page/ are internal
    return {
        "without a token": [path for path in paths if answers(path)],
        "with a header": [path for path in paths if answers(path, _BEARER)],
        "under /t/TOKEN": [path for path in paths if answers(f"/t/{_TOKEN}{path}")],
    }


def observe_streaming(program, folder):
    """Observe early books, `watch` and what is passed on, with a daemon on streaming files."""
    data_dir, seen = folder / "node", {}
    scene.write_blocks(data_dir, _EARLIER, "streaming")
    with Upstream() as stand_in:  # for both the node's info server and the public API
        sources = {"info_url": stand_in.url, "upstream_url": stand_in.url}
        are_slices_apart = program.offers("twap_slices_in_fills")
        daemon = program.start_daemon(
            *("--data-dir", data_dir, "--snapshot", scene.OPENING, "--meta", scene.META),
            stale_after_s=1000,
            **{"twap_slices_in_fills": False} if are_slices_apart else {},
            **sources | {"node_requests_per_s": 1000} if program.offers("upstream_url") else {},
        )
        daemon.wait_for_log('"ready"')
        host = daemon.listening["http"]
        with closing(_Socket(host, {})) as events:
            if are_slices_apart:
                events.ask("subscribe", subscription={"type": "userEvents", "user": USER})
            seen["json"] = _watch(program, daemon, data_dir)
            if program.offers("early_websocket"):
                seen["websocket"] = _early_books(host)
            if are_slices_apart:
                seen["websocket"] |= _slices(events)
        if program.offers("upstream_url"):
            answers = {name: _post(host, {}, name, {"user": USER}) for name in PASSED_ON}
            seen["sources"] = {
                name: each.headers["X-Hlingest-Source"] for name, each in answers.items() if each.ok
            }
            seen["websocket"] |= _relayed(host, stand_in)
        daemon.stop()
    return seen


def _watch(program, daemon, data_dir):
    """Write the later blocks while `watch` runs, and return the shapes of its lines."""
    output = data_dir.parent / "watch.jsonl"

    def lines_by_type():
        lines = defaultdict(list)
        for line in map(json.loads, output.read_text().split("\n")[:-1]):
            lines[f"watch {line['type']}"].append(line)
        return lines

    with program.start("watch", "BTC", "--grpc", daemon.address, stdout=output) as process:
        try:
            wait_for(lines_by_type)
            daemon.wait_for_status(lambda status: status.subscribers >= 2)  # books and trades
            scene.write_blocks(data_dir, _LATER, "streaming")
            wait_for(lambda: "watch trade" in lines_by_type())
        finally:
            process.kill()
    return {name: shape_of(each) for name, each in lines_by_type().items()}


def _early_books(host):
    """Return the shapes of books from inside the last block, which no later line has closed."""
    shapes = {}
    for kind in ("l2Book", "bbo"):
        with closing(_Socket(host, {})) as socket:
            socket.ask("subscribe", subscription={"type": kind, "coin": "BTC", "early": True})
            while (message := socket.receive())["data"]["time"] < scene.LAST_MS:
                pass
        shapes[f"{kind} early, live on {message['channel']}"] = shape_of([message])
    return shapes


def _slices(events):
    while "twapSliceFills" not in (message := events.receive())["data"]:
        pass
    return {f"userEvents with slices apart, live on {message['channel']}": shape_of([message])}


def _relayed(host, upstream):
    subscription = {"type": "activeAssetCtx", "coin": "BTC"}
    with closing(_Socket(host, {})) as socket:
        socket.ask("subscribe", subscription=subscription)
        wait_for(lambda: upstream.has(subscription))
        upstream.push(subscription, "activeAssetCtx", {"coin": "BTC", "ctx": {"markPx": "1.0"}})
        message = socket.receive()
    return {f"passed on, live on {message['channel']}": shape_of([message])}
