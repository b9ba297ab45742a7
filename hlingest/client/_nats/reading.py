"""Reads the stream in order, over one connection after another."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, Iterator
from itertools import chain
from typing import Generic, Protocol, TypeVar

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy, Header, StreamInfo
from nats.js.errors import NotFoundError

from hlingest.backoff import Backoff
from hlingest.bus.connection import FAILURES, TIMEOUT_S, RefusedError, Servers, close
from hlingest.bus.errors import refuse_if_forbidden, refuse_if_lasting
from hlingest.bus.layout import MARKS, STREAM
from hlingest.bus.stream import check_version
from hlingest.client._errors import ClientError
from hlingest.client._nats.bookmark import Bookmark
from hlingest.errors import cause_of
from hlingest.v1 import orderbook_pb2 as pb

T_co = TypeVar("T_co", covariant=True)

_TICK_S = 0.25
_RETRY_S = 0.25
_BEAT_S = 1
_SILENT_S = 3.5
_FIRST_MARK_S = 1.5
_QUEUED = 64  # beyond these, the server's flow control holds the rest back


class MessageHandler(Protocol[T_co]):
    """What a loop remembers across connections."""

    async def starts(self, client: Client, info: StreamInfo) -> dict[str, int]:
        """The subjects to read, each with the first sequence."""

    def on_message(self, message: Msg, sequence: int) -> Iterator[T_co]: ...
    def on_end(self, subject: str, sequence: int = 0) -> Iterator[T_co]:
        """All that is stored of one of the `starts` has been read, up to that sequence at least."""

    def on_marks(self, alive: list[pb.PublisherMark]) -> Iterator[T_co]: ...
    def on_disconnect(self) -> Iterator[T_co]: ...
    def rewind(self, sequence: int, *, is_loss: bool) -> None:
        """Goes back to a sequence, since later ones may stand for other messages now."""


async def follow(servers: Servers, follower: MessageHandler[T_co]) -> AsyncGenerator[T_co, None]:
    has_connected, failures = False, 0
    backoff, bookmark = Backoff.steady(_RETRY_S), Bookmark()
    while True:
        client = Client()
        try:
            client = await servers.connect("hlingest client")
            stream = client.jetstream(timeout=TIMEOUT_S)
            check_version(info := await stream.stream_info(STREAM))
            has_connected = True
            if survived := await bookmark.check(stream, info):
                follower.rewind(survived.sequence, is_loss=survived.is_loss)
            reading = _Reading(client, follower, bookmark)
            async with contextlib.aclosing(reading.items(info)) as items:
                async for item in items:
                    yield item
        except RefusedError as error:
            if not has_connected:
                raise ClientError(str(error)) from None
        except FAILURES as error:
            try:
                refuse_if_lasting(error, "give messages")
                refuse_if_forbidden(client)
            except RefusedError as refusal:
                raise ClientError(str(refusal)) from None
            failures += 1
            if not has_connected and failures >= len(servers):
                is_missing = isinstance(error, NotFoundError)
                cause = "has `hlingest publish` made the stream?" if is_missing else cause_of(error)
                raise ClientError(
                    f"no feed from NATS at {servers}: {cause or 'no answer'}"
                ) from None
        finally:
            await close(client)
        for item in follower.on_disconnect():
            yield item
        await backoff.pause()


async def consume(client: Client, subject: str, inbox: str, config: ConsumerConfig) -> bool:
    """Has the server send a subject's messages to an inbox. False if there are none yet."""
    config = config.evolve(
        filter_subject=subject,
        deliver_subject=inbox,
        ack_policy=AckPolicy.NONE,
        flow_control=True,
        idle_heartbeat=_BEAT_S,
        mem_storage=True,
        num_replicas=1,
    )
    info = await client.jetstream(timeout=TIMEOUT_S).add_consumer(STREAM, config)
    return bool(info.num_pending or (info.delivered and info.delivered.consumer_seq))


class _Reading(Generic[T_co]):
    def __init__(self, client: Client, follower: MessageHandler[T_co], bookmark: Bookmark) -> None:
        self._client, self._follower, self._bookmark = client, follower, bookmark
        self._queue: asyncio.Queue[Msg | None] = asyncio.Queue(_QUEUED)
        self._marks: dict[str, tuple[float, pb.PublisherMark]] = {}
        self._has_mark = asyncio.Event()
        self._heard_at: dict[str, float] = {}  # by inbox
        self._delivered: dict[str, int] = {}

    async def items(self, info: StreamInfo) -> AsyncGenerator[T_co, None]:
        """Ends when a message has been lost, or the server has gone quiet."""
        client, follower, began = self._client, self._follower, time.monotonic()
        starts = await follower.starts(client, info)
        await client.subscribe(f"{MARKS}.*", cb=self._on_mark)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_mark.wait(), _FIRST_MARK_S)
        for item in follower.on_marks(self._alive()):
            yield item
        subjects: dict[int, str] = {}
        for subject, sequence in starts.items():
            subscription = await client.subscribe(inbox := client.new_inbox(), cb=self._queue.put)
            subjects[subscription._id] = subject
            config = ConsumerConfig(
                deliver_policy=DeliverPolicy.BY_START_SEQUENCE, opt_start_seq=sequence
            )
            if not await consume(client, subject, inbox, config):
                for item in follower.on_end(subject):
                    yield item
        self._heard_at = dict.fromkeys(starts, time.monotonic())
        self._delivered = dict.fromkeys(starts, 0)
        ticking = asyncio.create_task(self._tick())
        try:
            while not client.is_closed:
                if message := await self._queue.get():
                    found = await self._on_message(message, subjects[message.sid])
                elif self._queue.empty() and self._is_silent(began):
                    return
                else:
                    found = follower.on_marks(self._alive())
                for item in found:
                    yield item
        finally:
            ticking.cancel()

    async def _on_message(self, message: Msg, subject: str) -> Iterator[T_co]:
        self._heard_at[subject], headers = time.monotonic(), message.headers or {}
        if Header.STATUS in headers:
            if answer_to := message.reply or headers.get(Header.CONSUMER_STALLED):
                await self._client.publish(answer_to)
                return iter(())
            if int(headers.get(Header.LAST_CONSUMER, -1)) != self._delivered[subject]:
                raise ConnectionError("a message was lost")
            return self._follower.on_end(subject, int(headers.get(Header.LAST_STREAM, 0)))
        facts = message.metadata
        self._delivered[subject] += 1
        if facts.sequence.consumer != self._delivered[subject]:
            raise ConnectionError("a message was lost")
        self._bookmark.move_to(facts.sequence.stream, facts.timestamp)
        found = self._follower.on_message(message, facts.sequence.stream)
        return found if facts.num_pending else chain(found, self._follower.on_end(subject))

    async def _on_mark(self, message: Msg) -> None:
        mark = pb.PublisherMark.FromString(message.data)
        self._marks[mark.name] = (time.monotonic(), mark)
        self._has_mark.set()
        with contextlib.suppress(asyncio.QueueFull):
            self._queue.put_nowait(None)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            await self._queue.put(None)

    def _alive(self) -> list[pb.PublisherMark]:
        now = time.monotonic()
        self._marks = {
            name: each for name, each in self._marks.items() if now - each[0] < _SILENT_S
        }
        return [mark for _, mark in self._marks.values()]

    def _is_silent(self, began: float) -> bool:
        """A server that is cut off from its cluster still answers, but hears no publisher."""
        now = time.monotonic()
        is_alone = not self._alive() and now - began > 2 * _SILENT_S
        return is_alone or now - min(self._heard_at.values()) > _SILENT_S
