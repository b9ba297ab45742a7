"""Matches the answers on a WebSocket to upstream with the subscriptions that they concern.

Upstream answers requests in order, but a refusal need not repeat its request. At some mistakes,
such as a coin that does not exist, it closes the connection without any message.
"""

import time
from collections import deque
from typing import Any, NamedTuple

import aiohttp
import orjson

from hlingest.serve.api.forward import Allowance
from hlingest.serve.api.shapes import Json

PING_S = 30

_MAX_UNANSWERED = 2000


class Message(NamedTuple):
    """A message from upstream, both parsed and as the original text."""

    channel: str
    data: Any
    text: bytes
    # For an error, the subject that it refuses: None if unknown, "" if it ends no subscription.
    refused: str | None = None


class _UpstreamRequest(NamedTuple):
    method: str
    subject: str = ""


class RelaySocket:
    """A WebSocket to upstream that tracks which of its requests were answered or refused.

    Subscriptions are identified by their subject, which is their canonical JSON.
    """

    def __init__(self, socket: aiohttp.ClientWebSocketResponse, allowance: Allowance) -> None:
        self.asked: dict[str, Json] = {}  # the present subscriptions, by subject
        # Subscriptions that no pong has followed yet: the time sent, and the pings sent by then.
        self._unproven: dict[str, tuple[float, int]] = {}
        self._socket, self._allowance = socket, allowance
        self._unanswered: deque[_UpstreamRequest] = deque(maxlen=_MAX_UNANSWERED)
        self._last_answered = _UpstreamRequest("ping")
        self._pings = self._pongs = 0

    def suspects(self, within_s: float) -> list[str]:
        """Returns the subscriptions that may have made upstream close this connection.

        They were sent in the last `within_s` seconds, and no later ping has been answered.
        """
        since = time.monotonic() - within_s
        return [subject for subject, (sent_at, _) in self._unproven.items() if sent_at > since]

    async def subscribe(self, subject: str, fields: Json) -> None:
        await self._allowance.take(1, 60)
        self.asked[subject], self._unproven[subject] = fields, (time.monotonic(), self._pings)
        await self._send("subscribe", subject, fields)

    async def unsubscribe(self, subject: str) -> None:
        await self._allowance.take(1, 60)
        self._unproven.pop(subject, None)
        if fields := self.asked.pop(subject, None):  # or else it was refused
            await self._send("unsubscribe", subject, fields)

    async def ping(self) -> None:
        await self._allowance.take(1, 60)
        self._pings += 1
        await self._send("ping")

    async def receive(self, timeout_s: float = 2 * PING_S) -> Message:
        """Returns upstream's next message, and records which request it answers or refuses.

        Raises `OSError` if the socket ends, or is silent for `timeout_s` seconds.
        """
        while (frame := await self._socket.receive(timeout_s)).type is aiohttp.WSMsgType.TEXT:
            try:
                parsed = orjson.loads(text := frame.data.encode())
                channel, data = str(parsed["channel"]), parsed.get("data")
            except (ValueError, LookupError, TypeError):
                continue  # a greeting
            if channel == "pong":
                self._on_pong()
            elif channel == "subscriptionResponse" and isinstance(data, dict):
                self._on_answer(data.get("method"))
            refused = self._refused_by(data) if channel == "error" else None
            return Message(channel, data, text, refused)
        raise ConnectionError

    def _on_pong(self) -> None:
        self._on_answer("ping")
        self._pongs += 1
        unproven = self._unproven.items()
        self._unproven = {subject: sent for subject, sent in unproven if sent[1] >= self._pongs}

    def _on_answer(self, method: object) -> None:
        """Records upstream's answer to the oldest pending request of a method, such as `subscribe`.

        Upstream answers in order, so all earlier requests stop being pending too.
        """
        if any(each.method == method for each in self._unanswered):
            while (answered := self._unanswered.popleft()).method != method:
                pass
            self._last_answered = answered

    def _refused_by(self, error: object) -> str | None:
        """Works out which subscription an error from upstream refuses, and forgets it.

        Returns the subscription as JSON, "" if the error concerns another kind of request, or None
        if it is unclear which request is meant.
        """
        text = error if isinstance(error, str) else orjson.dumps(error).decode()
        named = [each for each, fields in self.asked.items() if _is_named(fields, text)]
        due = self._unanswered[0] if self._unanswered else None
        if due and due.subject and (not named or _is_named(orjson.loads(due.subject), text)):
            refused = self._unanswered.popleft()
        elif named:  # one with fewer fields can be a part of the one that is meant
            refused = _UpstreamRequest("subscribe", max(named, key=len))
            if refused in self._unanswered:
                self._unanswered.remove(refused)
        elif self._last_answered.subject:  # a refusal can also follow the acknowledgement
            refused = self._last_answered
        else:
            return None
        if refused.method != "subscribe":
            return ""
        self.asked.pop(refused.subject, None)
        return refused.subject

    async def _send(self, method: str, subject: str = "", fields: Json | None = None) -> None:
        self._unanswered.append(_UpstreamRequest(method, subject))
        request = {"method": method, "subscription": fields} if fields else {"method": method}
        await self._socket.send_str(orjson.dumps(request).decode())


def _is_named(fields: Json, error: str) -> bool:
    """Returns whether an error's text quotes every string field of a subscription.

    Requiring the quotes keeps BTC from matching BTCC.
    """
    texts = (value for value in fields.values() if isinstance(value, str))
    return all(f'"{each}"' in error or f"'{each}'" in error for each in texts)
