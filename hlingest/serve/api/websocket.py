"""Serves `/ws`, which speaks Hyperliquid's WebSocket protocol: subscriptions, posts and pings."""

import asyncio
import contextlib
from typing import Any, Literal

import orjson
from aiohttp import WSCloseCode, WSMsgType, web
from pydantic import BaseModel, ValidationError

from hlingest.errors import HlingestError, printable
from hlingest.node.paths import Stream
from hlingest.node.problems import describe
from hlingest.serve.api.answer import HttpRefusalError
from hlingest.serve.api.choice import ChosenChannel, channels_for, own_channel, with_usual_type
from hlingest.serve.api.frames import FrameWriter, frame
from hlingest.serve.api.info import InfoEndpoint
from hlingest.serve.api.relay import Relay, subject_of
from hlingest.serve.delivery.subscriber import ClosingError, Subscriber
from hlingest.serve.delivery.subscriptions import FullError
from hlingest.serve.hub import Hub
from hlingest.serve.served_books import LAG_CAUSE

_MAX_SUBSCRIPTIONS = 5000
_MAX_POSTS = 100
_MAX_REQUEST_BYTES = 64 << 10
_PING_S = 30
_STALL_NOTICES = {
    Stream.FILLS: "the fills have stalled, so trades, fills and candles are late",
    Stream.MISC_EVENTS: "the misc_events have stalled, so funding and ledger updates are late",
}


class _Post(BaseModel):
    type: str
    payload: dict[str, Any]


class _SocketRequest(BaseModel):
    method: Literal["subscribe", "unsubscribe", "ping", "post"]
    subscription: dict[str, Any] = {}
    id: int | str | None = None
    request: _Post | None = None


async def serve_socket(
    hub: Hub, info: InfoEndpoint, relay: Relay | None, request: web.Request
) -> web.StreamResponse:
    """Serves one WebSocket client until it disconnects. Answers 503 if full or shutting down."""
    compress = hub.view.delivery.websocket_compression
    socket = web.WebSocketResponse(
        heartbeat=_PING_S, compress=compress, max_msg_size=_MAX_REQUEST_BYTES
    )
    try:
        with hub.subscriptions.connect() as subscriber:
            await socket.prepare(request)
            writer = FrameWriter(request, socket, hub.view.monitor.give_way)
            sending = asyncio.create_task(_send(hub, subscriber, socket, writer))
            requests = _Requests(hub, info, relay, subscriber, writer)
            try:
                async for message in socket:
                    is_data = message.type in (WSMsgType.TEXT, WSMsgType.BINARY)
                    if is_data and not subscriber.failure:
                        await requests.answer(message.data)
                        await asyncio.sleep(0)  # a flood of requests takes turns too
                if subscriber.failure:  # the sending task is telling the client why
                    await sending
            except ConnectionError:
                pass
            finally:
                for task in (sending, *requests.posts):
                    task.cancel()
    except (FullError, ClosingError) as error:
        raise web.HTTPServiceUnavailable(text=f"{error}\n") from None
    return socket


async def _send(
    hub: Hub, subscriber: Subscriber, socket: web.WebSocketResponse, writer: FrameWriter
) -> None:
    """Sends a subscriber's messages to its WebSocket, with a notice when data is late or paused.

    If the subscriber fails or the daemon stops, it sends the reason and closes the socket.
    """
    last_notice = None
    with contextlib.suppress(ConnectionError):
        try:
            async with contextlib.aclosing(subscriber.messages()) as messages:
                async for payloads in messages:
                    await writer.send(*payloads)
                    if (notice := _notice(hub, subscriber)) and notice != last_notice:
                        await writer.send(frame("error", notice))
                    last_notice = notice
        except HlingestError as error:
            await writer.send(frame("error", str(error)))
            is_closing = isinstance(error, ClosingError)
            await socket.close(
                code=WSCloseCode.GOING_AWAY if is_closing else WSCloseCode.TRY_AGAIN_LATER
            )


