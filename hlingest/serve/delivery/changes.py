"""Channels that begin with a snapshot, and go on with what changes it."""

import time
from collections.abc import AsyncIterator, Collection, Container, Iterable, Sequence, Set
from dataclasses import dataclass, field
from itertools import chain

from hlingest.book.overlay import EarlyChange
from hlingest.serve.delivery.subscriber import MESSAGE_BYTES, Subscriber
from hlingest.serve.delivery.topic import BookTopic, Channel, SubjectPayload, Tick, Topic
from hlingest.serve.resume_history import Updates
from hlingest.serve.served_books import ServedBooks, ShownBook
from hlingest.serve.view import View

_MAX_LINGERING = 10_000


@dataclass(frozen=True)
class ChangesChannel(Channel):
    def snapshot(self, books: ServedBooks, subject: str) -> AsyncIterator[bytes]:
        """The subject as it is now. It must be copied before the first `yield` or `await`."""
        raise NotImplementedError

    def on_block(
        self, books: ServedBooks, tick: Tick, subjects: Container[str]
    ) -> Iterable[SubjectPayload]:
        raise NotImplementedError

    def is_withheld(self, books: ServedBooks) -> bool:
        """Whether it is too old to be sent. When this changes, a new snapshot is taken."""
        return False

    def topic(self, view: View) -> Topic:
        return _ChangeTopic(self, view)


@dataclass(frozen=True)
class BookChanges(ChangesChannel):
    """Has one update for each step of a book's sequence, so a client can resume."""

    def updates(self, books: ServedBooks, tick: Tick, coins: list[str]) -> Updates:
        """Encodes each coin's update by itself. With the compiled engine, one call does all."""
        return {coin: tuple(self.closing(books, tick, coin, [])) for coin in coins}

    def closing(
        self, books: ServedBooks, tick: Tick, coin: str, sent: list[EarlyChange]
    ) -> Iterable[bytes]:
        """The block's update, for a subscriber who has been sent these changes early."""
        raise NotImplementedError

    def provisional(
        self, books: ServedBooks, coin: str, moment: ShownBook, changes: list[EarlyChange]
    ) -> Iterable[bytes]:
        raise NotImplementedError

    def topic(self, view: View) -> Topic:
        return _EarlyTopic(self, view) if self.early else _ResumableTopic(self, view)


