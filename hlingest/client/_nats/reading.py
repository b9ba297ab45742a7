"""Reads the NATS stream in order for a client, reconnecting whenever the connection fails."""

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
from hlingest.bus.layout import REPORTS, STREAM
from hlingest.bus.stream import check_version
from hlingest.client._errors import ClientError
from hlingest.client._nats.bookmark import Bookmark
from hlingest.errors import cause_of
from hlingest.v1 import orderbook_pb2 as pb

T_co = TypeVar("T_co", covariant=True)

_TICK_S = 0.25
_RETRY_S = 0.25
_HEARTBEAT_S = 1
_SILENT_S = 3.5
_FIRST_REPORT_S = 1.5
_MAX_QUEUED = 64  # beyond these, the server's flow control holds the rest back


class MessageHandler(Protocol[T_co]):
    """A subscription that turns NATS messages into items, and can resume on a new connection."""

    async def starts(self, client: Client, info: StreamInfo) -> dict[str, int]:
        """Returns the subjects to read, each with the stream sequence at which to begin."""

    def on_message(self, message: Msg, sequence: int) -> Iterator[T_co]:
        """Updates the subscription from a stored NATS message, and yields the items now ready."""

    def on_end(self, subject: str, sequence: int = 0) -> Iterator[T_co]:
        """Records that a NATS subject has been read to its end, and yields the items now ready.

        The subject is one that `starts` returned. Reading has reached at least the stream sequence
        `sequence`.
        """

    def on_reports(self, alive: list[pb.PublisherMark]) -> Iterator[T_co]:
        """Records the live publishers' progress reports, and yields the items now ready."""

    def on_disconnect(self) -> Iterator[T_co]:
        """Tells the subscription that its connection is lost, and yields any books now stale."""

    def rewind(self, sequence: int, *, is_loss: bool) -> None:
        """Moves the reading position back to a stream sequence, if it is beyond that sequence.

        A broker that has lost messages reuses their sequences. `is_loss` says that it has lost some
        that were already read.
        """


async def follow(servers: Servers, handler: MessageHandler[T_co]) -> AsyncGenerator[T_co, None]:
    """Yields a handler's items from the NATS stream without end, reconnecting as needed.

    Raises `ClientError` if no server can be reached at first, or NATS refuses for good.
    """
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
                handler.rewind(survived.sequence, is_loss=survived.is_loss)
            reading = _Reading(client, handler, bookmark)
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
        for item in handler.on_disconnect():
            yield item
        await backoff.pause()


async def consume(client: Client, subject: str, inbox: str, config: ConsumerConfig) -> bool:
    """Creates a JetStream consumer that pushes a NATS subject's messages to `inbox`.

    `config` says where in the stream to begin. Returns whether any messages are already stored from
    there on.
    """
    config = config.evolve(
        filter_subject=subject,
        deliver_subject=inbox,
        ack_policy=AckPolicy.NONE,
        flow_control=True,
        idle_heartbeat=_HEARTBEAT_S,
        mem_storage=True,
        num_replicas=1,
    )
    info = await client.jetstream(timeout=TIMEOUT_S).add_consumer(STREAM, config)
    return bool(info.num_pending or (info.delivered and info.delivered.consumer_seq))


class _Reading(Generic[T_co]):
    """A reader that passes the NATS stream's messages to a `MessageHandler`, for one connection."""

    def __init__(self, client: Client, handler: MessageHandler[T_co], bookmark: Bookmark) -> None:
        self._client, self._handler, self._bookmark = client, handler, bookmark
        # None in the queue is a prompt to look at the publishers' reports and at the timeouts.
        self._queue: asyncio.Queue[Msg | None] = asyncio.Queue(_MAX_QUEUED)
        self._reports: dict[str, tuple[float, pb.PublisherMark]] = {}  # by publisher, with arrival
        self._has_report = asyncio.Event()
        self._heard_at: dict[str, float] = {}  # by subject
        self._delivered: dict[str, int] = {}  # the number of messages, by subject

    async def items(self, info: StreamInfo) -> AsyncGenerator[T_co, None]:
        """Yields the handler's items until the connection closes or the server goes quiet.

        Raises `ConnectionError` if a message was lost on the way.
        """
        client, handler, began = self._client, self._handler, time.monotonic()
        starts = await handler.starts(client, info)
        await client.subscribe(f"{REPORTS}.*", cb=self._on_report)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_report.wait(), _FIRST_REPORT_S)
        for item in handler.on_reports(self._live_reports()):
            yield item
        subjects: dict[int, str] = {}
        for subject, sequence in starts.items():
            subscription = await client.subscribe(inbox := client.new_inbox(), cb=self._queue.put)
            subjects[subscription._id] = subject
            config = ConsumerConfig(
                deliver_policy=DeliverPolicy.BY_START_SEQUENCE, opt_start_seq=sequence
            )
            if not await consume(client, subject, inbox, config):
                for item in handler.on_end(subject):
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
                    found = handler.on_reports(self._live_reports())
                for item in found:
                    yield item
        finally:
            ticking.cancel()

    async def _on_message(self, message: Msg, subject: str) -> Iterator[T_co]:
        """Passes a stored message or a heartbeat to the handler, and returns the items now ready.

        A flow control request is only answered. Raises `ConnectionError` if a message was lost.
        """
        self._heard_at[subject], headers = time.monotonic(), message.headers or {}
        if Header.STATUS in headers:
            if answer_to := message.reply or headers.get(Header.CONSUMER_STALLED):
                await self._client.publish(answer_to)
                return iter(())
            if int(headers.get(Header.LAST_CONSUMER, -1)) != self._delivered[subject]:
                raise ConnectionError("a message was lost")
            return self._handler.on_end(subject, int(headers.get(Header.LAST_STREAM, 0)))
        metadata = message.metadata
        self._delivered[subject] += 1
        if metadata.sequence.consumer != self._delivered[subject]:
            raise ConnectionError("a message was lost")
        self._bookmark.move_to(metadata.sequence.stream, metadata.timestamp)
        found = self._handler.on_message(message, metadata.sequence.stream)
        return found if metadata.num_pending else chain(found, self._handler.on_end(subject))

    async def _on_report(self, message: Msg) -> None:
        report = pb.PublisherMark.FromString(message.data)
        self._reports[report.name] = (time.monotonic(), report)
        self._has_report.set()
        with contextlib.suppress(asyncio.QueueFull):
            self._queue.put_nowait(None)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            await self._queue.put(None)

    def _live_reports(self) -> list[pb.PublisherMark]:
        """Forgets the publishers that have gone silent, and returns the others' latest reports."""
        now = time.monotonic()
        self._reports = {
            name: each for name, each in self._reports.items() if now - each[0] < _SILENT_S
        }
        return [report for _, report in self._reports.values()]

    def _is_silent(self, began: float) -> bool:
        """Returns whether the server, or else every publisher, has been silent for too long.

        A server that is cut off from its cluster still answers, but hears no publisher.
        """
        now = time.monotonic()
        is_alone = not self._live_reports() and now - began > 2 * _SILENT_S
        return is_alone or now - min(self._heard_at.values()) > _SILENT_S
