"""The info requests that look back. What the past cannot cover is refused, or marked as partial."""

import asyncio
import contextlib
from typing import Annotated

import orjson
from pydantic import AfterValidator, BaseModel, Field, StringConstraints

from hlingest.book.families import with_children
from hlingest.node.convert import order_json
from hlingest.node.events import IMMEDIATE_TIFS, OPEN, Order, Status
from hlingest.node.paths import Stream
from hlingest.node.schema import Millis, ValidFill, Whole
from hlingest.node.times import NS_PER_MS
from hlingest.serve.api import present, shapes
from hlingest.serve.api.answer import Answer
from hlingest.serve.api.shapes import Json, WithheldError
from hlingest.serve.hub import Hub
from hlingest.serve.pacing import paced
from hlingest.serve.past.candles import INTERVALS_MS
from hlingest.serve.past.files import (
    ENOUGH_FILLS,
    FoundFills,
    NotYetError,
    UncoveredError,
    require_covered,
)
from hlingest.serve.past.memory import TRADES_A_COIN, News
from hlingest.serve.past.recent_fills import PER_USER
from hlingest.serve.users import normal_user
from hlingest.serve.view import LAG_CAUSE, UnknownCoinError, View

_MAX_CANDLES = 5000
_WAIT_S = 5  # clients give up after ten
_NEVER_MS = 1 << 62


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

    def listed(self, fills: list[ValidFill]) -> list[Json]:
        return shapes.by_time(fills) if self.is_by_time else [dict(each) for each in fills]


class _FillsByTime(_OfUser, _Period):
    reversed: bool | None = None


class _Order(_OfUser):
    oid: Whole | Annotated[str, StringConstraints(pattern="^0x[0-9a-fA-F]{32}$", to_lower=True)]


async def recent_trades(hub: Hub, request: Json) -> Answer:
    view = _with_fills(hub.view)
    trades = view.past.last_trades(present.served_coin(view, _OfCoin.model_validate(request).coin))
    return Answer.of(trades, is_partial=len(trades) < TRADES_A_COIN)


