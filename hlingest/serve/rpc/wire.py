"""Encodes order changes, which are most of what the daemon sends."""

from collections.abc import Iterable, Sequence

from hlingest.book.table import Change, ChangeKind
from hlingest.native import compiled
from hlingest.node.events import Order
from hlingest.serve.rpc.messages import Fields, order_fields, short_order_fields
from hlingest.v1 import orderbook_pb2 as pb

_ITEMS_TAG = b"\x22"  # field 4 of a response, sized


def encode_changes(
    items: Sequence[Change] | Sequence[Order], part: range, causes: dict[int, str]
) -> bytes:
    """A `BookUpdate` with only these changes. An order stands for its place."""
    if compiled and isinstance(items, compiled.Orders):
        return compiled.wire_changes(
            items, part.start, part.stop, causes, lambda item: _encode([item], causes)
        )
    return _encode(items[part.start : part.stop], causes)


def as_item(message: bytes) -> bytes:
    """A response with only this message among its items."""
    size, varint = len(message), b""
    while size > 0x7F:
        varint += b"%c" % (size & 0x7F | 0x80)
        size >>= 7
    return b"%b%b%c%b" % (_ITEMS_TAG, varint, size, message)


def _encode(items: Iterable[Change | Order], causes: dict[int, str]) -> bytes:
    changes = (
        Change(ChangeKind.PLACE, each) if isinstance(each, Order) else each for each in items
    )
    fields = [_fields(change, causes) for change in changes if change.order.sz]
    return pb.BookUpdate(changes=fields).SerializeToString()


def _fields(change: Change, causes: dict[int, str]) -> Fields:
    kind, order, before_oid = change
    if kind == ChangeKind.PLACE:
        return {"kind": kind, "order": order_fields(order), "before_oid": before_oid}
    cause = causes.get(order.oid) if kind == ChangeKind.REMOVE else None
    return {"kind": kind, "order": short_order_fields(order), "cause": cause}
