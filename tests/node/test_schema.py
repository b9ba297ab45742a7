from decimal import Decimal

import pytest

from tests.support.lines import bare, block, compact, new, order, run_engine, status, stop_oids

SHORT = {
    "timestampMs": 1700000000000,
    "user": "alice",
    "status": "open",
    "order": {
        "oid": 1,
        "coin": "BTC",
        "side": "B",
        "limitPx": 50000.5,
        "sz": 2,
        "isTrigger": False,
        "triggerCondition": "",
        "timestamp": 1700000000000,
    },
}


def test_short_form_with_json_numbers(backend):
    stop = SHORT | {
        "order": SHORT["order"] | {"oid": 2, "isTrigger": True, "triggerCondition": "sl"}
    }
    outcome = run_engine(backend, "plain", bare(SHORT, stop))
    placed = outcome.state.table.get("BTC", 1)
    assert (placed.px, placed.sz, placed.tif, placed.user) == (
        50000_50000000,
        2 * 10**8,
        "Gtc",
        "alice",
    )
    assert stop_oids(outcome.state) == {2}
    assert outcome.state.stops.get(2).trigger_px == 50000_50000000


def test_unknown_fields_are_ignored(backend):
    event = status("open", order(1, novelty={"a": [1]})) | {"more": 1}
    assert run_engine(backend, "plain", bare(event)).oids() == [1]


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("1234567.8899999999", "1234567.89"),
        ("123456789012.12345678", "123456789012.12345678"),
        ("1e-8", "0.00000001"),
        ("5", "5.0"),
        ("0.100000000000", "0.1"),
        (0.1 + 0.2, "0.3"),
        (10**15, "1000000000000000.0"),
    ],
)
def test_sizes_stay_exact(backend, written, read):
    assert run_engine(backend, "plain", bare(status("open", order(1, sz=written)))).sizes() == {
        1: read
    }


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"px": "0.0"}, "order.limitPx '0.0': is not positive"),
        ({"px": -1}, "order.limitPx -1: is not positive"),
        ({"px": "NaN"}, "is not a finite number"),
        ({"px": float("inf")}, "is not a finite number"),
        ({"px": "1_0"}, "is not a finite number"),
        ({"px": True}, "is not a number"),
        ({"px": "1e11"}, "is above max_price"),
        ({"px": "0.000000001"}, "more than 8 decimals"),
        ({"sz": "-0.1"}, "order.sz '-0.1': is negative"),
        ({"sz": "9" * 5000}, "longer than 64 characters"),
        ({"side": "X"}, "order.side 'X'"),
        ({"coin": ""}, "order.coin"),
        ({"coin": "B\x1b[2J"}, "has control characters"),
        ({"coin": "B" * 65}, "at most 64 characters"),
        ({"timestamp": "soon"}, "order.timestamp"),
    ],
)
def test_one_bad_event_does_not_cost_its_line(backend, fields, cause):
    events = [status("open", each) for each in (order(1), order(2, **fields), order(3))]
    outcome = run_engine(backend, "by_block", block(1) + block(2, *events))
    assert outcome.oids() == [1, 3]
    [problem] = outcome.problems
    assert problem.cause.startswith("event 1: ") and cause in problem.cause
    assert (problem.file, problem.offset) == ("17", len(block(1)))
    assert len(problem.excerpt) <= 201 and (problem.cause + problem.excerpt).isprintable()


def test_a_bad_diff_names_its_field(backend):
    outcome = run_engine(backend, "by_block", block(1), block(1, new(1, sz="-1")))
    assert outcome.problems[0].cause == "event 0: raw_book_diff.new.sz '-1': is negative"


def test_caps_are_settings(make_backend):
    backend = make_backend(max_price=Decimal(10**7), max_size=Decimal("1500.5"), max_coin_length=4)
    orders = [
        order(1, px="10000000.0", sz="1500.5"),
        order(2, px="10000000.1"),
        order(3, sz="1500.6"),
        order(4, coin="kPEPE"),
    ]
    outcome = run_engine(backend, "plain", bare(*(status("open", each) for each in orders)))
    assert (len(outcome.state.table), outcome.oids(), outcome.counts["bad_event"]) == (1, [1], 3)


@pytest.mark.parametrize("layout", ["plain", "by_block"])
def test_a_coin_outside_the_list_is_filtered_even_if_bad(make_backend, layout):
    orders = [order(1), order(2, coin="ETH"), order(3, coin="ETH", px="-1")]
    events = [status("open", each) for each in orders]
    data = bare(*events) if layout == "plain" else block(1, *events)
    outcome = run_engine(make_backend(allowed_coins=frozenset({"BTC"})), layout, data)
    assert (outcome.state.table.coins(), outcome.counts["filtered"]) == (["BTC"], 2)
    assert not outcome.problems


@pytest.mark.parametrize(
    "line",
    [b"garbage", b"\xff\xfe\xfd", b"[]", b"null", b'{"events":3}', b"[" * 100_000, compact(SHORT)],
)
def test_a_bad_line_is_reported_and_passed_over(backend, line):
    data = block(1, status("open", order(1))) + line + b"\n" + block(2, status("open", order(2)))
    outcome = run_engine(backend, "by_block", data)
    assert outcome.oids() == [1, 2]
    assert [problem.kind for problem in outcome.problems] == ["bad_line"]
