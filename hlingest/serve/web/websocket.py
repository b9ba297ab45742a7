"""`/ws`: Hyperliquid's WebSocket protocol on the hub."""

import asyncio
import contextlib
from typing import Any, Literal

import orjson
from aiohttp import WSCloseCode, WSMsgType, web
from pydantic import BaseModel, ValidationError

from hlingest.errors import HlingestError, printable
from hlingest.node.problems import describe
from hlingest.serve.delivery.subscriber import ClosingError, Subscriber
from hlingest.serve.delivery.subscriptions import FullError
from hlingest.serve.delivery.topic import Channel
from hlingest.serve.hub import Hub
from hlingest.serve.users import normal_user
from hlingest.serve.view import LAG_CAUSE, View
from hlingest.serve.web import socket_channels as channels
from hlingest.serve.web.frames import FrameWriter, frame
from hlingest.serve.web.shapes import BookOptions

_MAX_SUBSCRIPTIONS = 5000
_MAX_REQUEST_BYTES = 64 << 10
_PING_S = 30
_BY_COIN = {"trades": channels.Trades(), "l4Book": channels.L4Book()}
_BY_USER = {"orderUpdates": channels.OrderUpdates(), "userFills": channels.UserFills()}


class _Request(BaseModel):
    method: Literal["subscribe", "unsubscribe", "ping"]
    subscription: dict[str, Any] = {}


class _Subscription(BaseModel):
    type: str
    coin: str = ""
    user: str = ""
    dex: str | None = None
    early: bool | None = None


async def serve_socket(hub: Hub, request: web.Request) -> web.StreamResponse:
    socket = web.WebSocketResponse(
        heartbeat=_PING_S, compress=False, max_msg_size=_MAX_REQUEST_BYTES
    )
    try:
        with hub.subscriptions.connect() as subscriber:
            await socket.prepare(request)
            writer = FrameWriter(request, socket, hub.view.monitor.give_way)
            sending = asyncio.create_task(_send(hub, subscriber, socket, writer))
            try:
                async for message in socket:
                    if (
                        message.type in (WSMsgType.TEXT, WSMsgType.BINARY)
                        and not subscriber.failure
                    ):
                        await writer.send(_answer(hub, subscriber, message.data))
                        await asyncio.sleep(0)  # a flood of requests takes turns too
                if subscriber.failure:  # the sender is saying why
                    await sending
            except ConnectionError:
                pass
            finally:
                sending.cancel()
    except (FullError, ClosingError) as error:
        raise web.HTTPServiceUnavailable(text=f"{error}\n") from None
    return socket


async def _send(
    hub: Hub, subscriber: Subscriber, socket: web.WebSocketResponse, writer: FrameWriter
) -> None:
    told = None
    with contextlib.suppress(ConnectionError):
        try:
            async with contextlib.aclosing(subscriber.messages()) as messages:
                async for pieces in messages:
                    await writer.send(*pieces)
                    if (notice := _notice(hub.view)) and notice != told:
                        await writer.send(frame("error", notice))
                    told = notice
        except HlingestError as error:
            await writer.send(frame("error", str(error)))
            is_closing = isinstance(error, ClosingError)
            await socket.close(
                code=WSCloseCode.GOING_AWAY if is_closing else WSCloseCode.TRY_AGAIN_LATER
            )


def _notice(view: View) -> str | None:
    """Why a socket is quiet, or its events are old."""
    if not view.monitor.publishing:
        return "the circuit breaker is open; no book is sent until it closes"
    return f"the feed is behind: {LAG_CAUSE}" if view.monitor.lagging else None


def _answer(hub: Hub, subscriber: Subscriber, text: str | bytes) -> bytes:
    try:
        request = _Request.model_validate_json(text)
        if request.method == "ping":
            return orjson.dumps({"channel": "pong"})
        answer = frame("subscriptionResponse", request.model_dump())
        channel, subject = _channel(hub.view, request.subscription)
        is_subscribed = hub.subscriptions.has(subscriber, channel, subject)
        if is_subscribed == (request.method == "subscribe"):
            raise ValueError("Already subscribed" if is_subscribed else "Already unsubscribed")
        if is_subscribed:
            hub.subscriptions.remove(subscriber, channel, subject)
        elif sum(map(len, subscriber.subjects.values())) < _MAX_SUBSCRIPTIONS:
            hub.subscriptions.add(subscriber, channel, [subject])
        else:
            raise ValueError(f"a connection has at most {_MAX_SUBSCRIPTIONS} subscriptions")
        return answer
    except ValidationError as error:
        return frame("error", f"{describe(error)}: {printable(text)}")
    except (ValueError, orjson.JSONEncodeError, HlingestError) as error:
        return frame("error", f"{error}: {printable(text)}")


def _channel(view: View, fields: dict[str, Any]) -> tuple[Channel, str]:
    wanted = _Subscription.model_validate(fields)
    if wanted.type == "allMids":
        return channels.AllMids(wanted.dex or ""), wanted.dex or ""
    if wanted.type in _BY_USER:
        return _BY_USER[wanted.type], normal_user(wanted.user)
    if wanted.type not in ("l2Book", "bbo", *_BY_COIN):
        served = ", ".join(["l2Book", "bbo", *_BY_COIN, "allMids", *_BY_USER])
        raise ValueError(f"hlingest serves only {served}")
    coin = view.check_coin(wanted.coin)
    early = view.delivery.early_websocket if wanted.early is None else wanted.early
    if wanted.type == "l2Book":
        return channels.L2Book(BookOptions.model_validate(fields).shape(), early=early), coin
    return _BY_COIN.get(wanted.type) or channels.Bbo(early=early), coin
