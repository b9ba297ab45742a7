"""Answers the info requests about history: trades, candles, fills, order statuses and TWAPs.

A request for a period that the history index does not wholly cover is refused, or its answer is
flagged as partial. A `Shortfall` says why an answer may be incomplete.
"""

import asyncio
from bisect import bisect_left
from collections.abc import Iterator
from itertools import groupby
from typing import Annotated

import orjson
from pydantic import AfterValidator, BaseModel, Field, StringConstraints

from hlingest.book.families import with_children
from hlingest.events.coverage import NEVER_MS, Reason, Shortfall
from hlingest.events.errors import NotYetError, UncoveredError
from hlingest.events.index import queries
from hlingest.events.index.queries import FillKind
from hlingest.events.index.schema import INTERVALS_MS, MAX_CANDLES, TRADES_A_COIN
from hlingest.node.convert import order_json
from hlingest.node.events import IMMEDIATE_TIFS, OPEN, PLACING, TRIGGERED, Order, Status
from hlingest.node.paths import Stream
from hlingest.node.schema import Millis, Whole
from hlingest.node.times import NS_PER_MS
from hlingest.serve import twaps
from hlingest.serve.api import present, shapes
from hlingest.serve.api.answer import Answer
from hlingest.serve.api.shapes import Json, WithheldError
from hlingest.serve.pacing import in_slices
from hlingest.serve.served_books import LAG_CAUSE, UnknownCoinError
from hlingest.serve.users import normal_user
from hlingest.serve.view import View

_PAGE_FILLS = 2000
# The most fills that `aggregateByTime` sums into one page: for a period, and for the newest page.
_MAX_SUMMED_FILLS, _MAX_NEWEST_SUMMED_FILLS = 6000, 10_000
_JUST_AHEAD_MS = 5000
_SEARCH_S = 5  # clients give up after ten


def _interval(name: str) -> str:
    if name not in INTERVALS_MS:
        raise ValueError(f"is none of {', '.join(INTERVALS_MS)}")
    return name


Interval = Annotated[str, AfterValidator(_interval)]
User = Annotated[str, AfterValidator(normal_user)]


class _OfCoin(BaseModel):
    coin: str


class _Period(BaseModel):
    start_ms: Millis = Field(alias="startTime")
    end_ms: Whole | None = Field(None, alias="endTime")


class _CandleRange(_OfCoin, _Period):
    interval: Interval


class _Candles(BaseModel):
    req: _CandleRange


class _OfUser(BaseModel):
    user: User
    is_by_time: bool | None = Field(None, alias="aggregateByTime")


class _FillsByTime(_OfUser, _Period):
    reversed: bool | None = None


class _Order(_OfUser):
    oid: Whole | Annotated[str, StringConstraints(pattern="^0x[0-9a-fA-F]{32}$", to_lower=True)]


async def recent_trades(view: View, request: Json) -> Answer:
    """Answers `recentTrades` with a coin's latest trades."""
    _require_fills(view)
    coin = present.served_coin(view, _OfCoin.model_validate(request).coin)
    found = await view.events.ask(lambda index: queries.last_trades(index, coin))
    trades = found.value
    start_ms = _time_of(trades[-1]) if len(trades) >= TRADES_A_COIN else 0
    shortfall = found.candles.shortfall(start_ms, coin=coin)
    _require_no_stall(view, shortfall)
    return Answer.of(as_list(trades), is_partial=bool(shortfall))


