"""The compiled encoders against orjson and protobuf."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hlingest.backend import choose_backend
from hlingest.node.schema import Limits
from hlingest.serve.api import node_json
from hlingest.serve.rpc import wire
from hlingest.v1 import orderbook_pb2 as pb
from tests.support.lines import run_engine
from tests.support.simulated import Node

pytestmark = pytest.mark.usefixtures("native")
LEVEL = st.tuples(st.integers(1, 9 * 10**18), st.integers(0, 10**33), st.integers(0, 2**32 - 1))


@given(st.lists(LEVEL, max_size=4))
def test_levels(levels):
    assert node_json.levels(levels) == node_json.plain_levels(levels)
    assert wire.levels(levels, 11) == wire.plain_levels(levels, 11)
    assert [each.n for each in pb.LevelUpdate.FromString(wire.levels(levels, 11)).bids] == [
        n for *_, n in levels
    ]


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**64 - 1))
def test_integers(sequence, height):
    expected = pb.Bbo(sequence=sequence, height=height).SerializeToString()
    assert (
        wire.integers(3, sequence, height) == wire.plain_integers(3, sequence, height) == expected
    )


def test_events_and_orders(tmp_path):
    node = Node(tmp_path)
    blocks, coins = node.make(100), {"BTC", "ETH"}

    def spelled(engine):
        streams = node.stream_bytes(blocks)
        backend = choose_backend(engine, Limits())
        outcome = run_engine(backend, "by_block", *streams, node.opening.read_bytes())
        frozen, children = outcome.state.table.freeze("BTC"), outcome.state.stops.families.freeze()
        batches = [batch for each in outcome.updates for batch in (each.statuses, each.diffs)]
        events = [node_json.events(batch, coins) for batch in batches]
        return events, node_json.orders(frozen, 0, len(frozen), children)

    events, orders = spelled("native")
    assert (events, orders) == spelled("python")
    written = [diff for diff in map(json.loads, blocks[-1].diffs) if diff["coin"] == "BTC"]
    assert json.loads(b"[%b]" % events[-1]["BTC"]) == written
