"""One subject's messages, stored one at a time, so that no failure can put them out of order."""

import asyncio
import time
from collections import deque
from typing import Generic, NamedTuple, TypeVar

from nats.js.api import RawStreamMsg

from hlingest.bus.layout import ID, MessageId
from hlingest.bus.stream import last_message
from hlingest.errors import InputError
from hlingest.publish.broker import Broker, BrokerError

T = TypeVar("T")


class Head(NamedTuple):
    """A subject's last message."""

    id: MessageId
    sequence: int
    headers: dict[str, str]
    is_whole: bool = True  # a consumer has an exact book after it
    time_ns: int = 0


class Lane(Generic[T]):
    def __init__(self, broker: Broker, subject: str) -> None:
        self.queue: deque[T] = deque()
        self._broker, self._subject = broker, subject
        self._head: Head | None = None
        self._trusted_until, self._connection = 0.0, 0
        self._wake = asyncio.Event()

    def put(self, item: T) -> None:
        self.queue.append(item)
        self._wake.set()

    def forget_head(self) -> None:
        self._connection = self._trusted_until = 0

    async def run(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            while self.queue:
                try:
                    await self._step()
                except BrokerError:
                    continue  # the next step waits for the broker

    async def _step(self) -> None:
        """Deals with the first in the queue, or gets nearer to that."""
        raise NotImplementedError

    async def _current_head(self) -> Head | None:
        """Whatever the stream has gained since it was asked, it still knows by its id.

        So a publisher that lags by any time adds nothing twice: older messages are skipped.
        """
        broker = self._broker
        while not (
            broker.is_up.is_set()
            and self._connection == broker.connections
            and time.monotonic() < self._trusted_until
        ):
            await broker.is_up.wait()
            self._connection, self._trusted_until = (
                broker.connections,
                time.monotonic() + max(broker.window_s / 2, 0.5),
            )
            message = await broker.ask(lambda stream: last_message(stream, self._subject))
            self._head = self._head_of(message) if message else None
        return self._head

    def _head_of(self, message: RawStreamMsg) -> Head:
        headers = message.headers or {}
        try:
            return Head(MessageId.of_header(headers[ID]), message.seq or 0, headers)
        except (KeyError, ValueError, TypeError):
            raise InputError(f"the last message on {self._subject} is not hlingest's") from None

    def _skipped(self) -> None:
        self._broker.counts[self._subject.split(".")[1], "skipped"] += 1
