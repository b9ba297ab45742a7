"""Channels that send a snapshot first, and then the changes to it."""

import time
from collections.abc import AsyncIterator, Collection, Container, Iterable, Sequence, Set
from dataclasses import dataclass, field
from itertools import chain

from hlingest.book.overlay import EarlyChange
from hlingest.serve.delivery.subscriber import MESSAGE_BYTES, Subscriber
from hlingest.serve.delivery.topic import AppliedBlock, BookTopic, Channel, SubjectPayload, Topic
from hlingest.serve.resume_history import Updates
from hlingest.serve.served_books import ServedBooks, ShownBook
from hlingest.serve.view import View

_MAX_LINGERING = 10_000


@dataclass(frozen=True)
class ChangesChannel(Channel):
    """A channel that sends a snapshot of each subject, and then each block's changes to it."""

    def snapshot(self, books: ServedBooks, subject: str) -> AsyncIterator[bytes]:
        """Yields the encoded snapshot of one subject, such as a coin's book, in payloads.

        The state must be copied before the first `yield` or `await`, since new blocks may change it
        while the generator is suspended.
        """
        raise NotImplementedError

    def on_block(
        self, books: ServedBooks, applied: AppliedBlock, subjects: Container[str]
    ) -> Iterable[SubjectPayload]:
        """Encodes a block's changes to the given subjects, as (subject, payload) pairs."""
        raise NotImplementedError

    def is_withheld(self, books: ServedBooks) -> bool:
        """Returns whether the channel holds back changes because the lag exceeds `max_lag_s`.

        When the answer changes, subscribers get a new snapshot.
        """
        return False

    def topic(self, view: View) -> Topic:
        return _ChangeTopic(self, view)


@dataclass(frozen=True)
class BookChanges(ChangesChannel):
    """A channel of changes to books that a client can resume after reconnecting.

    It sends exactly one update each time a book's sequence rises by one.
    """

    def updates(self, books: ServedBooks, applied: AppliedBlock, coins: list[str]) -> Updates:
        """Encodes a block's update for each of the given coins.

        This default goes coin by coin. With the compiled engine, subclasses encode all the coins in
        one call.
        """
        return {coin: tuple(self.closing(books, applied, coin, [])) for coin in coins}

    def closing(
        self, books: ServedBooks, applied: AppliedBlock, coin: str, sent: list[EarlyChange]
    ) -> Iterable[bytes]:
        """Encodes the final update of one coin for a complete block.

        `sent` holds the block's changes that subscribers have already been sent early.
        """
        raise NotImplementedError

    def provisional(
        self, books: ServedBooks, coin: str, shown_book: ShownBook, changes: list[EarlyChange]
    ) -> Iterable[bytes]:
        """Encodes early changes to one coin's book, from a block that is not complete yet."""
        raise NotImplementedError

    def topic(self, view: View) -> Topic:
        return _EarlyTopic(self, view) if self.early else _ResumableTopic(self, view)


