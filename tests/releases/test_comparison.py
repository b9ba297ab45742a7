"""The comparison with a release notices each kind of break."""

import pytest

from tests.releases.interface import broken_parameters
from tests.releases.record import PROBES
from tests.releases.records import breaks, record_of
from tests.releases.shapes import is_type_kept, losses, shape_of


def test_it_finds_the_key_that_the_second_release_dropped_and_no_other_break():
    """7845479 kept `isSnapshot` in the snapshot of `userFills`, but not in its live messages."""
    found = [
        loss
        for probe in ("interface", *PROBES)
        for loss in breaks("b5fae0e", probe, record_of("7845479", probe))
    ]
    assert found == [
        "websocket userFills by time, live on userFills $.data isSnapshot is gone",
        "websocket userFills, live on userFills $.data isSnapshot is gone",
    ]


def test_losses_count_and_additions_do_not():
    released = {"a": {"keys": ["x", "y"], "type": "int"}, "b": []}
    assert not losses(released, {"a": {"keys": {"x", "y", "z"}, "type": "int"}, "b": [], "c": 1})
    assert losses(released, {"a": {"keys": {"x"}, "type": "str"}}) == [
        "a keys y is gone",
        "a type was int, and is str",
        "b is gone",
    ]


@pytest.mark.parametrize(
    ("released", "now", "lost"),
    [
        ([{"a": 1}], [{"a": 2, "b": 3}], []),
        ([{"a": 1}, {}], [{"a": 1}], []),
        ([{"a": 1}, {"a": None}], [{"a": 1}], []),
        ([{"a": 1}], [{"a": 1}, {}], ["$ a was int, and is optional int"]),
        ([{"a": 1, "b": 1}, {"b": 1}], [{"b": 1}], ["$ a is gone"]),
        ([{"a": 1}], [{"a": 1}, {"a": None}], ["$ a was int, and is int|null"]),
        ([{"a": 1}], [{"a": True}], ["$ a was int, and is bool"]),
        ([{"a": [{"b": "1"}]}], [{"a": [{"b": 1.0}]}], ["$.a[] b was str, and is float"]),
        ([["1", "2", 3]], [["1", 3]], ["$ [1] was str, and is int", "$ [2] is gone"]),
    ],
)
def test_a_changed_message_is_caught(released, now, lost):
    assert losses(shape_of(released), shape_of(now), is_type_kept) == lost


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ("a, b=1, c=2, d=3, **more", []),
        ("a, b=1", ["c"]),
        ("a, b=5, *, c=2", ["b"]),
        ("a, *, b=1, c=2", ["b"]),
        ("a, c=2, b=1", ["b"]),
        ("a, b=1, *, c=2, d", ["d"]),
    ],
)
def test_a_changed_signature_is_caught(now, broken):
    assert broken_parameters("a, b=1, *, c=2", now) == broken
