"""From a WebSocket subscription to the channels that serve it."""

from typing import NamedTuple

from pydantic import BaseModel, Field

from hlingest.errors import printable
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS
from hlingest.serve.api import history, pushed_channels, shapes
from hlingest.serve.api import socket_channels as channels
from hlingest.serve.api.relay import Relay, Relayed, subject_of
from hlingest.serve.api.shapes import BookOptions, Json
from hlingest.serve.delivery.topic import Channel
from hlingest.serve.hub import Hub
from hlingest.serve.past.candles import INTERVALS_MS
from hlingest.serve.users import normal_user
from hlingest.serve.view import View


class Feed(NamedTuple):
    channel: Channel
    subject: str


class _Subscription(BaseModel):
    type: str
    coin: str = ""
    user: str = ""
    dex: str | None = None
    early: bool | None = None
    is_by_time: bool | None = Field(None, alias="aggregateByTime")


class _Candle(BaseModel):
    interval: history.Interval


def own_feed(view: View, fields: Json) -> Feed | None:
    wanted = _Subscription.model_validate(fields)
    early = view.delivery.early_websocket if wanted.early is None else wanted.early
    by_user = {
        "orderUpdates": channels.OrderUpdates(),
        "userFills": channels.UserFills(bool(wanted.is_by_time)),
        "userEvents": channels.UserEvents(),
        "twapStates": pushed_channels.TwapStates(wanted.dex or ""),
        "userTwapHistory": pushed_channels.TwapHistory(),
    }
    by_coin = {
        "trades": channels.Trades(),
        "l4Book": channels.L4Book(),
        "bbo": channels.Bbo(early=early),
    }
    if wanted.type == "l2Book":
        options = BookOptions.model_validate(fields)
        by_coin["l2Book"] = channels.L2Book(options.shape(), bool(options.fast), early=early)
    if wanted.type == "candle":
        by_coin["candle"] = pushed_channels.Candle(_Candle.model_validate(fields).interval)
    if wanted.type in by_coin:
        return Feed(by_coin[wanted.type], view.check_coin(wanted.coin))
    if wanted.type in by_user:
        return Feed(by_user[wanted.type], normal_user(wanted.user))
    return Feed(channels.AllMids(wanted.dex), "") if wanted.type == "allMids" else None


async def feeds_for(hub: Hub, relay: Relay | None, own: Feed | None, fields: Json) -> list[Feed]:
    """Upstream serves what we have not, or only in part."""
    view, kind = hub.view, fields["type"]
    is_whole = own is not None and kind != "userEvents"
    if own and isinstance(own.channel, pushed_channels.Candle):
        head, step_ms = view.logs[Stream.FILLS].head, INTERVALS_MS[own.channel.interval]
        start_ms = (
            (head.time_ns // NS_PER_MS if head else shapes.time_ms(view)) // step_ms * step_ms
        )
        is_whole = (await history.candles_reach_ms(view) or start_ms + 1) <= start_ms
        if is_whole or not relay:
            await history.want_candles(hub, start_ms)
    elif kind in ("twapStates", "userTwapHistory"):
        is_whole = view.past.twaps.since_ms is not None
    if own and (is_whole or not relay):
        return [own]
    if not relay:
        raise ValueError(f"hlingest does not serve '{printable(kind)}' without upstream_url")
    relay.check_room(subject := subject_of(fields))
    return [Feed(Relayed(relay), subject), *([own] if own and kind == "userEvents" else [])]