class _ChangeTopic(BookTopic):
    """The subscribers of a `ChangesChannel`. Each gets a snapshot, then every block's changes."""

    def __init__(self, channel: ChangesChannel, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._is_withheld = channel.is_withheld(view.books)

    def on_freshness(self) -> None:
        if self._is_withheld != self._channel.is_withheld(self.books):
            self._is_withheld = not self._is_withheld
            self.on_epoch()

    def on_block(self, applied: AppliedBlock) -> None:
        self.on_freshness()
        if not self._is_withheld:
            for subject, payload in self._channel.on_block(self.books, applied, self.subjects()):
                self.send(subject, (payload,))

    def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        return self._channel.snapshot(self.books, subject)

    def send(self, subject: str, payloads: Sequence[bytes]) -> None:
        """Stages a coin's payloads for its subscribers.

        A subscriber that still lacks the coin's snapshot has that scheduled instead.
        """
        self.books.monitor.counts["pieces_encoded"] += len(payloads)
        for subscriber in self.subscribers(subject):
            subscriber.stage_after_snapshot((self, subject), payloads)


class _ResumableTopic(_ChangeTopic):
    """The topic of a `BookChanges` channel, which keeps updates for clients that reconnect.

    A coin's updates are still encoded and kept for `resume_window_s` after its last subscriber has
    left.
    """

    def __init__(self, channel: BookChanges, view: View) -> None:
        super().__init__(channel, view)
        self._book_channel = channel
        # Coins without subscribers that are still encoded for the resume history, each with the
        # time at which that ends, the earliest first.
        self._lingering: dict[str | None, float] = {}

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if subject not in self.audience:
            self._lingering.pop(subject, None)
            if len(self._lingering) < _MAX_LINGERING:
                self._lingering[subject] = time.monotonic() + self.books.delivery.resume_window_s

    def open(self, who: Subscriber, subject: str | None) -> None:
        super().open(who, subject)
        if subject is None:
            for coin in who.resume_from:  # a resumed coin may have no book any more
                who.make_due((self, coin))

    def wanted(self) -> Set[str | None]:
        """Returns the coins that have subscribers, or had some within the resume window."""
        while self._lingering and next(iter(self._lingering.values())) < time.monotonic():
            del self._lingering[next(iter(self._lingering))]
        return self.audience.keys() | self._lingering if self._lingering else self.audience.keys()

    def watched(self) -> Set[str | None]:
        return self.wanted()

    async def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        """Yields the updates of a coin that a resuming client missed, or else a snapshot.

        The snapshot is for a new client, and for one whose missed updates are no longer all kept.
        """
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

    def on_block(self, applied: AppliedBlock) -> None:
        if coins := self.wanted_among(applied.coins):
            updates = self._book_channel.updates(self.books, applied, coins)
            self.books.resume_history.add(self, updates, self.books.sequences)
            self.send_block(updates)

    def send_block(self, updates: Updates) -> None:
        """Stages a block's updates for their subscribers.

        Subscribers that follow all coins share one copy of the bytes.
        """
        if not (payloads := list(chain.from_iterable(updates.values()))):
            return
        self.books.monitor.counts["pieces_encoded"] += len(payloads)
        all_coin_subscribers = self.audience.get(None, ())
        if all_coin_subscribers and sum(map(len, payloads)) < MESSAGE_BYTES:
            payloads = [b"".join(payloads)]
        for who in all_coin_subscribers:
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
    """The changes and payloads sent early for one coin, in a block that is not complete yet."""

    height: int
    changes: list[EarlyChange] = field(default_factory=list)
    payloads: list[bytes] = field(default_factory=list)


class _EarlyTopic(_ResumableTopic):
    """The topic of a `BookChanges` channel that sends changes before their block is complete.

    A coin's changes are sent for one incomplete block at a time. Those of the next block wait until
    the earlier block's final update has been sent.
    """

    def __init__(self, channel: BookChanges, view: View) -> None:
        super().__init__(channel, view)
        self._open: dict[str, _OpenUpdate] = {}

    def on_epoch(self) -> None:
        self._open.clear()
        super().on_epoch()

    def on_early(self, coins: Collection[str]) -> None:
        """Sends the given coins' early changes that have not been sent yet."""
        books, open_books = self.books, self.books.overlay.books
        if not coins:
            return
        for coin in self.wanted_among(coins):
            blocks, height, _ = open_books.progress(coin) or (0, 0, 0)
            if blocks != 1:  # nothing is open, or a later block waits for the first to close
                continue
            update = self._open.setdefault(coin, _OpenUpdate(height))
            if changes := open_books.changes_in(coin, update.height, len(update.changes)):
                shown_book = books.shown_book(coin, early=True)
                payloads = list(self._book_channel.provisional(books, coin, shown_book, changes))
                update.changes += changes
                update.payloads += payloads
                self.send(coin, payloads)

    def on_block(self, applied: AppliedBlock) -> None:
        """Sends each changed coin's final update for a block, which completes its early ones.

        The early and final payloads are kept together, for clients that reconnect.
        """
        books, channel = self.books, self._book_channel
        closed = {coin: self._open.pop(coin, _OpenUpdate(0)) for coin in applied.coins}
        closings = {
            coin: list(channel.closing(books, applied, coin, closed[coin].changes))
            for coin in self.wanted_among(applied.coins)
        }
        whole = {coin: closed[coin].payloads + closing for coin, closing in closings.items()}
        books.resume_history.add(self, whole, books.sequences)
        self.send_block(closings)
        self._open = {coin: self._open[coin] for coin in self.wanted_among(self._open)}

    async def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        """Yields a coin's snapshot or missed updates, then the early changes sent so far.

        The early changes belong to a block that is not complete yet. The other subscribers have
        already been sent them, so a new subscriber needs them too.
        """
        sent_early = list(self._open[subject].payloads) if subject in self._open else []
        self.on_early([subject])  # this may be the coin's first subscriber
        for subscriber in self.subscribers(subject):
            subscriber.commit()
        async for payload in super().snapshot(who, subject):
            yield payload
        for payload in sent_early:
            yield payload
