"""Stores one coin's trades in NATS, in order.

Each message has a header with the stream sequence of the coin's previous message.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from nats.js.api import RawStreamMsg

from hlingest.bus.layout import EXPECTED, ID, PREVIOUS, STORED, MessageId
from hlingest.bus.stream import expecting_ours
from hlingest.node.cursor import Cursor
from hlingest.publish.broker import Broker
from hlingest.publish.subject_writer import JobRunner, SubjectWriter


class TradeMessage(NamedTuple):
    """An encoded trade, or a notice of missing trades, that waits to be stored in NATS."""

    id: MessageId
    body: bytes
    on_stored: Callable[[int], None]  # called with a sequence at or before which it is stored


class TradeProgress(Protocol):
    """A view of how far the trades of all the publisher's coins are stored in NATS."""

    coins: frozenset[str]
    stored_to: Cursor
    cursor: str  # the same as text


class TradeWriter(SubjectWriter[TradeMessage]):
    """A writer that stores one coin's trades and gaps in order, and skips those already stored."""

    def __init__(self, broker: Broker, jobs: JobRunner, coin: str, progress: TradeProgress) -> None:
        super().__init__(broker, jobs, "trades", coin)
        self._progress = progress
        self._last_id, self._last_sequence = MessageId(0), 0

    def _step(self) -> bool:
        message_id, body, _ = self.queue[0]
        if message_id.is_gap and self._last_id.height == message_id.height:  # a peer got further
            message_id = max(message_id, self._last_id.of_gap())
        if message_id <= max(self._last_id, MessageId.at(self._progress.stored_to)):
            self._count_skipped()
            self.queue.popleft().on_stored(self._last_sequence)
        else:
            self._send(message_id, body)
        return True

    def _send(self, message_id: MessageId, body: bytes) -> None:
        def on_stored(sequence: int, is_duplicate: bool) -> None:
            if sequence:
                self._last_id, self._last_sequence = message_id, sequence
                self._note_stored(is_duplicate=is_duplicate)
                self.queue.popleft().on_stored(sequence)
            else:
                self.forget_last()
            self._is_busy = False
            self._advance()

        headers = f"{ID}: {message_id.header_on(self._subject)}\r\n"
        headers += f"{PREVIOUS}: {self._last_sequence}\r\n"
        if message_id.is_gap:  # a peer may be storing a gap too, under another id
            headers += f"{EXPECTED}: {self._last_sequence}\r\n"
        if not self._progress.coins:
            headers += f"{STORED}: {self._progress.cursor}\r\n"
        self._begin_sending()
        self._broker.outbox.send("trades", self._encoded_subject, headers.encode(), body, on_stored)

    def _on_last(self, message: RawStreamMsg | None) -> None:
        self._last_id, self._last_sequence = MessageId(0), 0
        if message:
            with expecting_ours(message):
                self._last_id = MessageId.of_header((message.headers or {})[ID])
            self._last_sequence = message.seq or 0
