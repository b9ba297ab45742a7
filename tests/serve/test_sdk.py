"""The official SDK, unchanged but for its URL, on the capture and the simulator."""

import inspect
import re
from collections import defaultdict

from hyperliquid.info import Info
from hyperliquid.utils.types import Cloid

from tests.releases.scene import META, ROOT
from tests.serve.test_funding_api import FUNDING, LEDGER, whole
from tests.serve.test_public_api import url_of
from tests.support import accounts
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


def test_the_sdk_reads_funding_and_the_ledger_from_the_files(
    tmp_path, start_daemon, monkeypatch, capsys
):
    node, user, received = accounts.AccountsNode(tmp_path), accounts.USER, defaultdict(list)
    node.write_two_hours()
    daemon = start_daemon(*node.flags, "--meta", META, stale_after_s=100)
    whole(daemon, FUNDING, 0.1)
    info = Info(url_of(daemon))
    try:
        for kind in ("userEvents", "userFundings", LEDGER):
            info.subscribe(
                {"type": kind, "user": user}, lambda each, k=kind: received[k].append(each["data"])
            )
        wait_for(lambda: received.keys() == {"userFundings", LEDGER})
        node.write(3, accounts.funding(accounts.payment()), accounts.update("deposit", usdc="1.0"))
        wait_for(lambda: sum(map(len, received.values())) == 5)
    finally:
        info.disconnect_websocket()

    paid, updates = (
        accounts.funding_rows(node.events, user),
        accounts.ledger_rows(node.events, user),
    )
    fundings = accounts.as_fundings(paid)
    assert received["userEvents"] == [{"funding": fundings[-1]}]
    assert [each["fundings"] for each in received["userFundings"]] == [fundings[:-1], fundings[-1:]]
    lists = [each["nonFundingLedgerUpdates"] for each in received[LEDGER]]
    assert lists == [updates[:-1], updates[-1:]]
    start_ms, end_ms = accounts.ms(0.1), accounts.ms(1)
    assert info.user_funding_history(user, start_ms) == paid
    assert info.user_funding_history(user, start_ms, end_ms) == paid[:2]
    assert info.user_non_funding_ledger_updates(user, start_ms) == updates
    assert info.user_non_funding_ledger_updates(user, start_ms, end_ms) == updates[:1]

    [example] = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/funding.md").read_text())
    monkeypatch.setattr("sys.argv", ["example", user])
    assert "http://127.0.0.1:8052" in example
    exec(example.replace("http://127.0.0.1:8052", url_of(daemon)), {})
    printed = capsys.readouterr().out.splitlines()
    assert printed[0] == f"{end_ms} BTC -1.25" and len(printed) == len(paid + updates)
