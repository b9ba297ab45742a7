import json

import pytest

from hlingest.errors import InputError
from hlingest.store.dump import dump
from hlingest.tail.compression import zstd
from tests.support.lines import (
    USER,
    block,
    compact,
    listing,
    load,
    new,
    order,
    remove,
    run_engine,
    snapshot,
    stop,
    stop_oids,
    update,
)

BID, ASK, STOP = order(1), order(2, "A", "101.0"), stop(3)


def dumped(state):
    return b"".join(dump(state.height, state.freeze()))


@pytest.mark.parametrize("piece", [1, 7, 1 << 20])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("with_height", [True, False])
@pytest.mark.parametrize("with_users", [True, False])
@pytest.mark.parametrize("as_object", [True, False])
def test_every_form(backend, piece, indent, with_height, with_users, as_object):
    bid, ask, trigger = ([USER, each] if with_users else each for each in (BID, ASK, STOP))
    as_dict = {"book_orders": [[bid], [ask]], "untriggered_orders": [trigger]}
    markets = [["ETH", [[], []]], ["BTC", as_dict if as_object else [[bid], [ask, trigger]]]]
    content = [7, markets] if with_height else markets
    data = json.dumps(content, indent=indent).encode() if indent else compact(content)
    state = load(backend, data, piece)
    assert listing(state) == {"BTC": [("B", "100.0", 1, "1.0"), ("A", "101.0", 2, "1.0")]}
    assert (stop_oids(state), state.height) == ({3}, 7 if with_height else None)
    assert state.table.get("BTC", 1).user == (USER if with_users else "")


def test_a_dump_of_the_real_snapshot_is_that_snapshot(backend, capture):
    data = zstd.decompress(capture.snapshot.read_bytes())
    height, [[coin, sides]] = json.loads(data)
    market = {"book_orders": sides, "untriggered_orders": [], "stops_unknown": True}
    assert json.loads(dumped(load(backend, data))) == [height, [[coin, market]]]


def test_no_prefix_of_a_snapshot_loads(backend):
    data = snapshot(7, BID, STOP)
    for length in range(len(data)):
        with pytest.raises(InputError, match=r"snapshot\.json, byte \d+"):
            load(backend, data[:length])


def test_a_bad_entry_damages_only_its_coin(backend):
    state = load(backend, snapshot(7, BID, order(5, px="-1"), order(6, coin="ETH")))
    assert [state.qualities.of(coin).label for coin in ("BTC", "ETH")] == ["damaged", "exact"]
    assert len(state.table) == 2


def test_a_dump_does_not_launder_a_partial_book(backend):
    partial = run_engine(backend, "by_block", block(5), block(5, new(1)))
    after = run_engine(backend, "by_block", block(6), block(6), dumped(partial.state))
    assert (after.oids(), after.quality(), after.quality("ETH")) == ([1], "partial", "partial")


def test_a_dump_hides_an_emptied_order_yet_expects_its_remove(backend):
    first = run_engine(
        backend, "by_block", block(8), block(8, update(1, "1.0", "0.0")), snapshot(7, BID)
    )
    assert json.loads(dumped(first.state))[1][0][1]["book_orders"] == [[], []]
    second = run_engine(backend, "by_block", block(9), block(9, remove(1)), dumped(first.state))
    assert second.quality() == "exact"


def test_size_limit(make_backend):
    with pytest.raises(InputError, match="max_snapshot_bytes"):
        load(make_backend(max_snapshot_bytes=100), snapshot(7, BID))


def test_a_dump_of_some_coins_is_not_taken_for_all(make_backend):
    some = make_backend(allowed_coins=frozenset({"BTC"}))
    data = b"".join(dump(7, load(some, snapshot(7, BID)).freeze(), only_coins=["BTC"]))
    assert load(some, data).qualities.worst().label == "exact"
    assert load(make_backend(), data).qualities.of("ETH").label == "partial"


def test_a_market_of_another_form_is_not_taken_for_empty(backend):
    with pytest.raises(InputError, match="no book_orders"):
        load(backend, compact([7, [["BTC", {"bids": [BID], "asks": []}]]]))