class _ChangeTopic(BookTopic):
    def __init__(self, channel: ChangesChannel, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._is_withheld = channel.is_withheld(view.books)

    def on_freshness(self) -> None:
        if self._is_withheld != self._channel.is_withheld(self.books):
            self._is_withheld = not self._is_withheld
            self.on_epoch()

    def on_block(self, tick: Tick) -> None:
        self.on_freshness()
        if not self._is_withheld:
            for subject, payload in self._channel.on_block(self.books, tick, self.subjects()):
                self.send(subject, (payload,))

    def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        return self._channel.snapshot(self.books, subject)

    def send(self, subject: str, payloads: Sequence[bytes]) -> None:
        self.books.monitor.counts["pieces_encoded"] += len(payloads)
        for subscriber in self.subscribers(subject):
            subscriber.stage_after_snapshot((self, subject), payloads)


class _ResumableTopic(_ChangeTopic):
    def __init__(self, channel: BookChanges, view: View) -> None:
        super().__init__(channel, view)
        self._book_channel = channel
        # Coins that are still encoded for the history, in the order of their expiry.
        self._lingering: dict[str | None, float] = {}

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if subject not in self.audience:
            self._lingering.pop(subject, None)
            if len(self._lingering) < _MAX_LINGERING:
                self._lingering[subject] = time.monotonic() + self.books.delivery.resume_window_s

    def open(self, who: Subscriber, subject: str | None) -> None:
        super().open(who, subject)
        for coin in who.resume_from if subject is None else ():  # it may have no book any more
            who.make_due((self, coin))

    def wanted(self) -> Set[str | None]:
        while self._lingering and next(iter(self._lingering.values())) < time.monotonic():
            del self._lingering[next(iter(self._lingering))]
        return self.audience.keys() | self._lingering if self._lingering else self.audience.keys()

    def watched(self) -> Set[str | None]:
        return self.wanted()

    async def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        books, missed = self.books, None
        epoch, sequence = who.resume_from.pop(subject, (0, 0))
        if epoch == books.epoch:
            missed = books.resume_history.since(
                self, subject, sequence - epoch, books.sequences[subject]
            )
        if missed is None:
            async for payload in super().snapshot(who, subject):
                yield payload
        for payload in missed or ():
            yield payload

    def on_block(self, tick: Tick) -> None:
        if coins := self.wanted_among(tick.coins):
            updates = self._book_channel.updates(self.books, tick, coins)
            self.books.resume_history.add(self, updates, self.books.sequences)
            self.send_block(updates)

    def send_block(self, updates: Updates) -> None:
        """Stages a block's updates. Those who follow all coins share one copy of their bytes."""
        if not (payloads := list(chain.from_iterable(updates.values()))):
            return
        self.books.monitor.counts["pieces_encoded"] += len(payloads)
        if of_all_coins := self.audience.get(None, ()):
            payloads = [b"".join(payloads)] if sum(map(len, payloads)) < MESSAGE_BYTES else payloads
        for who in of_all_coins:
            if who.has_snapshots(self, updates):
                for payload in payloads:
                    who.stage(payload)
            else:
                for coin, update in updates.items():
                    who.stage_after_snapshot((self, coin), update)
        for coin in filter(self.audience.__contains__, updates):
            for who in self.audience[coin]:
                who.stage_after_snapshot((self, coin), updates[coin])


@dataclass
class _OpenUpdate:
    height: int
    changes: list[EarlyChange] = field(default_factory=list)
    payloads: list[bytes] = field(default_factory=list)


class _EarlyTopic(_ResumableTopic):
    """A coin has one open update at a time. The next block's parts wait until that is closed."""

    def __init__(self, channel: BookChanges, view: View) -> None:
        super().__init__(channel, view)
        self._open: dict[str, _OpenUpdate] = {}

    def on_epoch(self) -> None:
        self._open.clear()
        super().on_epoch()

    def on_early(self, coins: Collection[str]) -> None:
        books, open_books = self.books, self.books.overlay.books
        for coin in self.wanted_among(coins) if coins else ():
            blocks, height, _ = open_books.progress(coin) or (0, 0, 0)
            if blocks != 1:
                continue
            update = self._open.setdefault(coin, _OpenUpdate(height))
            if changes := open_books.changes_in(coin, update.height, len(update.changes)):
                moment = books.moment(coin, early=True)
                payloads = list(self._book_channel.provisional(books, coin, moment, changes))
                update.changes += changes
                update.payloads += payloads
                self.send(coin, payloads)

    def on_block(self, tick: Tick) -> None:
        books, channel = self.books, self._book_channel
        closed = {coin: self._open.pop(coin, _OpenUpdate(0)) for coin in tick.coins}
        closings = {
            coin: list(channel.closing(books, tick, coin, closed[coin].changes))
            for coin in self.wanted_among(tick.coins)
        }
        whole = {coin: closed[coin].payloads + closing for coin, closing in closings.items()}
        books.resume_history.add(self, whole, books.sequences)
        self.send_block(closings)
        self._open = {coin: self._open[coin] for coin in self.wanted_among(self._open)}

    async def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        sent_early = list(self._open[subject].payloads) if subject in self._open else []
        self.on_early([subject])  # nobody may have followed it yet
        for subscriber in self.subscribers(subject):
            subscriber.commit()
        async for payload in super().snapshot(who, subject):
            yield payload
        for payload in sent_early:
            yield payload
