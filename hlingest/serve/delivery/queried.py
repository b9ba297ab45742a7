"""Channels whose messages are read from the history index, again after each block that matters."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from hlingest.backoff import Backoff
from hlingest.engine.events import EventBlock
from hlingest.events.errors import NotYetError
from hlingest.node.cursor import Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_MS
from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, LogTopic, SubjectPayload, Topic
from hlingest.serve.view import View

_RETRY_S = 0.5
_STREAMS = (Stream.FILLS, Stream.TWAPS)  # that these channels' values come from


@dataclass(frozen=True)
class Queried(Channel):
    by_coin = False

    def changed(self, block: EventBlock) -> Iterable[str]:
        """Returns the subjects whose message that block changes."""
        raise NotImplementedError

    async def query(self, view: View, changed_ms: Mapping[str, int]) -> list[SubjectPayload]:
        """Returns the messages of those subjects, each of which has changed since that time."""
        raise NotImplementedError

    def on_failure(self, cause: str) -> bytes:
        """Returns the message that says why there is no other for now."""
        raise NotImplementedError

    def on_gap(self, gap: Gap, subject: str) -> bytes | None:
        """Returns a notice, if the gap may have swallowed whole messages of that subject."""
        return None

    def topic(self, view: View) -> Topic:
        return _QueriedTopic(self, view)


class _QueriedTopic(LogTopic):
    """Asks in one task, so that no subscriber gets an older answer after a newer one."""

    def __init__(self, channel: Queried, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._newcomers: list[tuple[Subscriber, str]] = []
        self._changed_ms: dict[str, int] = {}
        self._told: list[Problem] = []  # of the last block's gaps, which the next may repeat
        self._task: asyncio.Task[None] | None = None

    def open(self, who: Subscriber, subject: str | None) -> None:
        who.follows_events = True
        self._newcomers.append((who, subject or ""))
        self._start()

    def on_live(self, stream: Stream) -> None:
        self._start()

    def on_events(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        if stream not in _STREAMS or not self.view.logs[stream].is_live:
            return
        if stream is self._channel.needs:
            self._tell_of(block.gaps)
        subjects = self.audience if block.gaps else self._channel.changed(block)
        for subject in subjects:
            if subject and subject in self.audience:
                self._changed_ms.setdefault(subject, block.time_ns // NS_PER_MS)
        self._start()

    def _tell_of(self, gaps: list[Gap]) -> None:
        told, self._told = self._told, [gap.problem for gap in gaps]
        for gap in gaps:
            for subject in () if gap.problem in told else list(self.audience):
                if subject and (notice := self._channel.on_gap(gap, subject)):
                    for who in list(self.subscribers(subject)):
                        who.stage(notice)
                        who.commit()

    def _start(self) -> None:
        is_live = all(self.view.logs[stream].is_live for stream in _STREAMS)
        if is_live and (self._newcomers or self._changed_ms) and not self._task:
            self._task = asyncio.create_task(self._keep_sending())

    async def _keep_sending(self) -> None:
        is_told, backoff = False, Backoff.steady(_RETRY_S)
        try:
            while self.audience and (self._newcomers or self._changed_ms):
                try:
                    await self._send_changes()
                    await self._greet()
                    is_told = False
                except NotYetError as error:
                    for who in () if is_told else set().union(*self.audience.values()):
                        who.stage(self._channel.on_failure(str(error)))
                        who.commit()
                    is_told = True
                    await backoff.pause()
        finally:
            self._task = None

    async def _send_changes(self) -> None:
        changed_ms = {each: ms for each, ms in self._changed_ms.items() if each in self.audience}
        self._changed_ms = {}
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self._changed_ms.update, changed_ms)
            payloads = await self._channel.query(self.view, changed_ms) if changed_ms else []
            on_failure.pop_all()
        for subject, payload in payloads:
            for who in list(self.subscribers(subject)):
                who.stage(payload)
                who.commit()

    async def _greet(self) -> None:
        if not (newcomers := list(self._newcomers)):
            return
        await self.view.events.settle()
        head = self.view.logs[Stream.FILLS].head
        now_ms = head.time_ms if head else 0
        payloads = dict(
            await self._channel.query(self.view, {each: now_ms for _, each in newcomers})
        )
        del self._newcomers[: len(newcomers)]
        for who, subject in newcomers:
            if subject in payloads and who in self.audience.get(subject, ()):
                who.stage(payloads[subject])
                who.commit()
