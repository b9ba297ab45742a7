"""The gRPC channels about books.

A piece is a whole response that holds one item. Joined end to end, protobuf reads several as one.
"""

from collections.abc import AsyncIterator, Container, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from hlingest.book.table import Change, ChangeKind
from hlingest.serve.channel import Channel, Piece, Tick
from hlingest.serve.rpc.messages import (
    Fields,
    book_fields,
    levels_fields,
    order_fields,
    short_order_fields,
)
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class Depth(Channel):
    conflates = True

    depth: int

    def latest(self, view: View, subject: str) -> bytes:
        table = view.state.table
        return pb.OrderbookSnapshot(
            **book_fields(view, subject),
            bids=levels_fields(table.levels(subject, True, self.depth)),
            asks=levels_fields(table.levels(subject, False, self.depth)),
            epoch=view.epoch,
            stale=view.monitor.stale,
        ).SerializeToString()


@dataclass(frozen=True)
class Deltas(Channel):
    needs_changes = True

    async def opening(self, view: View, subject: str) -> AsyncIterator[bytes]:
        orders = view.state.table.freeze(subject)
        places = (Change(ChangeKind.PLACE, order) for order in orders if order.sz)
        for piece in _updates(view, subject, map(_change_fields, places), reset=True):
            yield piece

    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterator[Piece]:
        for coin in tick.coins:
            if coin in subjects:
                changes = map(_change_fields, tick.changes.get(coin, ()))
                yield from ((coin, piece) for piece in _updates(view, coin, changes))


def _updates(
    view: View, coin: str, changes: Iterable[Fields], reset: bool = False
) -> Iterator[bytes]:
    head = {**book_fields(view, coin), "receive_time_ns": view.receive_ns}
    for part, more in in_parts(changes, view.settings.batch_size):
        update = {**head, "reset": reset, "more": more, "changes": part}
        yield pb.SubscribeDeltasResponse(updates=[update]).SerializeToString()
        reset = False


def in_parts(items: Iterable[Fields], size: int) -> Iterator[tuple[list[Fields], bool]]:
    """At least one part, each with whether another follows."""
    rest = iter(items)
    part = list(islice(rest, size + 1))
    while len(part) > size:
        yield part[:size], True
        part = [part[size], *islice(rest, size)]
    yield part, False


def _change_fields(change: Change) -> Fields:
    kind, order, before_oid = change
    if kind == ChangeKind.PLACE:
        return {"kind": kind, "order": order_fields(order), "before_oid": before_oid}
    return {"kind": kind, "order": short_order_fields(order)}
