"""The compiled reading and applying of a daemon's responses, against protobuf's and Python's."""

import random

import pytest

from hlingest.publish.updates import read_response
from tests.native.fuzz_updates import check, draw_responses, mirrors


@pytest.mark.parametrize("seed", range(30))
def test_both_engines_read_and_apply_responses_alike(seed):
    check(seed)


def test_a_snapshot_has_the_orders_as_they_were_placed():
    responses, expected = draw_responses(random.Random(1))
    for mirror in mirrors():
        for response in responses:
            for update in read_response(response)[1]:
                mirror.apply(update.coin, update.changes)
        assert {coin: b"".join(mirror.encode_orders(coin, 7)) for coin in expected} == expected