def _notice(hub: Hub, who: Subscriber) -> str | None:
    """Returns why a client is getting no messages or late ones, or None if all is well."""
    view = hub.view
    if not view.monitor.publishing:
        return "the circuit breaker is open; no book is sent until it closes"
    if view.monitor.lagging:
        return f"the feed is behind: {LAG_CAUSE}"
    topics = hub.subscriptions.topics
    for stream, notice in _STALL_NOTICES.items():
        if view.events.is_stalled(stream):
            channels = (each for each, topic in topics.items() if topic in who.subjects)
            if any(channel.needs is stream for channel in channels):
                return notice
    return None


class _Requests:
    """Answers the requests of one WebSocket connection, and keeps track of its subscriptions."""

    def __init__(
        self,
        hub: Hub,
        info: InfoEndpoint,
        relay: Relay | None,
        who: Subscriber,
        writer: FrameWriter,
    ) -> None:
        self.posts: set[asyncio.Task[None]] = set()
        self._hub, self._info, self._relay, self._who, self._writer = hub, info, relay, who, writer
        # The channels that serve each subscription.
        self._channels: dict[ChosenChannel | str, list[ChosenChannel]] = {}

    async def answer(self, text: str | bytes) -> None:
        """Carries out a client's subscribe, unsubscribe, ping or post, or replies with an error."""
        try:
            request = _SocketRequest.model_validate_json(text)
            if request.method == "post":
                await self._begin_post(request)
                return
            if request.method == "ping":
                answer = b'{"channel":"pong"}'
            else:
                answer = await self._change_subscription(request)
        except ValidationError as error:
            answer = frame("error", f"{describe(error)}: {printable(text)}")
        except (ValueError, orjson.JSONEncodeError, HlingestError) as error:
            answer = frame("error", f"{error}: {printable(text)}")
        await self._writer.send(answer)

    async def _change_subscription(self, request: _SocketRequest) -> bytes:
        """Subscribes or unsubscribes as requested, and returns the acknowledgement to send."""
        subscriptions, fields = self._hub.subscriptions, request.subscription
        answer = frame("subscriptionResponse", {"method": request.method, "subscription": fields})
        fields = with_usual_type(fields)
        own = own_channel(self._hub.view, fields)
        key = own or subject_of(fields)
        is_subscribed = key in self._channels
        if is_subscribed == (request.method == "subscribe"):
            raise ValueError("Already subscribed" if is_subscribed else "Already unsubscribed")
        if is_subscribed:
            for channel, subject in self._channels.pop(key):
                subscriptions.remove(self._who, channel, subject)
            return answer
        if len(self._channels) >= _MAX_SUBSCRIPTIONS:
            raise ValueError(f"a connection has at most {_MAX_SUBSCRIPTIONS} subscriptions")
        channels = await channels_for(self._hub, self._relay, own, fields)
        if not self._who.failure:
            for chosen in reversed(channels):
                subscriptions.add(self._who, chosen.channel, [chosen.subject])
                self._channels.setdefault(key, []).append(chosen)
        return answer

    async def _begin_post(self, request: _SocketRequest) -> None:
        """Starts answering a `post` in the background, once few enough are in progress."""
        if request.request is None or request.id is None:
            raise ValueError("a post needs an id and a request")
        orjson.dumps(request.id)  # refuses an id that could not be encoded in the response
        if len(self.posts) >= _MAX_POSTS:
            await asyncio.wait(self.posts, return_when=asyncio.FIRST_COMPLETED)
        self.posts.add(task := asyncio.create_task(self._post(request.id, request.request)))
        task.add_done_callback(self.posts.discard)

    async def _post(self, number: int | str, post: _Post) -> None:
        """Answers an info request that came as a `post`, and refuses any other kind of post."""
        try:
            if post.type != "info":
                raise HttpRefusalError(422, "hlingest takes no actions; send them to the exchange")
            answer = await self._info.answer(post.payload)
            payload = {"type": post.payload["type"], "data": orjson.Fragment(answer.body)}
            response, is_partial = {"type": "info", "payload": payload}, answer.is_partial
        except HttpRefusalError as refusal:
            response = {"type": "error", "payload": f"{refusal.status}: {refusal}"}
            is_partial = False
        with contextlib.suppress(ConnectionError):
            await self._writer.send(
                frame("post", {"id": number, "response": response}, is_partial=is_partial)
            )
