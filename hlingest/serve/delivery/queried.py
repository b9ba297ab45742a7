"""Channels whose messages are queried from the history index whenever a block changes them."""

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
_STREAMS = (Stream.FILLS, Stream.TWAPS)  # the streams that these channels' values come from


@dataclass(frozen=True)
class Queried(Channel):
    """A channel whose value for each subject, such as a candle, is read from the history index."""

    by_coin = False

    def changed(self, block: EventBlock) -> Iterable[str]:
        """Returns the subjects whose value a block of events changes."""
        raise NotImplementedError

    async def query(self, view: View, changed_ms: Mapping[str, int]) -> list[SubjectPayload]:
        """Reads the given subjects' values from the history index, and returns them encoded.

        `changed_ms` gives, for each subject, the block time of its first change not yet sent.
        """
        raise NotImplementedError

    def on_failure(self, cause: str) -> bytes:
        """Encodes a notice that the history index cannot answer for now, with the cause."""
        raise NotImplementedError

    def on_gap(self, gap: Gap, subject: str) -> bytes | None:
        """Encodes a warning that a subject's messages, such as candles, may be lost in a gap.

        Returns None if the gap needs no notice.
        """
        return None

    def topic(self, view: View) -> Topic:
        return _QueriedTopic(self, view)


class _QueriedTopic(LogTopic):
    """The topic of a `Queried` channel, which queries the index and sends the answers.

    All queries run in one task, so that no subscriber gets an older answer after a newer one.
    """

    def __init__(self, channel: Queried, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._newcomers: list[tuple[Subscriber, str]] = []
        self._changed_ms: dict[str, int] = {}
        # The problems behind the last block's gaps, which the next block may repeat.
        self._reported_problems: list[Problem] = []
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
            self._report_gaps(block.gaps)
        subjects = self.audience if block.gaps else self._channel.changed(block)
        for subject in subjects:
            if subject and subject in self.audience:
                self._changed_ms.setdefault(subject, block.time_ns // NS_PER_MS)
        self._start()

    def _report_gaps(self, gaps: list[Gap]) -> None:
        """Sends subscribers a notice of each gap that the previous block did not already report."""
        reported, self._reported_problems = self._reported_problems, [gap.problem for gap in gaps]
        for gap in gaps:
            if gap.problem in reported:
                continue
            for subject in list(self.audience):
                if subject and (notice := self._channel.on_gap(gap, subject)):
                    for who in list(self.subscribers(subject)):
                        who.stage(notice)
                        who.commit()

    def _start(self) -> None:
        """Starts the task that queries the history index, if any subscriber is owed a value.

        It does nothing if the task is running, or while a stream's backlog is being read.
        """
        is_live = all(self.view.logs[stream].is_live for stream in _STREAMS)
        if is_live and (self._newcomers or self._changed_ms) and not self._task:
            self._task = asyncio.create_task(self._keep_sending())

    async def _keep_sending(self) -> None:
        """Sends changed values, and new subscribers' first values, until none is pending.

        While the history index cannot answer, it retries, and tells the subscribers once.
        """
        is_failure_reported, backoff = False, Backoff.steady(_RETRY_S)
        try:
            while self.audience and (self._newcomers or self._changed_ms):
                try:
                    await self._send_changes()
                    await self._greet()
                    is_failure_reported = False
                except NotYetError as error:
                    if not is_failure_reported:
                        for who in set().union(*self.audience.values()):
                            who.stage(self._channel.on_failure(str(error)))
                            who.commit()
                    is_failure_reported = True
                    await backoff.pause()
        finally:
            self._task = None

    async def _send_changes(self) -> None:
        """Queries and sends the changed subjects' values. If the query fails, they stay pending."""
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
        """Sends each new subscriber the present value of its subject."""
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
