"""Encodes order changes and levels as protobuf bytes. They are most of what the daemon sends."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from hlingest.book.overlay import EarlyChange
from hlingest.book.table import Change, ChangeKind, Level
from hlingest.native import compiled
from hlingest.node.events import Order
from hlingest.node.numbers import format_number
from hlingest.serve.rpc.messages import Fields, order_fields, short_order_fields, side
from hlingest.v1 import orderbook_pb2 as pb

_ITEMS_TAG = b"\x22"  # the tag of a response's field 4, which is length-delimited
_LENGTH_DELIMITED = 2  # protobuf's wire type
_FIELDS = {each.name: each.number for each in pb.BookUpdate.DESCRIPTOR.fields}


def encode_changes(
    items: Sequence[Change] | Sequence[Order],
    part: range,
    causes: dict[int, str],
    field: str = "changes",
) -> bytes:
    """Encodes the items whose indexes are in `part` as a `BookUpdate` with only `field` set.

    An item that is an order is encoded as the change that places it. `causes` gives, by oid, the
    status that ended an order.
    """
    if compiled and isinstance(items, compiled.Orders):
        return compiled.wire_changes(
            items,
            part.start,
            part.stop,
            causes,
            lambda item: _encode([item], causes, field),
            _FIELDS[field],
        )
    return _encode(items[part.start : part.stop], causes, field)


def encode_early_changes(changes: list[EarlyChange]) -> bytes:
    """Encodes an incomplete block's changes as a `BookUpdate` with only `changes` set."""
    fields: list[Fields] = []
    for kind, diff, sz in changes:
        order = {
            "oid": diff.oid,
            "side": side(bool(diff.is_bid)),
            "px": format_number(diff.px),
            "sz": format_number(sz),
        }
        user = diff.user if kind == ChangeKind.PLACE else ""
        fields.append(
            {"kind": kind, "order": order | {"user": user}, "before_oid": diff.before_oid}
        )
    return pb.BookUpdate(changes=fields).SerializeToString()


@lru_cache(maxsize=1 << 14)
def naming(coin: str, market_id: int | None) -> bytes:
    """Encodes the `coin` and `market_id` fields that every message about a book begins with."""
    return pb.Bbo(coin=coin, market_id=market_id).SerializeToString()


def plain_levels(levels: list[Level], field: int) -> bytes:
    """Encodes price levels as a repeated `Level` field with the given number, in pure Python."""
    messages = (
        pb.Level(px=format_number(px), sz=format_number(sz), n=n).SerializeToString()
        for px, sz, n in levels
    )
    return b"".join(
        _varint(field << 3 | _LENGTH_DELIMITED) + _varint(len(each)) + each for each in messages
    )


def plain_integers(first_field: int, *values: int) -> bytes:
    """Encodes integers as protobuf fields numbered from `first_field` up, leaving out zeros."""
    numbered = enumerate(values, first_field)
    return b"".join(_varint(field << 3) + _varint(value) for field, value in numbered if value)


levels = compiled.wire_levels if compiled else plain_levels
integers = compiled.wire_integers if compiled else plain_integers


def as_item(message: bytes) -> bytes:
    """Wraps an encoded message as a streaming response that has it as its only item (field 4)."""
    return _ITEMS_TAG + _varint(len(message)) + message


def _varint(value: int) -> bytes:
    encoded = b""
    while value > 0x7F:
        encoded += b"%c" % (value & 0x7F | 0x80)
        value >>= 7
    return encoded + b"%c" % value


def _encode(items: Iterable[Change | Order], causes: dict[int, str], field: str) -> bytes:
    """Encodes changes or orders as a `BookUpdate` in pure Python, leaving out any of size zero."""
    changes = (
        Change(ChangeKind.PLACE, each) if isinstance(each, Order) else each for each in items
    )
    fields: Fields = {field: [_fields(change, causes) for change in changes if change.order.sz]}
    return pb.BookUpdate(**fields).SerializeToString()


def _fields(change: Change, causes: dict[int, str]) -> Fields:
    """Returns the fields of the `OrderChange` message for a change."""
    kind, order, before_oid = change
    if kind == ChangeKind.PLACE:
        return {"kind": kind, "order": order_fields(order), "before_oid": before_oid}
    cause = causes.get(order.oid) if kind == ChangeKind.REMOVE else None
    return {"kind": kind, "order": short_order_fields(order), "cause": cause}
