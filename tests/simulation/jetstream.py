"""A model of a JetStream server, which speaks NATS's protocol to the real client library.

It shares no code with the product. `tests/publish` runs the same publisher against a real server.
"""

import asyncio
import base64
import contextvars
import json
import time
from collections import deque
from typing import NamedTuple

from tests.simulation.chain import format_time
from tests.simulation.clock import PROCESS

_NO_RESPONDERS = b"NATS/1.0 503\r\n\r\n"
_STATUS_OF = {10059: 404, 10037: 404, 10065: 400, 10071: 400, 10158: 409, 10167: 429}
_COMMIT_S = 0.004  # in a cluster, between taking a message and storing it


class Stored(NamedTuple):
    subject: str
    headers: bytes
    body: bytes
    time_ns: int
    id: str | None


class _Wire:
    """Carries data one way, in order and after a delay."""

    def __init__(self, deliver, delay_s):
        self.delay_s, self.is_cut = delay_s, False
        self._deliver, self._pending = deliver, deque()

    def send(self, data):
        self._pending.append((time.monotonic() + self.delay_s, data))
        if len(self._pending) == 1:
            _later(self.delay_s, self._arrive)

    def _arrive(self):
        arrived = []
        while self._pending and self._pending[0][0] <= time.monotonic() + 1e-6:
            arrived.append(self._pending.popleft()[1])
        if self._pending:
            _later(self._pending[0][0] - time.monotonic(), self._arrive)
        if arrived and not self.is_cut:
            self._deliver(b"".join(arrived))


def _later(delay_s, job):
    asyncio.get_running_loop().call_later(delay_s, job, context=contextvars.Context())


class Link:
    """One client's connection. To the client it is a `StreamWriter`."""

    def __init__(self, server, delay_s):
        self.owner, self.reader = PROCESS.get(), asyncio.StreamReader()
        self.up, self.down = _Wire(self._on_data, delay_s), _Wire(self.reader.feed_data, delay_s)
        self.subscriptions = {}  # the subject of each, by its number
        self._server, self._unread = server, b""
        self.down.send(b'INFO {"version":"2.10.0","headers":true,"max_payload":1048576}\r\n')

    def write(self, data):
        self.up.send(data)

    def writelines(self, pieces):
        self.up.send(b"".join(pieces))

    async def drain(self):
        pass

    async def wait_closed(self):
        pass

    def close(self):
        if not self.down.is_cut:
            self.up.is_cut = self.down.is_cut = True
            self._server.links.remove(self)
            self.reader.feed_eof()

    def deliver(self, inbox, subject, headers, body, reply=""):
        for number, pattern in self.subscriptions.items():
            if _matches(pattern, inbox):
                sizes = [len(headers)] * bool(headers) + [len(headers) + len(body)]
                words = ["HMSG" if headers else "MSG", subject, number, reply, *map(str, sizes)]
                self.down.send(
                    f"{' '.join(filter(None, words))}\r\n".encode() + headers + body + b"\r\n"
                )

    def _on_data(self, data):
        self._unread += data
        while b"\r\n" in self._unread and not self.up.is_cut:
            line, _, rest = self._unread.partition(b"\r\n")
            verb, *words = line.decode().split()
            if verb in ("PUB", "HPUB"):
                size = int(words.pop())
                if len(rest) < size + 2:
                    return
                head_size = int(words.pop()) if verb == "HPUB" else 0
                subject, reply = [*words, ""][:2]
                self._server.on_message(
                    self, subject, reply, rest[:head_size], rest[head_size:size]
                )
                rest = rest[size + 2 :]
            elif verb == "SUB":
                self.subscriptions[words[-1]] = words[0]
            elif verb == "UNSUB":
                self.subscriptions.pop(words[0], None)
            elif verb == "PING":
                self.down.send(b"PONG\r\n")
            self._unread = rest


class _Consumer:
    def __init__(self, server, link, config):
        self.link, self.delivered = link, 0
        self._server, self._inbox = server, config["deliver_subject"]
        self._filter, self._sent_at = config["filter_subject"], time.monotonic()
        self._read_to = config.get("opt_start_seq", 1) - 1
        if start := config.get("opt_start_time"):
            self._read_to = sum(format_time(each.time_ns) < start[:19] for each in server.messages)
        _later(1, self._beat)

    def push(self):
        later = enumerate(self._server.messages[self._read_to :], self._read_to + 1)
        wanted = [
            (sequence, each) for sequence, each in later if _matches(self._filter, each.subject)
        ]
        self._read_to = max(self._read_to, len(self._server.messages))
        for count, (sequence, message) in enumerate(wanted, 1):
            self.delivered, self._sent_at = self.delivered + 1, time.monotonic()
            numbers = f"{sequence}.{self.delivered}.{message.time_ns}.{len(wanted) - count}"
            self.link.deliver(self._inbox, *message[:3], f"$JS.ACK.HLINGEST.c.1.{numbers}")

    def _beat(self):
        if self.link not in self._server.links:
            return
        if time.monotonic() - self._sent_at >= 1:
            last = f"Nats-Last-Consumer: {self.delivered}\r\nNats-Last-Stream: {self._read_to}"
            headers = f"NATS/1.0 100 Idle Heartbeat\r\n{last}\r\n\r\n".encode()
            self.link.deliver(self._inbox, self._inbox, headers, b"")
        _later(1, self._beat)


