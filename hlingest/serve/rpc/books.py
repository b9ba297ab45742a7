"""The gRPC channels about books.

A piece is a whole response that holds one item. Joined end to end, protobuf reads several as one.
"""

import sys
from collections.abc import AsyncIterator, Container, Iterator, Sequence
from dataclasses import dataclass

from hlingest.book.depth import TOP, DepthShape, changed_levels
from hlingest.book.table import Change, Level
from hlingest.node.events import Order
from hlingest.serve.delivery.changes import BookChanges
from hlingest.serve.delivery.latest import LatestValue
from hlingest.serve.delivery.topic import Piece, Tick
from hlingest.serve.rpc.messages import Fields, book_fields, levels_fields, parts
from hlingest.serve.rpc.wire import as_item, encode_changes
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class Depth(LatestValue):
    shape: DepthShape

    def latest(self, view: View, subject: str) -> bytes:
        bids, asks = self.shape.sides(view.state.table, subject)
        return pb.OrderbookSnapshot(
            **book_fields(view, subject),
            bids=levels_fields(bids),
            asks=levels_fields(asks),
            epoch=view.epoch,
            stale=view.monitor.stale,
        ).SerializeToString()


@dataclass(frozen=True)
class Bbo(LatestValue):
    def fingerprint(self, view: View, subject: str) -> object:
        return TOP.sides(view.state.table, subject), view.quality(subject)

    def latest(self, view: View, subject: str) -> bytes:
        bid, ask = (
            next(iter(levels_fields(each)), None) for each in TOP.sides(view.state.table, subject)
        )
        return as_item(pb.Bbo(**book_fields(view, subject), bid=bid, ask=ask).SerializeToString())


@dataclass(frozen=True)
class Levels(BookChanges):
    async def snapshot(self, view: View, subject: str) -> AsyncIterator[bytes]:
        sides = DepthShape(sys.maxsize).sides(view.state.table, subject)
        for piece in _level_updates(view, subject, *sides, reset=True):
            yield piece

    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterator[Piece]:
        for coin in tick.coins:
            if coin in subjects:
                sides = changed_levels(view.state.table, coin, tick.changes.get(coin, ()))
                for piece in _level_updates(view, coin, *sides):
                    yield coin, piece


@dataclass(frozen=True)
class Deltas(BookChanges):
    async def snapshot(self, view: View, subject: str) -> AsyncIterator[bytes]:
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
    head = pb.BookUpdate(**_update_fields(view, coin))
    for part, head.reset, head.more in parts(view, len(items), reset):
        yield as_item(head.SerializeToString() + encode_changes(items, part, causes))


def _level_updates(
    view: View, coin: str, bids: list[Level], asks: list[Level], reset: bool = False
) -> Iterator[bytes]:
    head = _update_fields(view, coin)
    for part, is_first, more in parts(view, max(len(bids), len(asks)), reset):
        some_bids, some_asks = (
            levels_fields(each[part.start : part.stop]) for each in (bids, asks)
        )
        update = pb.LevelUpdate(**head, reset=is_first, more=more, bids=some_bids, asks=some_asks)
        yield as_item(update.SerializeToString())


def _update_fields(view: View, coin: str) -> Fields:
    checksum = view.state.table.checksum(coin)
    return {**book_fields(view, coin), "receive_time_ns": view.receive_ns, "checksum": checksum}