async def candle_snapshot(hub: Hub, request: Json) -> Answer:
    view, asked = _with_fills(hub.view), _Candles.model_validate(request).req
    coin, step_ms = present.served_coin(view, asked.coin), INTERVALS_MS[asked.interval]
    try:
        view.check_listed(coin)
    except UnknownCoinError as error:
        raise UncoveredError(str(error)) from None
    candles, head = view.past.candles, view.logs[Stream.FILLS].head
    now_ms = head.time_ns // NS_PER_MS if head else 0
    end_ms = min(now_ms, _NEVER_MS if asked.end_ms is None else asked.end_ms)
    start_ms = max(asked.start_ms // step_ms, now_ms // step_ms - _MAX_CANDLES + 1) * step_ms
    # The candle in which the files begin is partial, and any before it is unknown.
    needed = (start_ms + step_ms - 1, (end_ms // step_ms + 1) * step_ms)
    require_covered("candles", needed, await candles_reach_ms(view), [])
    await want_candles(hub, start_ms)
    if candles.loading and candles.minutes and start_ms < candles.minutes.since_ms:
        done, _ = await asyncio.wait([candles.loading], timeout=_WAIT_S)
        if not done:
            raise NotYetError("the candles are being read from the node's files; ask again")
    minutes = candles.minutes
    require_covered("candles", needed, minutes.since_ms if minutes else None, [])
    assert minutes
    require_covered("candles", (start_ms, needed[1]), 0, minutes.gaps)
    answer = [
        shapes.candle(coin, asked.interval, each, found)
        async for each in paced(range(start_ms, end_ms + 1, step_ms))
        if (found := candles.candle(coin, each, step_ms))
    ]
    return Answer.of(answer, is_partial=start_ms < minutes.since_ms, since_ms=minutes.since_ms)


async def candles_reach_ms(view: View) -> int | None:
    assert view.searches
    minutes = view.past.candles.minutes
    in_files = None if minutes and minutes.is_full else await view.searches.oldest_fills_ms()
    return min(filter(None, [in_files, minutes.since_ms if minutes else None]), default=None)


async def want_candles(hub: Hub, since_ms: int) -> None:
    view = hub.view
    assert view.replays
    reach_ms = await candles_reach_ms(view)
    start_ms = reach_ms and max(since_ms, reach_ms)
    view.past.candles.want(start_ms, view.replays, lambda: hub.publish_news(News(traded=None)))


async def user_fills(hub: Hub, request: Json) -> Answer:
    view, asked = _with_fills(hub.view), _OfUser.model_validate(request)
    found = _remembered(view, asked.user)
    if sum(fill["time"] >= found.since_ms for fill in asked.listed(found.fills)) < PER_USER:
        with contextlib.suppress(NotYetError, UncoveredError):
            found = await _searched(view, asked.user, None, None)
    since_ms = max([found.since_ms, *(before for _, before in found.gaps)])
    fills = asked.listed(found.fills)[-PER_USER:]
    is_short = len(fills) < PER_USER or fills[0]["time"] < since_ms
    is_partial = is_short or bool(view.limits.allowed_coins)
    return Answer.of(fills[::-1], is_partial=is_partial, since_ms=since_ms)


async def user_fills_by_time(hub: Hub, request: Json) -> Answer:
    view, asked = _with_fills(hub.view), _FillsByTime.model_validate(request)
    start_ms, end_ms = asked.start_ms, _NEVER_MS if asked.end_ms is None else asked.end_ms
    found = _remembered(view, asked.user)
    is_crowded = len(found.fills) == PER_USER and found.fills[0]["time"] >= start_ms
    if start_ms < found.since_ms or is_crowded:
        found = await _searched(view, asked.user, start_ms, end_ms)
    within = [fill for fill in found.fills if start_ms <= fill["time"] <= end_ms]
    fills, is_partial = asked.listed(within), bool(view.limits.allowed_coins)
    if len(fills) > PER_USER or len(within) > ENOUGH_FILLS:
        if asked.reversed:
            raise UncoveredError(f"more than {PER_USER} fills cannot be given `reversed`")
        fills = fills[:PER_USER]
        end_ms = fills[-1]["time"]
        is_partial |= len(fills) < PER_USER  # a short page would pass for the last
    require_covered("fills", (start_ms, end_ms), found.since_ms, found.gaps)
    return Answer.of(fills[::-1] if asked.reversed else fills, is_partial=is_partial)


async def order_status(hub: Hub, request: Json) -> Answer:
    view, asked = hub.view, _Order.model_validate(request)
    present.require_books(view)
    shapes.require_sound(view, None)
    if order := _open_order(view, asked):
        status = Status(OPEN, order.timestamp * NS_PER_MS, order)
    else:
        assert view.searches
        applied_ms = shapes.time_ms(view)
        try:
            async with asyncio.timeout(_WAIT_S):
                found = await view.searches.last_status(asked.user, asked.oid)
        except TimeoutError:
            raise UncoveredError(
                f"order {asked.oid} is not open, nor in the recent statuses"
            ) from None
        if found is None:  # the exchange can be a few blocks ahead of the node
            return Answer.of({"status": "unknownOid"}, is_partial=True)
        status = found
        is_ahead = status.time_ns // NS_PER_MS > applied_ms  # or else a book would hold it
        if status.name == OPEN and (status.order.tif in IMMEDIATE_TIFS or not is_ahead):
            raise UncoveredError(f"the files have no ending of order {asked.oid}; see its fills")
    time_ms = status.time_ns // NS_PER_MS
    known = {"order": order_json(status.order), "status": status.name, "statusTimestamp": time_ms}
    return Answer.of({"status": "order", "order": known})


async def twap_history(hub: Hub, request: Json) -> Answer:
    user, since_ms = _OfUser.model_validate(request).user, hub.view.past.twaps.since_ms
    if since_ms is None:
        raise UncoveredError("the node has written no TWAP statuses, which come with --write-fills")
    return Answer.of(shapes.twap_history(hub.view, user), is_partial=True, since_ms=since_ms)


def _with_fills(view: View) -> View:
    output = view.monitor.output
    if output and Stream.FILLS not in output.streams:
        raise UncoveredError("this needs the fills; run the node with --write-fills")
    if not (output and view.logs[Stream.FILLS].is_live):
        raise NotYetError("the fills are being read; ask again")
    if view.monitor.lagging or view.are_fills_stale:
        raise WithheldError(
            f"the fills are behind: {LAG_CAUSE}"
            if view.monitor.lagging
            else "the fills have stalled"
        )
    return view


def _remembered(view: View, user: str) -> FoundFills:
    fills: list[ValidFill] = orjson.loads(b"[%b]" % b",".join(view.past.fills.of(user)))
    return FoundFills(fills, view.past.fills.since_ms or _NEVER_MS, [])


async def _searched(view: View, user: str, start_ms: int | None, end_ms: int | None) -> FoundFills:
    assert view.searches
    try:
        async with asyncio.timeout(_WAIT_S):
            return await view.searches.fills(user, start_ms, end_ms)
    except TimeoutError:
        raise NotYetError("the fills are being searched; ask again") from None


def _open_order(view: View, asked: _Order) -> Order | None:
    state = view.state
    for order in (*state.table.of_user(asked.user), *state.stops.of_user(asked.user)):
        if asked.oid in (order.oid, order.cloid) and not view.why_withheld(order.coin):
            return with_children(order, state.stops.families.freeze())
    return None
