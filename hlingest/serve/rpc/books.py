"""The gRPC channels about books.

A piece is a whole response that holds one item. Joined end to end, protobuf reads several as one.
"""

from collections.abc import AsyncIterator, Container, Iterator, Sequence
from dataclasses import dataclass

from hlingest.book.table import Change
from hlingest.node.events import Order
from hlingest.serve.channel import Channel, Piece, Tick
from hlingest.serve.rpc.messages import (
    book_fields,
    levels_fields,
)
from hlingest.serve.rpc.wire import as_item, encode_changes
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
        for piece in _updates(view, subject, view.state.table.freeze(subject), {}, reset=True):
            yield piece

    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterator[Piece]:
        for coin in tick.coins:
            if coin in subjects:
                for piece in _updates(view, coin, tick.changes.get(coin, ()), tick.endings):
                    yield coin, piece


def _updates(
    view: View,
    coin: str,
    items: Sequence[Change] | Sequence[Order],
    causes: dict[int, str],
    reset: bool = False,
) -> Iterator[bytes]:
    head = pb.BookUpdate(**book_fields(view, coin), receive_time_ns=view.receive_ns)
    size = view.settings.batch_size
    for start in range(0, len(items) or 1, size):
        head.reset, head.more = reset and not start, start + size < len(items)
        changes = encode_changes(items, range(start, start + size), causes)
        yield as_item(head.SerializeToString() + changes)
