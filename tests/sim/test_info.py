import json
from dataclasses import replace

import pytest

from hlingest.sim import PROFILES, SimNode


def test_meta_files_list_every_market_but_outcomes(tmp_path):
    node = SimNode(profile=replace(PROFILES["small"], books=40))
    node.write_meta(tmp_path)
    files = {path.stem: json.loads(path.read_bytes()) for path in tmp_path.iterdir()}
    assert files["allPerpMetas"] == [files["meta"], node.info({"type": "meta", "dex": "xyz"})]
    assert [dex and dex["name"] for dex in files["perpDexs"]] == [None, "xyz"]
    metas = [*files["allPerpMetas"], files["spotMeta"]]
    names = [market["name"] for meta in metas for market in meta["universe"]]
    assert sorted(names) == sorted(coin for coin in node.listing() if not coin.startswith("#"))
    assert [pair["index"] for pair in files["spotMeta"]["universe"][:2]] == [0, 107]


def test_accounts_agree_with_fills():
    node = SimNode()
    fills = [json.loads(fill) for _ in range(100) for fill in node.next_block().fills]
    last = {fill["coin"]: (user, fill) for user, fill in fills if fill["tid"]}

    def after(fill):
        sign = 1 if fill["side"] == "B" else -1
        return pytest.approx(float(fill["startPosition"]) + sign * float(fill["sz"]))

    user, fill = last["BTC"]
    state = node.info({"type": "clearinghouseState", "user": user})
    assert float(state["assetPositions"][0]["position"]["szi"]) == after(fill)
    user, fill = last["@107"]
    state = node.info({"type": "spotClearinghouseState", "user": user})
    assert {row["coin"]: float(row["total"]) for row in state["balances"]}["HYPE"] == after(fill)


@pytest.mark.parametrize("asked", [{"type": "allMids"}, {"type": "meta", "dex": "abc"}])
def test_unknown_requests_raise(asked):
    with pytest.raises(KeyError):
        SimNode().info(asked)