async def candle_snapshot(view: View, request: Json) -> Answer:
    """Answers `candleSnapshot` with a coin's candles for one interval and time range."""
    _require_fills(view)
    asked = _Candles.model_validate(request).req
    coin, step_ms = present.served_coin(view, asked.coin), INTERVALS_MS[asked.interval]
    try:
        view.books.check_listed(coin)
    except UnknownCoinError as error:
        raise UncoveredError(str(error)) from None
    present_ms = await view.events.settle()
    head = view.logs[Stream.FILLS].head
    now_ms = head.time_ms if head else present_ms
    start_ms = max(asked.start_ms // step_ms, now_ms // step_ms - MAX_CANDLES + 1) * step_ms
    end_ms = min(NEVER_MS if asked.end_ms is None else asked.end_ms, NEVER_MS)
    starts_ms = range(start_ms, min(end_ms, now_ms) + 1)
    found = await view.events.ask_now(
        lambda index: queries.candles(index, coin, asked.interval, starts_ms), present_ms
    )
    last_ms = (end_ms // step_ms + 1) * step_ms - 1
    shortfall = found.candles.shortfall(start_ms, last_ms, coin=coin)
    # The candle in which the history begins is partial. Any before it is unknown.
    is_first_cut = start_ms < (found.candles.since_ms or 0) < start_ms + step_ms
    if not (is_first_cut and shortfall and shortfall.reason is Reason.TOO_OLD):
        _refuse_what_is_lost(view, shortfall)
    return _answer(as_list([found.value] if found.value else []), shortfall)


def ordinary_fills(view: View) -> FillKind:
    """Returns which fills `userFills` and related requests list.

    That is all fills if the setting `twap_slices_in_fills` is on, and else all but TWAP slices.
    """
    return FillKind.ALL if view.delivery.twap_slices_in_fills else FillKind.NO_SLICES


async def user_fills(view: View, request: Json) -> Answer:
    return await _newest_page(view, request, ordinary_fills(view))


async def twap_slice_fills(view: View, request: Json) -> Answer:
    return await _newest_page(view, request, FillKind.SLICES)


async def user_fills_by_time(view: View, request: Json) -> Answer:
    return await _page_of_period(view, request, ordinary_fills(view))


async def twap_slice_fills_by_time(view: View, request: Json) -> Answer:
    return await _page_of_period(view, request, FillKind.SLICES)


async def _newest_page(view: View, request: Json, kind: FillKind) -> Answer:
    """Answers a request for a page of a user's newest fills, newest first.

    `kind` selects all fills, only TWAP slices, or all the others.
    """
    _require_fills(view)
    asked, present_ms = _OfUser.model_validate(request), await view.events.settle()
    fills, shortfall = await newest_fills(
        view, asked.user, kind, present_ms, is_by_time=asked.is_by_time
    )
    _require_no_stall(view, shortfall)
    return _answer(listed_fills(fills[::-1], kind), shortfall)


async def newest_fills(
    view: View, user: str, kind: FillKind, present_ms: int = 0, *, is_by_time: bool | None
) -> tuple[list[bytes], Shortfall | None]:
    """Returns a page of a user's newest fills, oldest first, and why it may be incomplete.

    The reason is None for a complete page. `present_ms` is the block time that the page should
    reach. `is_by_time` merges each order's fills within a block.
    """
    limit = _MAX_NEWEST_SUMMED_FILLS if is_by_time else _PAGE_FILLS
    found = await view.events.ask_now(
        lambda index: queries.fills(index, user, range(NEVER_MS), limit, kind, newest=True),
        present_ms,
    )
    fills, cut_at_ms = found.value, 0
    if is_by_time:
        if len(fills) == limit:  # the limit may have cut off some of the oldest block's fills
            cut_at_ms = _time_of(fills[0]) + 1
            fills = fills[bisect_left(fills, cut_at_ms, key=_time_of) :]
        fills = (await _summed(view, fills))[-_PAGE_FILLS:]
    if cut_at_ms and len(fills) < _PAGE_FILLS:
        found.fills.kept_since_ms = max(found.fills.kept_since_ms, cut_at_ms)
    start_ms = _time_of(fills[0]) if len(fills) == _PAGE_FILLS else 0
    return fills, found.fills.shortfall(start_ms, user=user)


async def _page_of_period(view: View, request: Json, kind: FillKind) -> Answer:
    """Answers a request for a user's fills in a time range, with the first page of them."""
    _require_fills(view)
    asked = _FillsByTime.model_validate(request)
    end_ms = min(NEVER_MS if asked.end_ms is None else asked.end_ms, NEVER_MS)
    times_ms = range(asked.start_ms, end_ms + 1)
    limit = _MAX_SUMMED_FILLS if asked.is_by_time else _PAGE_FILLS
    found = await view.events.ask(
        lambda index: queries.fills(index, asked.user, times_ms, limit + 1, kind, newest=False)
    )
    fills, has_more = found.value, len(found.value) > limit
    if asked.is_by_time:
        if has_more:  # the limit may have cut off some of the last block's fills
            fills = fills[: bisect_left(fills, _time_of(fills[-1]), key=_time_of)]
        fills = await _summed(view, fills)
    has_more = has_more or len(fills) > _PAGE_FILLS
    if has_more:
        if asked.reversed:
            raise UncoveredError(f"more than {_PAGE_FILLS} fills cannot be given `reversed`")
        fills = fills[:_PAGE_FILLS]
        end_ms = _time_of(fills[-1]) if fills else end_ms
    shortfall = found.fills.shortfall(asked.start_ms, end_ms, user=asked.user)
    _refuse_what_is_lost(view, shortfall)
    looks_like_last_page = has_more and len(fills) < _PAGE_FILLS
    listed = listed_fills(fills[::-1] if asked.reversed else fills, kind)
    if looks_like_last_page:
        return Answer.of(listed, is_partial=True)
    return _answer(listed, shortfall)


async def order_status(view: View, request: Json) -> Answer:
    """Answers `orderStatus` from the open orders, or else by searching the node's status files."""
    asked = _Order.model_validate(request)
    present.require_books(view)
    shapes.require_sound(view.books, None)
    if order := _open_order(view, asked):
        has_fired = order.trigger_condition == "Triggered" and not order.is_trigger
        status = Status(TRIGGERED if has_fired else OPEN, order.timestamp * NS_PER_MS, order)
    else:
        if (output := view.monitor.output) is None:
            raise NotYetError("the node's files cannot be searched just now")
        applied_ms = shapes.time_ms(view.books)
        try:
            async with asyncio.timeout(_SEARCH_S):
                found = await view.events.orders.last_status(output.layout, asked.user, asked.oid)
        except TimeoutError:
            raise UncoveredError(
                f"order {asked.oid} is not open, nor in the recent statuses"
            ) from None
        if found is None:  # the exchange can be a few blocks ahead of the node
            return Answer.of({"status": "unknownOid"}, is_partial=True)
        status = found
        # A book would hold a working order, unless it is just ahead of books that are moving on.
        is_new = 0 < status.time_ns // NS_PER_MS - applied_ms < _JUST_AHEAD_MS
        may_work = is_new and not view.monitor.stale and status.order.tif not in IMMEDIATE_TIFS
        if status.name in PLACING and not may_work:
            raise UncoveredError(f"the files have no ending of order {asked.oid}; see its fills")
    time_ms = status.time_ns // NS_PER_MS
    known = {"order": order_json(status.order), "status": status.name, "statusTimestamp": time_ms}
    return Answer.of({"status": "order", "order": known})


async def twap_history(view: View, request: Json) -> Answer:
    """Answers `twapHistory` with a user's TWAP statuses. The answer is always partial."""
    user = _OfUser.model_validate(request).user
    await view.events.settle(Stream.TWAPS)
    found = await view.events.ask_now(lambda index: queries.twap_statuses(index, user))
    if found.twaps.since_ms is None:
        raise UncoveredError("the node has written no TWAP statuses, which come with --write-fills")
    records = list(map(shapes.twap_record, found.value))
    return Answer.of(records, is_partial=True, since_ms=twaps.whole_since_ms(found, user))


def as_list(items: list[bytes]) -> orjson.Fragment:
    """Joins items that are already encoded as JSON into a JSON list."""
    return orjson.Fragment(b"[%b]" % b",".join(items))


def listed_fills(fills: list[bytes], kind: FillKind) -> orjson.Fragment:
    """Joins encoded fills into a JSON list, converting TWAP slices to their own API format."""
    if kind is FillKind.SLICES:
        return orjson.Fragment(
            orjson.dumps([shapes.twap_slice(orjson.loads(each)) for each in fills])
        )
    return as_list(fills)


def _require_fills(view: View) -> None:
    """Raises if the node writes no fills, they are still loading, or the daemon is lagging."""
    output, log = view.monitor.output, view.logs[Stream.FILLS]
    if view.monitor.lacks(Stream.FILLS):
        raise UncoveredError("this needs the fills; run the node with --write-fills")
    if not (output and Stream.FILLS in output.streams and log.is_live):
        raise NotYetError("the fills are being read; ask again")
    if view.monitor.lagging:
        raise WithheldError(f"the fills are behind: {LAG_CAUSE}")


def _require_no_stall(view: View, shortfall: Shortfall | None) -> None:
    """Raises `WithheldError` if an answer is incomplete while the stream of fills has stalled."""
    if shortfall and view.events.is_stalled(Stream.FILLS):
        raise WithheldError("the fills have stalled")


def _refuse_what_is_lost(view: View, shortfall: Shortfall | None) -> None:
    """Raises if `shortfall` says that an answer lacks data which is too old or lies in a gap.

    Any other reason for an incomplete answer raises only while the stream of fills has stalled.
    """
    if shortfall and shortfall.reason in (Reason.TOO_OLD, Reason.GAP):
        raise UncoveredError(shortfall.cause)
    _require_no_stall(view, shortfall)


def _answer(value: orjson.Fragment, shortfall: Shortfall | None) -> Answer:
    since_ms = shortfall.whole_since_ms if shortfall else None
    return Answer.of(value, is_partial=bool(shortfall), since_ms=since_ms)


def _time_of(fill: bytes) -> int:
    return int(orjson.loads(fill)["time"])


async def _summed(view: View, fills: list[bytes]) -> list[bytes]:
    """Sums each order's fills within each block into one fill, for `aggregateByTime`.

    It works in short steps, so that live blocks do not wait.
    """

    def sums() -> Iterator[bytes]:
        for _, of_block in groupby(map(orjson.loads, fills), lambda fill: fill["time"]):
            yield from (bytes(memoryview(orjson.dumps(each))) for each in shapes.by_time(of_block))

    return [each async for some in in_slices(sums(), view.monitor.give_way) for each in some]


def _open_order(view: View, asked: _Order) -> Order | None:
    """Returns the user's resting or trigger order with the requested oid or cloid.

    Returns None if there is no such order, or if its coin's book cannot be trusted.
    """
    state = view.books.state
    for order in (*state.table.of_user(asked.user), *state.stops.of_user(asked.user)):
        if asked.oid in (order.oid, order.cloid) and not view.books.why_withheld(order.coin):
            return with_children(order, state.stops.families.freeze())
    return None
