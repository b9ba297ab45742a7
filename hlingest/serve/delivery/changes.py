"""Channels that begin with a snapshot, and go on with what changes it."""

import time
from collections.abc import AsyncIterator, Container, Iterable
from dataclasses import dataclass

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, Piece, Tick, Topic
from hlingest.serve.view import View

_MAX_LINGERING = 10_000


@dataclass(frozen=True)
class Changes(Channel):
    def snapshot(self, view: View, subject: str) -> AsyncIterator[bytes]:
        """The subject as it is now. It must be copied before the first `yield` or `await`."""
        raise NotImplementedError

    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterable[Piece]:
        raise NotImplementedError

    def is_withheld(self, view: View) -> bool:
        """Whether it is too old to be sent. When this changes, a new snapshot is taken."""
        return False

    def topic(self, view: View) -> Topic:
        return _ChangeTopic(self, view)


@dataclass(frozen=True)
class BookChanges(Changes):
    """Has one update for each step of a book's sequence, so a client can resume."""

    def topic(self, view: View) -> Topic:
        return _BookTopic(self, view)


class _ChangeTopic(Topic):
    def __init__(self, channel: Changes, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._is_withheld = channel.is_withheld(view)

    def on_freshness(self) -> None:
        if self._is_withheld != self._channel.is_withheld(self.view):
            self._is_withheld = not self._is_withheld
            self.on_epoch()

    def on_block(self, tick: Tick) -> None:
        self.on_freshness()
        if not self._is_withheld:
            for piece in self._channel.on_block(self.view, tick, self.subjects()):
                self.send(*piece)

    def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        return self._channel.snapshot(self.view, subject)

    def send(self, subject: str, piece: bytes) -> None:
        self.view.monitor.counts["pieces_encoded"] += 1
        for subscriber in self.subscribers(subject):
            subscriber.stage_after_snapshot((self, subject), piece)


class _BookTopic(_ChangeTopic):
    def __init__(self, channel: BookChanges, view: View) -> None:
        super().__init__(channel, view)
        # Coins that are still encoded for the history, in the order of their expiry.
        self._lingering: dict[str | None, float] = {}

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if subject not in self.audience:
            self._lingering.pop(subject, None)
            if len(self._lingering) < _MAX_LINGERING:
                self._lingering[subject] = time.monotonic() + self.view.delivery.resume_window_s

    def open(self, who: Subscriber, subject: str | None) -> None:
        super().open(who, subject)
        for coin in who.resume_from if subject is None else ():  # it may have no book any more
            who.make_due((self, coin))

    def wanted(self) -> set[str | None]:
        while self._lingering and next(iter(self._lingering.values())) < time.monotonic():
            del self._lingering[next(iter(self._lingering))]
        return {*self.audience, *self._lingering}

    def watched(self) -> set[str | None]:
        return self.wanted()

    async def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        view, missed = self.view, None
        epoch, sequence = who.resume_from.pop(subject, (0, 0))
        if epoch == view.epoch:
            missed = view.history.since((self, subject), sequence, view.sequence(subject))
        if missed is None:
            async for piece in super().snapshot(who, subject):
                yield piece
        for piece in missed or ():
            yield piece

    def send(self, subject: str, piece: bytes) -> None:
        self.view.history.add((self, subject), self.view.sequence(subject), piece)
        super().send(subject, piece)
