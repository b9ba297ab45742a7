"""The official SDK, unchanged but for its URL, on the capture and the simulator."""

import inspect
from collections import defaultdict

from hyperliquid.info import Info
from hyperliquid.utils.types import Cloid

from tests.serve.test_public_api import url_of
from tests.support.process import wait_for


def test_every_call_and_subscription_of_the_sdk(scene, upstream):
    daemon, play, user, fills, trades, _, _ = scene(upstream_url=upstream.url)
    info, received = Info(url_of(daemon)), defaultdict(list)
    of_coin, of_user = {"coin": "BTC"}, {"user": user}
    own = {"allMids": {}, **dict.fromkeys(("l2Book", "trades", "bbo"), of_coin)}
    own |= dict.fromkeys(("userEvents", "userFills", "orderUpdates"), of_user)
    relayed = dict.fromkeys(("userFundings", "userNonFundingLedgerUpdates", "webData2"), of_user)
    relayed |= {"activeAssetCtx": of_coin, "activeAssetData": of_coin | of_user}
    relayed["candle"] = of_coin | {"interval": "1d"}  # the files have only a part of that day
    try:
        for kind, fields in (own | relayed).items():
            info.subscribe(
                {"type": kind, **fields}, lambda each, k=kind: received[k].append(each["data"])
            )
        wait_for(lambda: len(upstream.subscriptions) == len(relayed) + 1)
        for kind, fields in relayed.items():
            upstream.push({"type": kind, **fields}, kind, fields | {"s": "BTC", "i": "1d"})
        for data in ({"fills": fills[:1]}, {"funding": 1}):
            upstream.push({"type": "userEvents", "user": user}, "user", data)
        play()
        wait_for(lambda: received.keys() == {*own, *relayed})
        wait_for(
            lambda: [f for each in received["userEvents"] for f in each.get("fills", ())] == fills
        )
        assert {"funding": 1} in received["userEvents"]
    finally:
        info.disconnect_websocket()

    since_ms = fills[0]["time"]
    values = dict.fromkeys(("address", "user", "multi_sig_user"), user) | {
        "name": "BTC",
        "interval": "1m",
    }
    values |= dict.fromkeys(("startTime", "start_time", "endTime"), since_ms)
    values |= {"oid": received["orderUpdates"][0][0]["order"]["oid"], "cloid": Cloid.from_int(1)}
    calls = {
        name: call
        for name, call in inspect.getmembers(info, inspect.ismethod)
        if "self.post(" in inspect.getsource(call)
    }
    answers = {}
    for name, call in calls.items():
        needed = [
            each
            for each in inspect.signature(call).parameters.values()
            if each.default is each.empty
        ]
        answers[name] = call(*(values[each.name] for each in needed))
    assert len(answers) >= 36 and answers["user_fills_by_time"] == fills
    assert answers["query_order_by_oid"]["order"]["order"]["oid"] == values["oid"]
    assert answers["portfolio"] == {"upstream": {"type": "portfolio", "user": user}}
    assert answers["l2_snapshot"]["levels"] and trades