class JetStream:
    """`trouble` is how it takes messages: an error's code, "nobody", "deaf" or "mute"."""

    def __init__(self, draw, *, is_cluster):
        self.messages, self.links = [], []
        self.is_up, self.trouble = True, None
        self.connections = 0
        self._draw, self._is_cluster = draw, is_cluster
        self._config = self._creating_until = None
        self._sequences = {}  # by id; 0 while a message is being stored
        self._consumers = []
        self._boots = 0

    async def open_connection(self, **_):
        await asyncio.sleep(0.001)
        if not self.is_up:
            raise ConnectionRefusedError("the server is down")
        self.connections += 1
        self.links.append(link := Link(self, self._draw.choice((0.0002, 0.002, 0.01))))
        return link.reader, link

    def go_down(self, lost_s):
        """Ends all connections, and loses the messages of the last seconds."""
        self.is_up, self._boots = False, self._boots + 1
        for link in list(self.links):
            link.close()
        kept_until_ns = time.time_ns() - lost_s * 10**9
        self.messages = [each for each in self.messages if each.time_ns <= kept_until_ns]
        self._sequences = {each.id: sequence for sequence, each in enumerate(self.messages, 1)}

    def on_message(self, link, subject, reply, headers, body):
        def answer(content):
            link.deliver(reply, reply, b"", json.dumps(content, separators=(",", ":")).encode())

        if subject.startswith("$JS.API."):
            answer(self._answer(link, subject.split(".")[2:], json.loads(body or "{}")))
            return
        for each in self.links:
            each.deliver(subject, subject, headers, body, reply)
        if self.trouble == "nobody":
            link.deliver(reply, reply, _NO_RESPONDERS, b"")
        elif isinstance(self.trouble, int):
            answer(_error(self.trouble))
        elif self.trouble != "deaf":
            self._take(subject, headers, body, (lambda _: None) if self.trouble else answer)

    def _take(self, subject, headers, body, answer):
        fields = dict(line.split(": ", 1) for line in headers.decode().split("\r\n")[1:] if line)
        message_id, boots = fields.get("Nats-Msg-Id"), self._boots
        twin = self._sequences.get(message_id) if message_id else None
        if twin == 0:
            answer(_error(10158))
            return
        if (
            twin
            and time.time_ns() - self.messages[twin - 1].time_ns < self._config["duplicate_window"]
        ):
            answer({"stream": "HLINGEST", "seq": twin, "duplicate": True})
            return

        def commit():
            own = (
                number for number, each in enumerate(self.messages, 1) if each.subject == subject
            )
            expected = fields.get("Nats-Expected-Last-Subject-Sequence")
            if expected and int(expected) != max(own, default=0):
                self._sequences.pop(message_id, None)
                answer(_error(10071))
            elif boots == self._boots:
                self.messages.append(Stored(subject, headers, body, time.time_ns(), message_id))
                self._sequences[message_id] = len(self.messages)
                answer({"stream": "HLINGEST", "seq": len(self.messages)})
                self._consumers = [each for each in self._consumers if each.link in self.links]
                for consumer in self._consumers:
                    consumer.push()

        self._sequences[message_id] = 0
        if self._is_cluster:
            _later(_COMMIT_S, commit)
        else:
            commit()

    def _answer(self, link, words, request):
        if words[:2] == ["STREAM", "CREATE"]:
            if self._config:
                return _error(10065)
            self._config = request
        elif words[:2] == ["STREAM", "NAMES"]:
            return {"streams": ["HLINGEST"] if self._config else None}
        if not self._config:
            return _error(10059)
        if words[:2] == ["STREAM", "MSG"]:
            return self._find(request)
        if words[0] == "CONSUMER":
            self._consumers.append(consumer := _Consumer(self, link, request["config"]))
            consumer.push()
            names = {"name": "c", "stream_name": "HLINGEST", "created": _time_text(0)}
            return names | {"config": request["config"], "num_pending": consumer.delivered}
        pattern, count = request.get("subjects_filter", ""), len(self.messages)
        subjects = {each.subject: 1 for each in self.messages if _matches(pattern, each.subject)}
        state = {"messages": count, "bytes": 0, "first_seq": min(count, 1), "last_seq": count}
        return {
            "config": self._config,
            "state": state | {"consumer_count": 0, "subjects": subjects},
        }

    def _find(self, request):
        for sequence in range(len(self.messages), 0, -1):
            subject, headers, body, time_ns, _ = self.messages[sequence - 1]
            if request.get("seq") == sequence or request.get("last_by_subj") == subject:
                found = {"subject": subject, "seq": sequence, "time": _time_text(time_ns)}
                encoded = {"hdrs": base64.b64encode(headers), "data": base64.b64encode(body)}
                return {"message": found | {name: each.decode() for name, each in encoded.items()}}
        return _error(10037)


def _error(code):
    return {"error": {"code": _STATUS_OF.get(code, 503), "err_code": code, "description": "no"}}


def _time_text(time_ns):
    return format_time(time_ns) + "Z"


def _matches(pattern, subject):
    return pattern == subject or pattern == subject.rpartition(".")[0] + ".*"
