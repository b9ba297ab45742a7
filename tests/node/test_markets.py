import asyncio
import json

import pytest

from hlingest.errors import InputError, UsageError
from hlingest.node.info import InfoClient
from hlingest.node.markets import read_markets
from hlingest.sim import SimNode
from hlingest.sim.info_server import InfoServer


def test_real_market_ids(capture):
    markets = read_markets(capture.meta)
    expected = {
        "BTC": 0,
        "MATIC": 3,  # delisted, and still counted
        "PURR/USDC": 10_000,
        "@107": 10_107,
        "xyz:XYZ100": 110_000,
        "km:US500": 150_000,  # its dex is missing from the older perpDexs
        "#1890": 100_001_890,
    }
    assert {coin: markets.id_of(coin) for coin in expected} == expected
    assert [markets.coin_of(each) for each in expected.values()] == list(expected)
    assert markets.id_of("btc") is None


def test_a_spot_id_is_the_index_not_the_position(tmp_path):
    (tmp_path / "spotMeta.json").write_text(json.dumps({"universe": [{"name": "@9", "index": 9}]}))
    assert read_markets(tmp_path).ids == {"@9": 10_009}


def test_the_info_server_gives_the_same_ids_as_its_files(tmp_path):
    node = SimNode()
    node.write_meta(tmp_path)
    with InfoServer(node) as server:
        markets = asyncio.run(InfoClient(server.url).markets())
    assert markets.ids == read_markets(tmp_path).ids
    assert markets.id_of("xyz:TSLA") == 110_000


def test_bad_folders_are_named(tmp_path):
    with pytest.raises(UsageError, match=r"none of meta\.json"):
        read_markets(tmp_path)
    (tmp_path / "meta.json").write_text('{"universe": [{}]}')
    with pytest.raises(InputError, match=r"meta\.json: universe\.0\.name"):
        read_markets(tmp_path)
