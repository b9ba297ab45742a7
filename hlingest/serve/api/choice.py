"""Chooses the channels that serve a WebSocket subscription: hlingest's own, or upstream's."""

from collections.abc import Callable
from typing import NamedTuple

from pydantic import BaseModel, Field

from hlingest.errors import printable
from hlingest.events.errors import NotYetError
from hlingest.events.index.schema import INTERVALS_MS
from hlingest.events.store import Presence
from hlingest.node.paths import Stream
from hlingest.serve.api import history, history_channels, ledger, shapes
from hlingest.serve.api import socket_channels as channels
from hlingest.serve.api.relay import Relay, Relayed, subject_of
from hlingest.serve.api.shapes import BookOptions, Json
from hlingest.serve.delivery.topic import Channel
from hlingest.serve.hub import Hub
from hlingest.serve.users import normal_user
from hlingest.serve.view import View


class ChosenChannel(NamedTuple):
    """A channel and the subject to subscribe to on it, such as a coin or a user."""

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


def _l2_book(wanted: _Subscription, fields: Json, view: View) -> Channel:
    options = BookOptions.model_validate(fields)
    return channels.L2Book(options.shape(), bool(options.fast), early=bool(wanted.early))


_MakeChannel = Callable[[_Subscription, Json, View], Channel]
_BY_COIN: dict[str, _MakeChannel] = {
    "l2Book": _l2_book,
    "bbo": lambda wanted, *_: channels.SocketBbo(early=bool(wanted.early)),
    "trades": lambda *_: channels.SocketTrades(),
    "l4Book": lambda *_: channels.L4Book(),
    "candle": lambda _, fields, view: history_channels.Candle(
        _Candle.model_validate(fields).interval
    ),
}
_BY_USER: dict[str, _MakeChannel] = {
    "orderUpdates": lambda *_: channels.OrderUpdates(),
    "userFills": lambda wanted, _, view: history_channels.UserFills(
        history.ordinary_fills(view), bool(wanted.is_by_time)
    ),
    "userEvents": lambda wanted, _, view: channels.UserEvents(history.ordinary_fills(view)),
    "userTwapSliceFills": lambda *_: history_channels.TwapSliceFills(),
    "twapStates": lambda wanted, *_: history_channels.TwapStates(wanted.dex or ""),
    "userTwapHistory": lambda *_: history_channels.TwapHistory(),
    "userFundings": lambda *_: ledger.UserFundings(),
    "userNonFundingLedgerUpdates": lambda *_: ledger.UserLedgerUpdates(),
}
_WITHOUT_SUBJECT: dict[str, _MakeChannel] = {
    "allMids": lambda wanted, *_: channels.AllMids(wanted.dex),
}
OWN_CHANNELS = _BY_COIN | _BY_USER | _WITHOUT_SUBJECT


def with_usual_type(fields: Json) -> Json:
    """Returns a subscription with the type `user` replaced by its documented name, `userEvents`.

    The public API accepts both, since `user` is the name of the channel in its messages.
    """
    return fields | {"type": "userEvents"} if fields.get("type") == "user" else fields


def own_channel(view: View, fields: Json) -> ChosenChannel | None:
    """Returns the channel and subject that serve a subscription from hlingest's own state.

    Returns None if hlingest has no channel of that type, and raises if a field is invalid.
    """
    wanted = _Subscription.model_validate(fields)
    if wanted.type not in OWN_CHANNELS:
        return None
    if wanted.early is None:
        wanted.early = view.delivery.early_websocket
    channel = OWN_CHANNELS[wanted.type](wanted, fields, view)
    if wanted.type in _BY_COIN:
        return ChosenChannel(channel, view.books.check_coin(wanted.coin))
    return ChosenChannel(channel, normal_user(wanted.user) if wanted.type in _BY_USER else "")


async def channels_for(
    hub: Hub, relay: Relay | None, own: ChosenChannel | None, fields: Json
) -> list[ChosenChannel]:
    """Returns the channels that serve a subscription: hlingest's own, the relay, or both.

    `own` is hlingest's channel for it, if there is one. Upstream serves what hlingest lacks or has
    only in part. Raises `ValueError` if neither can serve the subscription.
    """
    view, kind = hub.view, fields["type"]
    is_whole = own is not None and kind != "userEvents"
    if relay and own and isinstance(own.channel, history_channels.Candle):
        is_whole = await _has_start_of_candle(view, INTERVALS_MS[own.channel.interval])
    elif kind in ("twapStates", "userTwapHistory"):
        is_whole = view.events.presence(Stream.TWAPS).has_files
    elif kind == "userTwapSliceFills":
        is_whole = not view.monitor.lacks(Stream.FILLS)
    elif own and own.channel.needs is Stream.MISC_EVENTS:
        presence = await view.events.known_presence(Stream.MISC_EVENTS)
        lacks_coins = kind == "userFundings" and bool(view.limits.allowed_coins)
        own = own if presence.has_files else None
        is_whole = presence is Presence.WRITTEN and not lacks_coins
    if own and (is_whole or not relay):
        return [own]
    if not relay:
        raise ValueError(f"hlingest does not serve '{printable(kind)}' without upstream_url")
    relay.check_room(subject := subject_of(fields))
    chosen = [ChosenChannel(Relayed(relay), subject)]
    if own and kind == "userEvents":  # upstream adds the events that the node's files lack
        chosen.append(own)
    return chosen


async def _has_start_of_candle(view: View, interval_ms: int) -> bool:
    """Returns whether the history of trades reaches back to the start of the current candle."""
    head = view.logs[Stream.FILLS].head
    now_ms = head.time_ms if head else shapes.time_ms(view.books)
    start_ms = now_ms // interval_ms * interval_ms
    try:
        found = await view.events.ask(lambda _: None)
    except NotYetError:
        return False
    return (found.candles.since_ms or start_ms + 1) <= start_ms
