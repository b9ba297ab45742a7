"""WebSocket channels that only `upstream_url` has. Each is subscribed to once, for all clients.

Some messages do not name their user, so each user has a connection, and the markets share one.
"""

import asyncio
import contextlib
from dataclasses import dataclass, field
from typing import Any

import aiohttp
import orjson

from hlingest.backoff import Backoff
from hlingest.errors import printable
from hlingest.serve.api.forward import Allowance
from hlingest.serve.api.frames import frame
from hlingest.serve.api.shapes import Json
from hlingest.serve.delivery.pushes import Pushes, PushTopic
from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Topic
from hlingest.serve.view import View

# The public limits are 10 connections, 30 new ones a minute, 1,000 subscriptions and 2,000
# messages a minute. The operator's bots may share this host's address, and need some of each.
_MAX_USERS = 7
_MAX_SUBSCRIPTIONS = 900
_CONNECTIONS_A_MINUTE = 20
_MESSAGES_A_MINUTE = 1500
_PING_S = 30
_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 30
_MAX_MESSAGE_BYTES = 16 << 20
_KEPT_BYTES = 1 << 20
_TYPES_BY_CHANNEL = {"user": "userEvents", "activeSpotAssetCtx": "activeAssetCtx"}
_EVENTS_ONLY = ("userEvents", "notification", "trades")
_OWN_USER_EVENTS = {"fills", "nonUserCancel", "twapSliceFills"}


def subject_of(subscription: Json) -> str:
    fields = {name: value for name, value in subscription.items() if value is not None}
    fields |= {"user": str(fields["user"]).lower()} if "user" in fields else {}
    return orjson.dumps(fields, option=orjson.OPT_SORT_KEYS).decode()


@dataclass
class _Shared:
    fields: Json
    kept: list[bytes] = field(default_factory=list)  # what a later subscriber begins with
    has_snapshot: bool = False


@dataclass
class _Link:
    shared: dict[str, _Shared] = field(default_factory=dict)  # by subject
    changed: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(frozen=True)
class Relayed(Pushes):
    """A subject is a subscription's JSON."""

    relay: "Relay"

    def topic(self, view: View) -> Topic:
        self.relay.topic = _RelayTopic(self, view)
        return self.relay.topic


class _RelayTopic(PushTopic):
    def __init__(self, channel: Relayed, view: View) -> None:
        super().__init__(channel, view)
        self._relay = channel.relay

    def open(self, who: Subscriber, subject: str | None) -> None:
        for piece in self._relay.subscribe(subject or ""):
            who.stage(piece)
        super().open(who, subject)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if subject and subject not in self.audience:
            self._relay.unsubscribe(subject)


