"""Sends messages to JetStream in batches, and reads their acknowledgements in bulk.

The NATS library spends more time on one message and its answer than a publisher can afford for each
message. So this module writes each turn of the event loop's messages to the library's connection
itself, in one write. It also picks the plain acknowledgements out of what comes back, before the
library's parser gets the rest.
"""

import asyncio
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.errors import APIError

from hlingest.bus.errors import OVERTAKEN, TRANSIENT

# Called with the message's stream sequence, and whether it was a duplicate. A duplicate has the
# sequence of the copy that was stored first. The sequence is 0 if it may not have been stored.
OnStored = Callable[[int, bool], None]

_RESEND_S = 0.01
_ACK = (
    rb"MSG %b\.(\d+) \d+ +\d+\r\n"  # NATS 2.9 leaves a space for the absent reply subject
    rb'\{"stream":"\w+", ?"seq":([1-9]\d*)(, ?"duplicate": ?true)?\}\r\n'
)


class Outbox:
    """The messages on their way to JetStream over one connection, until they are acknowledged.

    `on_error` is called with each error after which the connection must not be used.
    """

    def __init__(
        self,
        client: Client,
        counts: Counter[tuple[str, str]],
        on_error: Callable[[APIError], None],
    ) -> None:
        self._client, self._counts, self._on_error = client, counts, on_error
        self._loop = asyncio.get_running_loop()
        self._inbox = client.new_inbox().encode()
        self._number = 0  # of the last message, with which its reply subject ends
        self._unsent: list[bytes] = []
        self._unanswered: dict[int, tuple[bytes, str, OnStored]] = {}  # by number
        self._is_closed = False

    async def open(self) -> None:
        """Subscribes to JetStream's answers, and puts the fast parser before the library's own."""
        client: Any = self._client
        await client.subscribe(f"{self._inbox.decode()}.*", cb=self._on_other_answer)
        await client.flush()  # our writes would overtake the subscription
        client._ps = _AckFilter(client._ps, self._inbox, self._settle)

    @property
    def oldest_unanswered(self) -> int | None:
        """The number of the message that has waited longest for its acknowledgement, or None."""
        return next(iter(self._unanswered), None)

    def send(
        self, kind: str, subject: bytes, headers: bytes, body: bytes, on_stored: OnStored
    ) -> None:
        """Queues a message for JetStream, and has `on_stored` called once it is stored or given up.

        Each line of `headers` ends with CRLF. `kind` is the metrics label under which the message
        is counted, such as "trades".
        """
        self._number += 1
        head_size = len(headers) + len(b"NATS/1.0\r\n\r\n")
        command = b"HPUB %b %b.%d %d %d\r\nNATS/1.0\r\n%b\r\n%b\r\n" % (
            *(subject, self._inbox, self._number),
            *(head_size, head_size + len(body), headers, body),
        )
        self._unanswered[self._number] = (command, kind, on_stored)
        self._write_soon(command)

    def close(self) -> None:
        """Stops sending, and reports each unacknowledged message as possibly not stored."""
        self._is_closed = True
        unanswered, self._unanswered = self._unanswered, {}
        for _, _, on_stored in unanswered.values():
            on_stored(0, False)

    def _write_soon(self, command: bytes) -> None:
        if not self._unsent:
            self._loop.call_soon(self._write)
        self._unsent.append(command)

    def _write(self) -> None:
        commands, self._unsent = self._unsent, []
        client: Any = self._client
        if client.is_connected and not self._is_closed:
            client._transport.write(b"".join(commands))

    def _settle(self, number: int, sequence: int, is_duplicate: bool) -> None:
        """Stops waiting for an acknowledged message, counts it, and calls its sender's callback."""
        if waiting := self._unanswered.pop(number, None):
            _, kind, on_stored = waiting
            self._counts[kind, "duplicate" if is_duplicate else "stored"] += 1
            on_stored(sequence, is_duplicate)

    async def _on_other_answer(self, message: Msg) -> None:
        """Acts on an answer from JetStream that the fast parser, `_AckFilter`, did not recognise.

        A success completes the message, and a transient error has it sent again. If another
        publisher's message got there first, the sender is told that its own was not stored. Any
        other error goes to `on_error`, which ends the connection.
        """
        number = int(message.subject.rpartition(".")[2])
        if number not in self._unanswered:
            return
        answer = orjson.loads(message.data or b"{}")  # without a body, nobody has taken it
        error, is_duplicate = answer.get("error", {}), bool(answer.get("duplicate"))
        if answer.get("seq") and not error:
            self._settle(number, answer["seq"], is_duplicate)
        # Older servers answer "duplicate" with sequence 0 while a peer's copy is being stored.
        elif error.get("err_code") in TRANSIENT or (is_duplicate and not error):
            self._loop.call_later(_RESEND_S, self._write_soon, self._unanswered[number][0])
        elif error.get("err_code") in OVERTAKEN:
            _, _, on_stored = self._unanswered.pop(number)
            on_stored(0, False)
        else:
            self._on_error(
                APIError(err_code=error.get("err_code"), description=error.get("description"))
            )


class _AckFilter:
    """A wrapper of the NATS library's parser that reads plain acknowledgements itself, for speed.

    It passes all other commands on, each one whole.
    """

    def __init__(self, parser: Any, inbox: bytes, settle: Callable[[int, int, bool], None]) -> None:  # noqa: ANN401
        self._parser, self._settle = parser, settle
        self._ack = re.compile(_ACK % re.escape(inbox))
        # Nothing but the answer to our flush can have come, so this begins at a command.
        self._rest = bytes(parser.buf)
        parser.reset()

    def reset(self) -> None:
        self._rest = b""
        self._parser.reset()

    async def parse(self, data: bytes) -> None:
        data, start = self._rest + data, 0
        while True:
            while ack := self._ack.match(data, start):
                number, sequence, duplicate = ack.groups()
                self._settle(int(number), int(sequence), duplicate is not None)
                start = ack.end()
            if (end := _end_of_command(data, start)) is None:
                break
            await self._parser.parse(data[start:end])
            start = end
        self._rest = data[start:]


def _end_of_command(data: bytes, start: int) -> int | None:
    """Returns the offset at which a NATS command and its payload end, or None if incomplete."""
    if (line_end := data.find(b"\r\n", start)) < 0:
        return None
    end = line_end + 2
    if data.startswith((b"MSG ", b"HMSG "), start):
        end += int(data[start:line_end].rpartition(b" ")[2]) + 2
    return end if end <= len(data) else None
