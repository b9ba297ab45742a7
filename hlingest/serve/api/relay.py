"""Relays the WebSocket channels that only `upstream_url` has, subscribing once for all clients.

Some messages do not name their user, so each user has a connection, and the markets share one. A
subscription that may make upstream close the connection is a "suspect". It is first tried on a
separate connection, where it cannot interrupt the others.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from typing import Any

import aiohttp
import orjson

from hlingest.backoff import Backoff
from hlingest.errors import printable
from hlingest.events.store import Presence
from hlingest.node.paths import Stream
from hlingest.serve.api.forward import Allowance
from hlingest.serve.api.frames import frame
from hlingest.serve.api.relay_socket import PING_S, Message, RelaySocket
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
_TRIAL_CONNECTIONS_A_MINUTE = 6
_MESSAGES_A_MINUTE = 1500
_PINGED_SUBSCRIPTIONS = 300  # beyond this, a ping after each would use up the message limit
_TRIAL_S = 1  # how long the connection must hold to clear a suspect, unless a pong comes first
_SUSPECT_S = 10  # a subscription sent this shortly before a connection is lost becomes a suspect
_MAX_REMEMBERED = 1000
_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 30
_MAX_MESSAGE_BYTES = 16 << 20
_KEPT_BYTES = 1 << 20
_TYPES_BY_CHANNEL = {"user": "userEvents", "activeSpotAssetCtx": "activeAssetCtx"}
_EVENTS_ONLY = ("userEvents", "notification", "trades")
_OWN_USER_EVENTS = {"fills", "nonUserCancel", "twapSliceFills"}


def subject_of(subscription: Json) -> str:
    """Returns a subscription as canonical JSON, so that equal subscriptions have the same key."""
    fields = {name: value for name, value in subscription.items() if value is not None}
    if "user" in fields:
        fields["user"] = str(fields["user"]).lower()
    return orjson.dumps(fields, option=orjson.OPT_SORT_KEYS).decode()


@dataclass
class _SharedSubscription:
    """One upstream subscription, shared by all the clients that asked for it."""

    fields: Json
    kept: list[bytes] = field(default_factory=list)  # what a later subscriber begins with
    has_snapshot: bool = False
    is_suspect: bool = False  # it is kept off the shared connection
    is_refused: bool = False
    has_closed: bool = False  # a connection closed after it once, which may have been the network


@dataclass
class _UserLink:
    """The subscriptions that belong on one upstream connection: one user's, or the markets'."""

    shared: dict[str, _SharedSubscription] = field(default_factory=dict)  # by subject
    changed: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(frozen=True)
class Relayed(Pushes):
    """The channel of messages relayed from upstream, whose subjects are subscriptions as JSON."""

    relay: "Relay"

    def topic(self, view: View) -> Topic:
        self.relay.topic = _RelayTopic(self, view)
        return self.relay.topic


class _RelayTopic(PushTopic):
    """The topic of relayed messages, which holds an upstream subscription while it has clients."""

    def __init__(self, channel: Relayed, view: View) -> None:
        super().__init__(channel, view)
        self._relay = channel.relay

    def open(self, who: Subscriber, subject: str | None) -> None:
        coin = orjson.loads(subject or "").get("coin")
        is_unknown = coin is not None and not self.view.books.knows_coin(str(coin))
        for payload in self._relay.subscribe(subject or "", is_suspect=is_unknown):
            who.stage(payload)
        super().open(who, subject)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if subject and subject not in self.audience:
            self._relay.unsubscribe(subject)


class Relay:
    """Keeps the WebSocket connections to upstream, and passes their messages to subscribers."""

    def __init__(self, url: str, session: aiohttp.ClientSession) -> None:
        self.topic: PushTopic | None = None
        self._url = "ws" + url.rstrip("/").removesuffix("/info").removeprefix("http") + "/ws"
        self._session = session
        self._links: dict[str, _UserLink] = {}  # by user, with "" for the markets
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._connections = Allowance(_CONNECTIONS_A_MINUTE, 60)
        self._trial_connections = Allowance(_TRIAL_CONNECTIONS_A_MINUTE, 60)
        self._trials: asyncio.Task[None] | None = None
        self._fatal: dict[str, None] = {}  # subjects at which upstream has closed, oldest first
        self._messages = Allowance(_MESSAGES_A_MINUTE, 60)

    def check_room(self, subject: str) -> None:
        """Raises `ValueError` if a subscription would exceed one of the relay's limits."""
        user = orjson.loads(subject).get("user", "")
        if user in self._links and subject in self._links[user].shared:
            return
        if user and len({user, *self._links} - {""}) > _MAX_USERS:
            raise ValueError(f"at most {_MAX_USERS} users can be followed upstream")
        if sum(len(link.shared) for link in self._links.values()) >= _MAX_SUBSCRIPTIONS:
            raise ValueError(f"at most {_MAX_SUBSCRIPTIONS} subscriptions can be passed upstream")

    def subscribe(self, subject: str, *, is_suspect: bool) -> list[bytes]:
        """Subscribes upstream if necessary, and returns the first messages for a new subscriber.

        `subject` is the subscription as JSON. `is_suspect` says that it may make upstream close the
        connection, so it is first tried on a separate one.
        """
        fields = orjson.loads(subject)
        if (user := fields.get("user", "")) not in self._links:
            self._links[user] = _UserLink()
            self._tasks[user] = asyncio.create_task(self._stay_connected(self._links[user]))
        self._links[user].changed.set()
        new = _SharedSubscription(fields, is_suspect=is_suspect or subject in self._fatal)
        shared = self._links[user].shared.setdefault(subject, new)
        self._begin_trials()
        return shared.kept

    def unsubscribe(self, subject: str) -> None:
        user = orjson.loads(subject).get("user", "")
        link = self._links[user]
        del link.shared[subject]
        link.changed.set()
        if not link.shared:
            del self._links[user]
            self._tasks.pop(user).cancel()

    async def close(self) -> None:
        tasks = [*self._tasks.values(), *filter(None, [self._trials])]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    @contextlib.asynccontextmanager
    async def _connected(self, allowance: Allowance) -> AsyncIterator[RelaySocket]:
        await allowance.take(1, 60)
        async with self._session.ws_connect(self._url, max_msg_size=_MAX_MESSAGE_BYTES) as socket:
            yield RelaySocket(socket, self._messages)

    async def _stay_connected(self, link: _UserLink) -> None:
        """Relays one upstream connection's messages, and reconnects whenever it is lost.

        Subscribers get one error message for each outage.
        """
        backoff, is_told = Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S), False
        while True:
            with contextlib.suppress(aiohttp.ClientError, OSError):
                async with self._connected(self._connections) as socket:
                    asking = asyncio.create_task(self._sync_subscriptions(link, socket))
                    try:
                        while True:
                            self._pass_on(link, await socket.receive())
                            backoff.reset()
                            is_told = False
                    finally:
                        asking.cancel()
                        self._suspect(link, socket.suspects(_SUSPECT_S))
            for subject, shared in link.shared.items():
                if not shared.is_refused:
                    shared.kept, shared.has_snapshot = [], False
                    if not is_told:
                        self._send(
                            subject,
                            frame("error", f"upstream is lost, and is tried again: {subject}"),
                        )
            is_told = True
            await backoff.pause()

    async def _sync_subscriptions(self, link: _UserLink, socket: RelaySocket) -> None:
        """Subscribes and unsubscribes on `socket` to match `link`, and pings upstream regularly.

        `link` lists the subscriptions that clients want on this connection. Those that may make
        upstream close the connection are left out.
        """
        asked: dict[str, _SharedSubscription] = {}
        is_ping_due = False  # its pong shows that upstream has taken the subscriptions before it
        with contextlib.suppress(aiohttp.ClientError, OSError):
            while True:
                link.changed.clear()
                gone = next((key for key in asked if link.shared.get(key) is not asked[key]), None)
                trusted = (key for key, shared in link.shared.items() if not shared.is_suspect)
                if gone:
                    del asked[gone]
                    is_ping_due = True
                    await socket.unsubscribe(gone)
                elif new := next((key for key in trusted if key not in asked), None):
                    asked[new] = link.shared[new]
                    await socket.subscribe(new, asked[new].fields)
                    # A refusal can follow an acknowledgement. A pong in between shows whether
                    # it concerns this subscription or the next.
                    is_ping_due = len(asked) > _PINGED_SUBSCRIPTIONS
                    if not is_ping_due:
                        await socket.ping()
                elif is_ping_due:
                    is_ping_due = False
                    await socket.ping()
                else:
                    try:
                        async with asyncio.timeout(PING_S):
                            await link.changed.wait()
                    except TimeoutError:
                        is_ping_due = True

    def _suspect(self, link: _UserLink, subjects: list[str]) -> None:
        """Flags subscriptions that may have made upstream disconnect, and starts testing them.

        The tests use a separate connection, so that they cannot interrupt the other subscriptions.
        """
        for subject in link.shared.keys() & subjects:
            link.shared[subject].is_suspect = link.shared[subject].has_closed = True
        self._begin_trials()

    def _next_suspect(self) -> tuple[_UserLink, str] | None:
        for link in self._links.values():
            for subject, shared in link.shared.items():
                if shared.is_suspect and not shared.is_refused:
                    return link, subject
        return None

    def _begin_trials(self) -> None:
        if (self._trials is None or self._trials.done()) and self._next_suspect():
            self._trials = asyncio.create_task(self._try_suspects())

    async def _try_suspects(self) -> None:
        """Tests each subscription that may make upstream disconnect, on a separate connection."""
        backoff = Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S)
        while self._next_suspect():
            try:
                async with self._connected(self._trial_connections) as socket:
                    while (suspect := self._next_suspect()) and await self._try(*suspect, socket):
                        pass
            except (aiohttp.ClientError, OSError):  # upstream is down, whatever it is asked
                await backoff.pause()

    async def _try(self, link: _UserLink, subject: str, socket: RelaySocket) -> bool:
        """Tests on a spare connection whether upstream accepts a subscription that is in doubt.

        If so, the subscription may join the shared connection. An error, or a second disconnection,
        refuses it to its clients. Returns whether the spare connection can be used again.
        """
        shared = link.shared[subject]
        await socket.subscribe(subject, shared.fields)
        try:
            await socket.ping()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TRIAL_S):
                    while (message := await socket.receive()).channel not in ("pong", "error"):
                        pass
                    if message.channel == "error":
                        self._refuse(shared, subject, _error_text(message))
                        return False  # upstream may be about to close it
        except (aiohttp.ClientError, OSError):
            if shared.has_closed or subject in self._fatal:
                self._refuse(shared, subject, f"upstream closes the connection at {subject}")
                self._fatal[subject] = None
            shared.has_closed = True
            if len(self._fatal) > _MAX_REMEMBERED:
                del self._fatal[next(iter(self._fatal))]
            return False
        shared.is_suspect = False
        link.changed.set()
        await socket.unsubscribe(subject)
        return True

    def _refuse(self, shared: _SharedSubscription, subject: str, cause: str) -> None:
        """Sends an error to a subscription's present clients, and keeps it for later clients."""
        shared.kept, shared.is_refused = [frame("error", cause)], True
        self._send(subject, shared.kept[0])

    def _serves_itself(self, event: Json) -> bool:
        """Returns whether a `userEvents` message from upstream duplicates what hlingest sends.

        hlingest builds some kinds of user event from the node's files itself.
        """
        if not (self.topic and isinstance(funding := event.get("funding"), dict)):
            return event.keys() <= _OWN_USER_EVENTS
        view = self.topic.view
        is_written = view.events.presence(Stream.MISC_EVENTS) is Presence.WRITTEN
        return is_written and view.limits.allows(str(funding.get("coin")))

    def _pass_on(self, link: _UserLink, message: Message) -> None:
        """Sends a message from upstream to the clients of the subscriptions that it concerns."""
        channel, data, text, refused = message
        if channel == "user" and isinstance(data, dict) and self._serves_itself(data):
            return
        for subject, shared in list(link.shared.items()):
            if channel == "error" and subject == refused:
                shared.is_suspect = True  # so that it is not asked for again
                self._refuse(shared, subject, _error_text(message))
            elif shared.is_suspect:
                continue
            elif channel == "error" and refused is None:
                self._send(subject, frame("error", _error_text(message)))
            elif _is_for(shared.fields, channel, data):
                self._keep(link, subject, text, data)
                self._send(subject, text)

    def _keep(self, link: _UserLink, subject: str, text: bytes, data: object) -> None:
        """Stores a message for later subscribers, who need the last snapshot and what followed it.

        A channel without snapshots keeps only its latest message, or none if it carries events such
        as trades. When too much has piled up, the relay subscribes anew for a fresh snapshot.
        """
        shared = link.shared[subject]
        is_first_part = isinstance(data, str) and not shared.has_snapshot  # packed; deltas follow
        if is_first_part or (isinstance(data, dict) and data.get("isSnapshot")):
            shared.kept, shared.has_snapshot = [text], True
        elif not shared.has_snapshot:
            shared.kept = [] if shared.fields["type"] in _EVENTS_ONLY else [text]
        elif sum(map(len, shared.kept[1:])) < _KEPT_BYTES:
            shared.kept.append(text)
        else:  # subscribing anew brings a fresh snapshot
            link.shared[subject] = _SharedSubscription(shared.fields)
            link.changed.set()

    def _send(self, subject: str, payload: bytes) -> None:
        if self.topic:
            self.topic.send(subject, payload)


def _error_text(message: Message) -> str:
    return f"upstream: {printable(str(message.data), 1000)}"


def _is_for(fields: Json, channel: str, data: Any) -> bool:  # noqa: ANN401
    """Returns whether a message from upstream belongs to the subscription with these fields."""
    if fields["type"] not in (channel, _TYPES_BY_CHANNEL.get(channel)):
        return False
    item = data[0] if isinstance(data, list) and data else data
    if not isinstance(item, dict):
        return True
    in_message = {
        "coin": item.get("coin", item.get("s")),
        "interval": item.get("i"),
        "dex": item.get("dex"),
    }
    return all(
        value is None or value == fields.get(name, "" if name == "dex" else value)
        for name, value in in_message.items()
    )
