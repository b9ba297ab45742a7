"""The publisher's connection to JetStream, which is made anew after every failure."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

import structlog
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.errors import APIError

from hlingest.backoff import Backoff
from hlingest.bus import layout
from hlingest.bus.connection import (
    FAILURES,
    TIMEOUT_S,
    RefusedError,
    Servers,
    close,
    raise_if_cancelled,
)
from hlingest.bus.errors import describe, refuse_if_forbidden, refuse_if_lasting
from hlingest.config import PublishSettings
from hlingest.errors import cause_of
from hlingest.publish.outbox import Outbox
from hlingest.publish.stream_setup import LARGEST_MESSAGE, open_stream, warn_of_settings

T = TypeVar("T")
log = structlog.get_logger()

_PAUSE_S = 0.25
_TICK_S = 0.125
_STALL_S = 2  # if a publisher stands still a little longer, its peers take it for dead
_WARNING_INTERVAL_S = 10
_QUESTIONS_AT_ONCE = 32


class NotStoredError(Exception):
    """The error for a message that may or may not be stored, since the connection failed."""


class Broker:
    """The publisher's access to JetStream, which stores and looks up messages, and reconnects.

    `generation` changes whenever the stream may have changed without this publisher's hearing of
    it: after a failure, and after this process has been paused for a while. What was known of the
    stream holds only within one generation, and only until the monotonic time `trusted_until`.
    """

    outbox: Outbox

    def __init__(
        self, servers: Servers, settings: PublishSettings, on_report: Callable[[bytes], None]
    ) -> None:
        self.is_up, self.is_down = asyncio.Event(), asyncio.Event()
        self.generation = 0
        self.trusted_until = 0.0
        self.window_s = settings.nats_duplicate_window_s
        self.counts: Counter[tuple[str, str]] = Counter()  # by kind of subject, and outcome
        self._servers, self._settings, self._on_report = servers, settings, on_report
        self._client = Client()
        self._questions = asyncio.Semaphore(_QUESTIONS_AT_ONCE)
        self._has_connected, self._connected_at = False, -math.inf
        self._failure: Exception = ConnectionError()

    async def run(self) -> None:
        """Keeps a connection to NATS open until it is cancelled, reconnecting after failures.

        Raises `RefusedError` at a failure that only a person can mend.
        """
        warned_at, backoff = -math.inf, Backoff.steady(_PAUSE_S)
        while True:
            try:
                await self._connect()
                raise_if_cancelled()
                await self._watch()
            except FAILURES as error:
                self._failure = error
            finally:
                self.fail(self._failure)
                await close(self._client)
            raise_if_cancelled()
            refuse_if_lasting(self._failure, "take or give messages")
            refuse_if_forbidden(self._client)
            if time.monotonic() - warned_at > _WARNING_INTERVAL_S:
                warned_at, failure = time.monotonic(), self._failure
                cause = describe(failure) if isinstance(failure, APIError) else cause_of(failure)
                server, cause = str(self._servers), cause or "no answer"
                log.warning("cannot store in NATS; trying again", server=server, cause=cause)
            await backoff.pause()

    async def store(self, subject: str, body: bytes, message_id: str | None = None) -> int:
        """Stores a progress report in the stream, and returns its sequence there.

        Raises `NotStoredError` if the connection is down, or fails meanwhile.
        """
        if not self.is_up.is_set():
            raise NotStoredError
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()

        def on_stored(sequence: int, is_duplicate: bool) -> None:
            if not stored.done():
                stored.set_result(sequence)

        headers = f"{layout.ID}: {message_id}\r\n".encode() if message_id else b""
        self.outbox.send("marks", subject.encode(), headers, body, on_stored)
        if not (sequence := await stored):
            raise NotStoredError
        return sequence

    async def ask(self, question: Callable[[JetStreamContext], Awaitable[T]]) -> T:
        """Runs a look-up against JetStream, retrying on new connections until it is answered."""
        async with self._questions:
            while True:
                await self.is_up.wait()
                client = self._client
                try:
                    return await question(client.jetstream(timeout=TIMEOUT_S))
                except FAILURES as error:
                    if client is self._client:
                        self.fail(error)
                finally:
                    raise_if_cancelled()

    def fail(self, failure: Exception) -> None:
        """Gives up the present NATS connection because of a failure, so that `run` reconnects."""
        if self.is_up.is_set():
            self._failure, self.trusted_until = failure, 0
            self.generation += 1
            self.is_up.clear()
            self.is_down.set()
            self.outbox.close()

    async def _connect(self) -> None:
        """Connects to the next server, opens the stream, and subscribes to the peers' reports."""
        try:
            client = self._client = await self._servers.connect("hlingest publish")
        except RefusedError as error:
            if not self._has_connected:
                raise
            raise ConnectionError(str(error)) from None  # its credentials may be being renewed
        if client.max_payload < LARGEST_MESSAGE:
            raise RefusedError("the NATS server's max_payload must be at least 1 MB")
        info = await open_stream(client.jetstream(timeout=TIMEOUT_S), self._settings)
        if not self._has_connected:
            warn_of_settings(info.config, self._settings)
        self.window_s = info.config.duplicate_window or 0
        self.outbox = Outbox(client, self.counts, self.fail)
        await self.outbox.open()
        await client.subscribe(f"{layout.REPORTS}.*", cb=self._pass_report)
        self._has_connected, self.trusted_until = True, time.monotonic() + _STALL_S
        self.is_down.clear()
        self.is_up.set()
        if (
            time.monotonic() - self._connected_at > _WARNING_INTERVAL_S
        ):  # or it would bury the warning
            log.info("connected", server=str(self._servers))
        self._connected_at = time.monotonic()

    async def _watch(self) -> None:
        """Watches the connection for closing or overdue acknowledgements, until it fails.

        Meanwhile it keeps extending `trusted_until`, and begins a new generation if that has
        passed.
        """
        # Waiting is counted in ticks, so that a stall of this process is not blamed on the broker.
        oldest, ticks_waited = None, 0
        while self.is_up.is_set():
            if time.monotonic() > self.trusted_until:
                self.generation += 1
            self.trusted_until = time.monotonic() + _STALL_S
            ticks_waited = ticks_waited + 1 if oldest == self.outbox.oldest_unanswered else 0
            oldest = self.outbox.oldest_unanswered
            if self._client.is_closed or (oldest and ticks_waited > TIMEOUT_S / _TICK_S):
                self.fail(self._client.last_error or TimeoutError())
            await asyncio.sleep(_TICK_S)

    async def _pass_report(self, message: Msg) -> None:
        # A report with an id header only proposes where the trades begin, and JetStream may have
        # dropped it as a duplicate.
        if not message.headers:
            self._on_report(message.data)