class Relay:
    def __init__(self, url: str, session: aiohttp.ClientSession) -> None:
        self.topic: PushTopic | None = None
        self._url = "ws" + url.rstrip("/").removesuffix("/info").removeprefix("http") + "/ws"
        self._session = session
        self._links: dict[str, _Link] = {}  # by user
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._connections = Allowance(_CONNECTIONS_A_MINUTE, 60)
        self._messages = Allowance(_MESSAGES_A_MINUTE, 60)

    def check_room(self, subject: str) -> None:
        user = orjson.loads(subject).get("user", "")
        if user in self._links and subject in self._links[user].shared:
            return
        if user and len({user, *self._links} - {""}) > _MAX_USERS:
            raise ValueError(f"at most {_MAX_USERS} users can be followed upstream")
        if sum(len(link.shared) for link in self._links.values()) >= _MAX_SUBSCRIPTIONS:
            raise ValueError(f"at most {_MAX_SUBSCRIPTIONS} subscriptions can be passed upstream")

    def subscribe(self, subject: str) -> list[bytes]:
        fields = orjson.loads(subject)
        if (user := fields.get("user", "")) not in self._links:
            self._links[user] = _Link()
            self._tasks[user] = asyncio.create_task(self._keep_up(self._links[user]))
        self._links[user].changed.set()
        return self._links[user].shared.setdefault(subject, _Shared(fields)).kept

    def unsubscribe(self, subject: str) -> None:
        link = self._links[user := orjson.loads(subject).get("user", "")]
        del link.shared[subject]
        link.changed.set()
        if not link.shared:
            del self._links[user]
            self._tasks.pop(user).cancel()

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def _keep_up(self, link: _Link) -> None:
        backoff, is_told = Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S), False
        while True:
            await self._connections.take(1, 60)
            with contextlib.suppress(aiohttp.ClientError, OSError):
                async with self._session.ws_connect(
                    self._url, max_msg_size=_MAX_MESSAGE_BYTES
                ) as socket:
                    asking = asyncio.create_task(self._ask(link, socket))
                    try:
                        while (
                            message := await socket.receive(2 * _PING_S)
                        ).type is aiohttp.WSMsgType.TEXT:
                            backoff.reset()
                            is_told = False
                            self._pass_on(link, message.data.encode())
                    finally:
                        asking.cancel()
            for subject, shared in link.shared.items():
                shared.kept, shared.has_snapshot = [], False
                if not is_told:
                    self._send(
                        subject, frame("error", f"upstream is lost, and is tried again: {subject}")
                    )
            is_told = True
            await backoff.pause()

    async def _ask(self, link: _Link, socket: aiohttp.ClientWebSocketResponse) -> None:
        """Keeps the connection's subscriptions as the link's are."""
        asked: dict[str, _Shared] = {}
        with contextlib.suppress(aiohttp.ClientError, OSError):
            while True:
                link.changed.clear()
                gone = next((key for key in asked if link.shared.get(key) is not asked[key]), None)
                new = next((key for key in link.shared if key not in asked), None)
                message: Json = {"method": "ping"}
                if gone:
                    message = {"method": "unsubscribe", "subscription": asked.pop(gone).fields}
                elif new:
                    asked[new] = link.shared[new]
                    message = {"method": "subscribe", "subscription": asked[new].fields}
                else:
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(link.changed.wait(), _PING_S)
                        continue
                await self._messages.take(1, 60)
                await socket.send_str(orjson.dumps(message).decode())

    def _pass_on(self, link: _Link, text: bytes) -> None:
        try:
            message = orjson.loads(text)
            channel, data = str(message["channel"]), message["data"]
        except (ValueError, LookupError, TypeError):
            return  # a greeting or a pong
        if channel == "user" and isinstance(data, dict) and data.keys() <= _OWN_USER_EVENTS:
            return
        for subject, shared in list(link.shared.items()):
            if channel == "error":
                if all(
                    str(value) in str(data)
                    for value in shared.fields.values()
                    if isinstance(value, str)
                ):
                    shared.kept = [frame("error", f"upstream: {printable(str(data), 1000)}")]
                    self._send(subject, shared.kept[0])
            elif _is_for(shared.fields, channel, data):
                self._keep(link, subject, text, data)
                self._send(subject, text)

    def _keep(self, link: _Link, subject: str, text: bytes, data: object) -> None:
        shared = link.shared[subject]
        is_first_part = (
            isinstance(data, str) and not shared.has_snapshot
        )  # packed, with deltas to come
        if is_first_part or (isinstance(data, dict) and data.get("isSnapshot")):
            shared.kept, shared.has_snapshot = [text], True
        elif not shared.has_snapshot:
            shared.kept = [] if shared.fields["type"] in _EVENTS_ONLY else [text]
        elif sum(map(len, shared.kept[1:])) < _KEPT_BYTES:
            shared.kept.append(text)
        else:  # subscribing anew brings a fresh snapshot
            link.shared[subject] = _Shared(shared.fields)
            link.changed.set()

    def _send(self, subject: str, piece: bytes) -> None:
        if self.topic:
            self.topic.send(subject, piece)


def _is_for(fields: Json, channel: str, data: Any) -> bool:  # noqa: ANN401
    if fields["type"] not in (channel, _TYPES_BY_CHANNEL.get(channel)):
        return False
    item = data[0] if isinstance(data, list) and data else data
    if not isinstance(item, dict):
        return True
    told = {
        "coin": item.get("coin", item.get("s")),
        "interval": item.get("i"),
        "dex": item.get("dex"),
    }
    return all(
        value is None or value == fields.get(name, "" if name == "dex" else value)
        for name, value in told.items()
    )
