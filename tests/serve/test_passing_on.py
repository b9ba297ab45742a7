"""What hlingest does not know: from the node's info server, or from upstream."""

import json
import signal
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import requests

from tests.serve.test_public_api import Socket, url_of
from tests.support import lines
from tests.support.process import wait_for


def ask(daemon, base="", headers=None, **request):
    return requests.post(f"{url_of(daemon)}{base}/info", json=request, headers=headers)


def source_of(response):
    return response.status_code, response.headers["X-Hlingest-Source"]


def ask_at_once(daemon, count, **request):
    """The status and source of each answer to so many requests, which the daemon gets together."""
    with ExitStack() as stack:
        address = daemon.listening["http"]
        connections = [
            stack.enter_context(closing(HTTPConnection(address, timeout=30))) for _ in range(count)
        ]
        # Limits and sharing go by the second, and a busy machine takes longer to send them all.
        daemon.process.send_signal(signal.SIGSTOP)
        for connection in connections:
            connection.request("POST", "/info", json.dumps(request).encode())
        daemon.process.send_signal(signal.SIGCONT)
        responses = [stack.enter_context(each.getresponse()) for each in connections]
        return [(each.status, each.headers["X-Hlingest-Source"]) for each in responses]


def test_the_nearest_source_answers_and_no_token_travels(tmp_path, node, serve, upstream):
    (tmp_path / "tokens").write_text("s3cret")
    with node.info_server() as server:
        daemon = serve(
            "--info-url", server.url, upstream_url=upstream.url, token_file=tmp_path / "tokens"
        )
        way_in = ("/t/s3cret", {"Authorization": "Bearer s3cret", "Cookie": "a=s3cret"})
        sources = {
            "hlingest": {"type": "l2Book", "coin": "BTC"},
            "node": {"type": "clearinghouseState", "user": lines.USER},
            "upstream": {"type": "fundingHistory", "coin": "BTC", "startTime": 0},
        }
        for source, request in sources.items():
            assert source_of(ask(daemon, *way_in, **request)) == (200, source)
        too_old = {"type": "userFillsByTime", "user": lines.USER, "startTime": 0}
        for request in (too_old, {"type": "metaAndAssetCtxs"}, {"type": "userFees"}):
            assert ask(daemon, *way_in, **request).json() == {"upstream": request}
        twice = b'{"type":"exchangeStatus","type":"fileSnapshot","outPath":"%b/x"}' % bytes(
            tmp_path
        )
        assert requests.post(f"{url_of(daemon)}/t/s3cret/info", twice).status_code == 422
        assert not server.snapshot_requests and len(upstream.requests) == 4
        with closing(Socket(daemon, header=way_in[1])) as socket:
            socket.ask("subscribe", type="activeAssetCtx", coin="BTC")
            wait_for(lambda: upstream.subscriptions)
    assert "s3cret" not in str(upstream.requests)


def test_both_have_a_limit_and_market_requests_are_shared(node, serve, upstream):
    with node.info_server() as server:
        limits = {"upstream_weight_per_minute": 100, "node_requests_per_s": 2}
        daemon = serve("--info-url", server.url, upstream_url=upstream.url, **limits)
        assert ask_at_once(daemon, 12, type="predictedFundings") == [(200, "upstream")] * 12
        assert len(upstream.requests) == 1
        statuses = [ask(daemon, type="portfolio", user=f"u{n}").status_code for n in range(6)]
        assert statuses == [200] * 4 + [429] * 2
        burst = ask_at_once(daemon, 12, type="exchangeStatus")
        assert set(burst) == {(200, "node"), (429, "hlingest")}


def test_without_upstream_our_own_contexts_have_nulls(node, serve):
    daemon = serve(upstream_url="http://127.0.0.1:1")
    response = ask(daemon, type="spotMetaAndAssetCtxs")
    assert source_of(response) == (200, "hlingest") and response.headers["X-Hlingest-Partial"]
    context = response.json()[1][107]
    assert (context["coin"], context["markPx"]) == ("@107", None)
    assert context["midPx"] == ask(daemon, type="allMids").json()["@107"]
    assert source_of(ask(daemon, type="portfolio")) == (502, "hlingest")


def test_upstream_channels_are_shared_kept_apart_and_renewed(serve, upstream):
    daemon = serve(upstream_url=upstream.url)
    btc, eth = ({"type": "activeAssetCtx", "coin": coin} for coin in ("BTC", "ETH"))
    fundings = {"type": "userFundings", "user": lines.USER}
    notes = [{"type": "notification", "user": user} for user in ("alice", "bob")]
    with closing(Socket(daemon)) as first, closing(Socket(daemon)) as late:
        for socket, each in (
            (first, btc),
            (first, fundings),
            (first, notes[0]),
            (late, eth),
            (late, notes[1]),
        ):
            assert socket.ask("subscribe", **each)["channel"] == "subscriptionResponse"
        wait_for(lambda: len(upstream.subscriptions) == 5)
        pushes = [
            (first, btc, {"coin": "BTC", "ctx": 1}),
            (late, eth, {"coin": "ETH", "ctx": 2}),
            (first, notes[0], {"notification": "for alice"}),
            (late, notes[1], {"notification": "for bob"}),
            (first, fundings, {"isSnapshot": True, "user": lines.USER, "fundings": [1]}),
            (first, fundings, {"user": lines.USER, "fundings": [2]}),
        ]
        for socket, each, data in pushes:
            upstream.push(each, each["type"], data)
            assert socket.receive() == {"channel": each["type"], "data": data}
        late.ask("subscribe", **fundings)
        assert [late.receive()["data"]["fundings"] for _ in range(2)] == [[1], [2]]
        late.ask("subscribe", **btc)
        assert late.receive()["data"]["ctx"] == 1 and len(upstream.subscriptions) == 5
        late.ask("unsubscribe", **eth)
        wait_for(lambda: not upstream.has(eth))

        upstream.hang_up()
        assert all("upstream is lost" in first.receive()["data"] for _ in range(3))
        wait_for(lambda: len(upstream.subscriptions) == 9)
        upstream.push(btc, "activeAssetCtx", {"coin": "BTC", "ctx": 3})
        assert first.receive()["data"]["ctx"] == 3
        answers = [first.ask("subscribe", type="webData2", user=f"u{n}") for n in range(5)]
        assert "at most 7 users" in answers.pop()["data"] and "error" not in str(answers)
    wait_for(lambda: not upstream.sockets)
