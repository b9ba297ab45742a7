"""The WebSocket channels. A piece is one whole message."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import orjson

from hlingest.book.depth import TOP, DepthShape
from hlingest.book.families import with_children
from hlingest.engine.events import Gap, StatusBlock
from hlingest.engine.fills import Fills
from hlingest.node.convert import diff_json, order_json, status_json
from hlingest.node.paths import Stream
from hlingest.serve.delivery.changes import Changes
from hlingest.serve.delivery.latest import LatestValue
from hlingest.serve.delivery.topic import Piece, Tick
from hlingest.serve.events.cursor import Cursor
from hlingest.serve.events.topic import Events, Item
from hlingest.serve.users import fills_of, statuses_of
from hlingest.serve.view import View
from hlingest.serve.web import shapes
from hlingest.serve.web.shapes import Json, WithheldError

_SLICE_ORDERS = 200  # encoded before the feed gets a turn


def frame(channel: str, data: object) -> bytes:
    return orjson.dumps({"channel": channel, "data": data})


def _frame_or_error(channel: str, data: Callable[[], object]) -> bytes:
    try:
        return frame(channel, data())
    except WithheldError as error:
        return frame("error", str(error))


def _gathered(items: Iterable[tuple[str, object]]) -> dict[str, list[object]]:
    groups = defaultdict(list)
    for subject, item in items:
        groups[subject].append(item)
    return groups


@dataclass(frozen=True)
class L2Book(LatestValue):
    shape: DepthShape

    def fingerprint(self, view: View, subject: str) -> object:
        return view.why_withheld(subject) or self.shape.sides(view.state.table, subject)

    def latest(self, view: View, subject: str) -> bytes:
        return _frame_or_error("l2Book", lambda: shapes.l2_book(view, subject, self.shape))


@dataclass(frozen=True)
class Bbo(L2Book):
    shape: DepthShape = TOP

    def latest(self, view: View, subject: str) -> bytes:
        return _frame_or_error("bbo", lambda: shapes.bbo(view, subject))


@dataclass(frozen=True)
class AllMids(LatestValue):
    """Its one subject is the dex, or the empty name for all."""

    by_coin = False

    dex: str

    def outdated(self, tick: Tick, subjects: Container[str]) -> Iterable[str]:
        return [self.dex] if tick.coins else []

    def fingerprint(self, view: View, subject: str) -> object:
        return view.why_withheld() or view.sequences.total()

    def latest(self, view: View, subject: str) -> bytes:
        return _frame_or_error("allMids", lambda: {"mids": shapes.all_mids(view, self.dex)})


@dataclass(frozen=True)
class _SocketEvents(Events):
    """A message has all of a block's events for its subject. Nobody here asks for its index."""

    def on_gap(self, gap: Gap, cursors: Mapping[Stream, Cursor]) -> bytes:
        return frame("error", f"{gap.stream.label} may be missing: {gap.cause}")


@dataclass(frozen=True)
class Trades(_SocketEvents):
    needs = Stream.FILLS

    def on_fills(
        self, view: View, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[Item]:
        trades = (
            (trade.coin, shapes.trade(trade))
            for index, trade in block.trades.items()
            if index > after and trade.coin in subjects
        )
        for coin, each in _gathered(trades).items():
            yield coin, block.last_index, frame("trades", each)


@dataclass(frozen=True)
class OrderUpdates(_SocketEvents):
    by_coin = False

    def on_statuses(
        self, view: View, block: StatusBlock, subjects: Container[str], after: int
    ) -> Iterator[Item]:
        statuses = statuses_of(block, subjects, after)
        updates = ((user, shapes.order_update(status)) for user, _, status in statuses)
        for user, each in _gathered(updates).items():
            yield user, block.last_index, frame("orderUpdates", each)


@dataclass(frozen=True)
class UserFills(_SocketEvents):
    by_coin = False
    needs = Stream.FILLS

    def greeting(self, view: View, subject: str) -> bytes:
        recent = list(map(orjson.Fragment, view.recent_fills.of(subject)))
        return frame("userFills", {"isSnapshot": True, "user": subject, "fills": recent})

    def on_fills(
        self, view: View, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[Item]:
        fills = ((user, fill) for user, _, fill in fills_of(block, subjects, after))
        for user, each in _gathered(fills).items():
            data = {"isSnapshot": False, "user": user, "fills": each}
            yield user, block.last_index, frame("userFills", data)


@dataclass(frozen=True)
class L4Book(Changes):
    needs = Stream.DIFFS

    def is_withheld(self, view: View) -> bool:
        return view.monitor.lagging

    async def snapshot(self, view: View, subject: str) -> AsyncIterator[bytes]:
        if error := _withheld(view, subject):
            yield error
            return
        snapshot: Json = {"coin": subject, "time": shapes.time_ms(view), "height": view.height}
        frozen, children = view.state.table.freeze(subject), view.state.stops.families.freeze()
        orders = (with_children(order, children) for order in frozen if order.sz)
        bids: list[bytes] = []
        asks: list[bytes] = []
        while some := list(islice(orders, _SLICE_ORDERS)):
            for order in some:
                (bids if order.is_bid else asks).append(
                    orjson.dumps({"user": order.user, **order_json(order)})
                )
            await asyncio.sleep(0)
        snapshot["levels"] = [orjson.Fragment(b"[%b]" % b",".join(side)) for side in (bids, asks)]
        yield frame("l4Book", {"Snapshot": snapshot})

    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterator[Piece]:
        update = tick.update
        for coin in tick.coins if update.lowered else ():
            if coin in subjects and update.is_lowered(coin) and (error := _withheld(view, coin)):
                yield coin, error
        statuses = _gathered(
            (coin, status_json(update.statuses[index]))
            for index, (_, coin, _, _, _) in enumerate(update.statuses.outline())
            if coin in subjects
        )
        diffs = _gathered(
            (each.coin, diff_json(each)) for each in update.diffs if each.coin in subjects
        )
        for coin in statuses | diffs:
            if not view.why_withheld(coin):
                events = {
                    "order_statuses": statuses.get(coin, []),
                    "book_diffs": diffs.get(coin, []),
                }
                updates = {"time": shapes.time_ms(view), "height": view.height, **events}
                yield coin, frame("l4Book", {"Updates": updates})


def _withheld(view: View, coin: str) -> bytes | None:
    cause = view.why_withheld(coin)
    return frame("error", cause) if cause else None
