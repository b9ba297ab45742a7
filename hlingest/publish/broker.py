"""The connection to JetStream. After any failure it is made anew, and its users try again."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from itertools import count
from typing import TypeVar

import orjson
import structlog
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.api import RetentionPolicy, StreamConfig
from nats.js.errors import APIError, NotFoundError

from hlingest.backoff import Backoff
from hlingest.bus import layout
from hlingest.bus.connection import FAILURES, TIMEOUT_S, RefusedError, Servers, close
from hlingest.bus.stream import check_version, identity
from hlingest.config import PublishSettings
from hlingest.errors import cause_of

T = TypeVar("T")
log = structlog.get_logger()

_PAUSE_S = 0.25
_COMPLAIN_S = 10
_QUESTIONS_AT_ONCE = 32
_BLOCK_S = 0.07
_LEAST_PAYLOAD = 1 << 20


class BrokerError(Exception):
    """What was asked may or may not have been done."""


class Broker:
    def __init__(
        self, servers: Servers, settings: PublishSettings, on_mark: Callable[[bytes], None]
    ) -> None:
        self.is_up = asyncio.Event()
        self.connections = 0
        self.window_s = settings.nats_duplicate_window_s
        self.counts: Counter[tuple[str, str]] = Counter()  # by kind of subject, and outcome
        self.on_new_stream: Callable[[], None] = lambda: None
        self._servers, self._settings, self._on_mark = servers, settings, on_mark
        self._client, self._inbox = Client(), ""
        self._waiting: dict[str, tuple[asyncio.Future[int], str, float]] = {}  # by reply subject
        self._numbers = count()
        self._questions = asyncio.Semaphore(_QUESTIONS_AT_ONCE)
        self._failure = self._identity = ""

    async def run(self) -> None:
        complained_at, backoff = -math.inf, Backoff.steady(_PAUSE_S)
        while True:
            try:
                await self._serve()
            except FAILURES as error:
                self._failure = cause_of(error) or "no answer"
            except RefusedError as error:
                if not self.connections:
                    raise
                self._failure = str(error)
            finally:
                self._fail(self._failure)
                await close(self._client)
            if time.monotonic() - complained_at > _COMPLAIN_S:
                complained_at = time.monotonic()
                log.warning(
                    "cannot store in NATS; trying again",
                    server=str(self._servers),
                    cause=self._failure,
                )
            await backoff.pause()

    async def send(
        self, subject: str, body: bytes, headers: dict[str, str] | None
    ) -> asyncio.Future[int]:
        """Gives its sequence or its twin's, once it is stored; 0 if that is not known."""
        stored: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        if not self.is_up.is_set():
            raise BrokerError
        reply = f"{self._inbox}.{next(self._numbers)}"
        self._waiting[reply] = (stored, subject.split(".", 2)[1], time.monotonic())
        try:
            await self._client.publish(subject, body, reply, headers)
        except FAILURES as error:
            self._fail(cause_of(error))
        return stored

    async def store(self, subject: str, body: bytes, headers: dict[str, str] | None = None) -> int:
        if not (sequence := await (await self.send(subject, body, headers))):
            raise BrokerError
        return sequence

    async def ask(self, question: Callable[[JetStreamContext], Awaitable[T]]) -> T:
        """Until there is an answer."""
        async with self._questions:
            while True:
                await self.is_up.wait()
                client = self._client
                try:
                    return await question(client.jetstream(timeout=TIMEOUT_S))
                except FAILURES as error:
                    if client is self._client:
                        self._fail(cause_of(error) or "no answer")

    async def _serve(self) -> None:
        client = self._client = await self._servers.connect("hlingest publish")
        if client.max_payload < _LEAST_PAYLOAD:
            raise RefusedError("the NATS server's max_payload must be at least 1 MB")
        await self._check_stream(client.jetstream(timeout=TIMEOUT_S))
        self._inbox = client.new_inbox()
        await client.subscribe(f"{self._inbox}.*", cb=self._on_answer)
        await client.subscribe(f"{layout.MARKS}.*", cb=self._pass_mark)
        self.connections += 1
        self.is_up.set()
        log.info("connected", server=str(self._servers))
        while self.is_up.is_set():
            await asyncio.sleep(_PAUSE_S / 2)
            oldest = next(iter(self._waiting.values()), None)
            if client.is_closed or (oldest and time.monotonic() - oldest[2] > TIMEOUT_S):
                self._fail(cause_of(client.last_error) if client.last_error else "no answer")

    async def _check_stream(self, stream: JetStreamContext) -> None:
        wanted = _stream_config(self._settings)
        try:
            info = await stream.stream_info(layout.STREAM)
        except NotFoundError:
            try:
                info = await stream.add_stream(wanted)
            except APIError as error:
                is_passing = error.code == 503 or error.err_code in (10005, 10058)  # peers; a race
                raise (
                    error
                    if is_passing
                    else RefusedError(f"cannot create the stream: {error.description}")
                ) from None
        check_version(info)
        config, made = info.config, layout.version_in(info.config.description)
        if config.subjects != wanted.subjects or config.retention != wanted.retention:
            raise RefusedError(
                f"the stream {layout.STREAM} must take hlingest.> and keep by limits"
            )
        if made and made[1] != self._settings.nats_snapshot_blocks:
            raise RefusedError(f"the stream {layout.STREAM} needs nats_snapshot_blocks = {made[1]}")
        if self._identity != identity(info):
            self._identity = identity(info)
            self.on_new_stream()
        if 0 < (config.max_age or 0) < 2 * _BLOCK_S * self._settings.nats_snapshot_blocks:
            log.warning("the stream drops snapshots before the next are due; keep them for longer")
        self.window_s = config.duplicate_window or 0
        names = ("num_replicas", "max_age", "max_bytes", "duplicate_window")
        others = {
            name: getattr(config, name)
            for name in names
            if getattr(config, name) != getattr(wanted, name)
        }
        if others and not self.connections:
            log.warning("the stream exists with other settings, which stay", **others)

    async def _on_answer(self, message: Msg) -> None:
        if message.subject not in self._waiting:
            return
        answer = orjson.loads(message.data or b"{}")
        if not answer.get("seq") or "error" in answer:
            self._fail(
                answer.get("error", {}).get("description", "the stream is gone or has no leader")
            )
            return
        stored, kind, _ = self._waiting.pop(message.subject)
        self.counts[kind, "duplicate" if answer.get("duplicate") else "stored"] += 1
        if not stored.done():
            stored.set_result(answer["seq"])

    async def _pass_mark(self, message: Msg) -> None:
        self._on_mark(message.data)

    def _fail(self, cause: str) -> None:
        self._failure = cause if self.is_up.is_set() else self._failure
        self.is_up.clear()
        waiting, self._waiting = self._waiting, {}
        for stored, _, _ in waiting.values():
            if not stored.done():
                stored.set_result(0)


def _stream_config(settings: PublishSettings) -> StreamConfig:
    return StreamConfig(
        name=layout.STREAM,
        description=layout.description(settings.nats_snapshot_blocks),
        subjects=["hlingest.>"],
        retention=RetentionPolicy.LIMITS,
        num_replicas=settings.nats_replicas,
        max_age=settings.nats_max_age_s,
        max_bytes=settings.nats_max_bytes or -1,
        duplicate_window=min(settings.nats_duplicate_window_s, settings.nats_max_age_s),
    )
