"""One client's bad subscription upstream is that client's trouble alone."""

import json
from contextlib import ExitStack, closing

import pytest

from tests.serve.test_public_api import Socket
from tests.support.process import wait_for
from tests.support.upstream import CLOSE


def context_of(coin):
    return {"type": "activeAssetCtx", "coin": coin}


@pytest.fixture
def subscribe(serve, upstream):
    """Returns a new client that has one subscription."""
    daemon = serve(upstream_url=upstream.url)

    def subscribe(subscription):
        socket = stack.enter_context(closing(Socket(daemon)))
        assert socket.ask("subscribe", **subscription)["channel"] == "subscriptionResponse"
        return socket

    with ExitStack() as stack:
        yield subscribe


def assert_served_next(upstream, socket, subscription):
    """Fails if any message, such as an error, comes before one that is pushed now."""
    wait_for(lambda: upstream.has(subscription))
    data = {name: value for name, value in subscription.items() if name != "type"}
    upstream.push(subscription, subscription["type"], data)
    assert socket.receive() == {"channel": subscription["type"], "data": data}


def error_at(socket):
    message = socket.receive()
    assert message["channel"] == "error"
    return message["data"]


def test_a_mistyped_coin_cuts_off_no_other_client(upstream, subscribe):
    upstream.refusals["BTCC"] = CLOSE
    good = subscribe(btc := context_of("BTC"))
    assert_served_next(upstream, good, btc)
    for typo in (context_of("BTCC"), {"type": "candle", "coin": "BTCC", "interval": "1d"}):
        first = error_at(subscribe(typo))
        assert "closes the connection" in first and "BTCC" in first
        assert error_at(subscribe(typo)) == first
        assert_served_next(upstream, good, btc)
    assert upstream.subscriptions == [btc]


def test_a_coin_that_only_upstream_knows_is_served_after_its_trial(upstream, subscribe):
    socket = subscribe(new := context_of("NEW"))
    wait_for(lambda: upstream.subscriptions == [new, new] and len(upstream.sockets) == 1)
    assert_served_next(upstream, socket, new)


def test_one_lost_connection_does_not_fail_a_trial(upstream, subscribe):
    class OnceOnly(dict):
        def get(self, coin):
            return self.pop(coin, None)

    upstream.refusals = OnceOnly(NEW=CLOSE)
    socket = subscribe(new := context_of("NEW"))
    wait_for(lambda: upstream.subscriptions == [new, new] and len(upstream.sockets) == 1)
    assert not upstream.refusals
    assert_served_next(upstream, socket, new)


def test_a_close_that_was_not_foreseen_breaks_the_connection_once(upstream, subscribe):
    upstream.refusals["ETH"] = CLOSE
    good = subscribe(btc := context_of("BTC"))
    assert_served_next(upstream, good, btc)
    bad = subscribe(eth := context_of("ETH"))
    assert "upstream is lost" in error_at(good)
    wait_for(lambda: "closes the connection" in error_at(bad))
    wait_for(lambda: upstream.subscriptions.count(btc) >= 2)
    assert_served_next(upstream, good, btc)
    assert bad.ask("unsubscribe", **eth)["channel"] == "subscriptionResponse"
    assert "closes the connection" in error_at(subscribe(eth))
    assert_served_next(upstream, good, btc)


@pytest.mark.parametrize("acknowledges", [False, True])
def test_refusals_that_name_nothing_reach_their_own_clients(upstream, subscribe, acknowledges):
    upstream.refusals = {"ETH": "Not now", "SOL": "Too many", "NOPE": "No such thing"}
    upstream.acknowledges_refused = acknowledges
    assert_served_next(upstream, subscribe(first := {"type": "assetCtxs"}), first)
    with upstream.halted():
        coins = ["ETH", "BTC", "SOL", "NOPE", "@107"]
        sockets = {coin: subscribe(context_of(coin)) for coin in coins}
    for coin, refusal in upstream.refusals.items():
        assert error_at(sockets[coin]) == f"upstream: {refusal}"
    for coin in ("BTC", "@107"):
        assert_served_next(upstream, sockets[coin], context_of(coin))
    for socket in sockets.values():
        assert socket.ask("ping") == {"channel": "pong"}


def test_refusals_for_a_client_that_has_left_reach_no_other(upstream, subscribe):
    upstream.refusals["ETH"] = "Not now"
    earlier = subscribe(btc := context_of("BTC"))
    assert_served_next(upstream, earlier, btc)
    with upstream.halted():
        subscribe(eth := context_of("ETH")).ask("unsubscribe", **eth)
        later = subscribe(sol := context_of("SOL"))
    assert_served_next(upstream, later, sol)
    assert_served_next(upstream, earlier, btc)


def test_a_refusal_is_not_taken_for_that_of_a_shorter_subscription(upstream, subscribe):
    plain, of_no_dex = {"type": "assetCtxs"}, {"type": "assetCtxs", "dex": "nope"}
    upstream.refusals["nope"] = refusal = f"Invalid subscription {json.dumps(of_no_dex)}"
    good = subscribe(plain)
    assert_served_next(upstream, good, plain)
    bad = subscribe(of_no_dex)
    assert error_at(bad) == f"upstream: {refusal}"
    assert_served_next(upstream, good, plain)


def test_a_late_error_reaches_the_subscription_that_it_repeats(upstream, subscribe):
    plain, of_dex = {"type": "assetCtxs"}, {"type": "assetCtxs", "dex": "xyz"}
    good, bad = subscribe(plain), subscribe(of_dex)
    assert_served_next(upstream, bad, of_dex)
    upstream.push(of_dex, "error", error := f"Dropped {json.dumps(of_dex)}")
    assert error_at(bad) == f"upstream: {error}"
    assert_served_next(upstream, good, plain)
