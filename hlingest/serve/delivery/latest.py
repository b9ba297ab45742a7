"""Channels where each message replaces the last, so that a slow reader skips to the newest.

A block only flags subjects as outdated. They are encoded when a subscriber is ready to send, many
in one call, and the result is cached for the other subscribers.
"""

from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import filterfalse, islice
from typing import Any, Generic, TypeVar

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import AppliedBlock, BookTopic, Channel, Topic
from hlingest.serve.pacing import in_slices, next_turn
from hlingest.serve.served_books import ServedBooks, ShownBook
from hlingest.serve.view import View

V = TypeVar("V")

# A subject's value, its encoded message, and the height of the incomplete block that the value
# includes, which is 0 if the value is final.
Latest = tuple[object, bytes, int]

_EARLY_SLICE_S = 0.002
_ALL_OUTDATED = ""  # the subject to make due, which stands for all outdated subjects
_NOT_SENT: Latest = (None, b"", 0)


@dataclass(frozen=True)
class LatestValue(Channel, Generic[V]):
    """A channel that sends each subject's newest value, such as a book's best bid and offer."""

    def value(self, books: ServedBooks, subject: str, shown_book: ShownBook) -> V:
        """Returns the data that a subject's message would show.

        No message is sent while this value stays the same.
        """
        raise NotImplementedError

    def encode(self, books: ServedBooks, subject: str, shown_book: ShownBook, value: V) -> bytes:
        """Encodes a subject's value as a message."""
        raise NotImplementedError

    def encode_all(
        self, books: ServedBooks, subjects: list[str], *, early: bool
    ) -> dict[str, Latest]:
        """Returns the value and the encoded message of each of the given subjects.

        This default goes one by one. Channels about books override it with one compiled call.
        """
        found: dict[str, Latest] = {}
        for subject in subjects:
            shown_book = books.shown_book(subject, early=early)
            value = self.value(books, subject, shown_book)
            open_height = shown_book.height if shown_book.is_provisional else 0
            found[subject] = (value, self.encode(books, subject, shown_book, value), open_height)
        return found

    def batch_size(self, books: ServedBooks) -> int:
        """Returns how many subjects to encode in one call, before other tasks get a turn."""
        return 1

    def is_heavy(self, books: ServedBooks, subject: str) -> bool:
        """Returns whether a subject is so slow to encode that the work must be rate-limited.

        Subclasses may return True only where their `batch_size` is 1.
        """
        return False

    async def latest(self, books: ServedBooks, subject: str) -> bytes:
        """Returns a subject's present message, for a one-off request such as `GetOrderbook`.

        If the subject is slow to encode, this first waits for the rate limit on such work.
        """
        if is_heavy := self.is_heavy(books, subject):
            await books.monitor.budget.turn()
        with books.monitor.budget.spending() if is_heavy else nullcontext():
            _, message, _ = self.encode_all(books, [subject], early=False)[subject]
        return message

    def topic(self, view: View) -> Topic:
        return _LatestTopic(self, view)


@dataclass
class _SubscriberState:
    """One subscriber's state in a topic: which subjects are outdated, and what was last sent."""

    outdated: dict[str, None] = field(default_factory=dict)
    sent: dict[str, Latest] = field(default_factory=dict)
    heavy: dict[str, None] = field(default_factory=dict)  # outdated, and waiting for the budget

    def take_outdated(self, most: int) -> list[str]:
        """Removes and returns up to `most` outdated subjects, the longest waiting first."""
        subjects = list(islice(self.outdated, most))
        if len(subjects) == len(self.outdated):
            self.outdated.clear()
        else:
            for subject in subjects:
                del self.outdated[subject]
        return subjects


class _LatestTopic(BookTopic):
    """The topic of a `LatestValue` channel, which encodes values only as they are sent."""

    def __init__(self, channel: LatestValue[Any], view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._latest: dict[str, Latest] = {}
        self._readers: dict[Subscriber, _SubscriberState] = {}

    def open(self, who: Subscriber, subject: str | None) -> None:
        reader = self._readers.setdefault(who, _SubscriberState())
        # "All coins" includes those that the subscriber had before, whose book may be gone.
        subjects = {*self.books.state.coins(), *reader.sent} if subject is None else {subject}
        for each in sorted(subjects):
            reader.sent.pop(each, None)
            reader.outdated[each] = None
        who.make_due((self, _ALL_OUTDATED))

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if subject is not None:
            for each in (self._latest, self._readers[who].sent, self._readers[who].outdated):
                each.pop(subject, None)
        if self not in who.subjects:
            who.forget_due((self, _ALL_OUTDATED))
            self._readers.pop(who).outdated.clear()

    def on_epoch(self) -> None:
        self._latest.clear()
        super().on_epoch()

    def on_freshness(self) -> None:
        self._latest.clear()
        for who, reader in self._readers.items():
            reader.outdated.update(dict.fromkeys(reader.sent))
            who.make_due((self, _ALL_OUTDATED))

    def on_block(self, applied: AppliedBlock) -> None:
        if self._channel.by_coin:
            self._outdate(applied.coins)
        elif applied.coins:
            self._outdate([each for each in self.audience if each is not None])

    def on_early(self, coins: Collection[str]) -> None:
        if self._channel.early and coins:
            self._outdate(coins)

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        return None if self.books.paused else self._messages(who)

    def _outdate(self, subjects: Collection[str]) -> None:
        """Drops the cached messages of changed subjects, and schedules new ones for subscribers."""
        outdated = dict.fromkeys(subjects)
        if self._channel.batch_size(self.books) > 1:
            self._latest.clear()  # it is quicker to encode a few again than to pick them out
        for subject in self._latest.keys() & outdated.keys():
            del self._latest[subject]
        for who, reader in self._readers.items():
            wanted = who.subjects[self]
            changed = outdated if None in wanted else dict.fromkeys(outdated.keys() & wanted)
            if changed:
                reader.outdated |= changed
                who.make_due((self, _ALL_OUTDATED))

    async def _messages(self, who: Subscriber) -> AsyncIterator[list[bytes]]:
        """Yields a subscriber's new messages about the subjects that have changed.

        Subjects that are slow to encode come last, under the rate limit on such work.
        """
        reader = self._readers[who]
        batches = self._batches(reader)
        # The feed never rests inside a block, and with short slices it would outrun the messages.
        slices = (
            in_slices(batches, next_turn, _EARLY_SLICE_S)
            if self._channel.early
            else in_slices(batches, self.books.monitor.give_way)
        )
        async for time_slice in slices:
            if payloads := [payload for batch in time_slice for payload in batch]:
                yield payloads
        while reader.heavy and who in self._readers:
            await self.books.monitor.budget.turn()
            subject = next(iter(reader.heavy))
            del reader.heavy[subject]
            if not self.books.paused and {None, subject} & who.subjects.get(self, set()):
                with self.books.monitor.budget.spending():
                    payloads = self._changed(reader, [subject])
                yield payloads

    def _batches(self, reader: _SubscriberState) -> Iterator[list[bytes]]:
        """Yields the messages of a subscriber's outdated subjects, a batch at a time.

        Subjects that are slow to encode are set aside in `reader.heavy` instead.
        """
        books, epoch, size = self.books, self.books.epoch, self._channel.batch_size(self.books)
        for _ in range(0, len(reader.outdated), size):
            if books.epoch != epoch or not (subjects := reader.take_outdated(size)):
                return
            if subjects[0] not in self._latest and self._channel.is_heavy(books, subjects[0]):
                reader.heavy |= dict.fromkeys(subjects)
            else:
                yield self._changed(reader, subjects)

    def _changed(self, reader: _SubscriberState, subjects: list[str]) -> list[bytes]:
        """Returns messages for the subjects whose value differs from what a subscriber last got.

        The messages are recorded as sent. An unchanged value is repeated only to confirm one that
        was sent early, from an incomplete block.
        """
        cache, sent, messages = self._latest, reader.sent, []
        if missing := list(filterfalse(cache.__contains__, subjects)):
            cache |= self._channel.encode_all(self.books, missing, early=self._channel.early)
        for subject in subjects:
            latest, last = cache[subject], sent.get(subject, _NOT_SENT)
            if latest[0] == last[0]:  # the same value is sent again only to confirm an early one
                if not (last[2] and (confirmation := self._confirmation(subject, last, latest))):
                    continue
                latest = confirmation
            sent[subject] = latest
            messages.append(latest[1])
        return messages

    def _confirmation(self, subject: str, provisional: Latest, latest: Latest) -> Latest | None:
        """Returns the final message that confirms a value which was sent from an incomplete block.

        `provisional` is the message that was sent, and `latest` is the subject's newest message,
        which has the same value. Returns None if the block is still incomplete, or ended with a
        different value.
        """
        (value, _, sent_height), (_, _, open_height) = provisional, latest
        if not open_height:
            return latest
        if sent_height > self.books.height:
            return None
        # The value's block is complete, and the next block has changed the book elsewhere.
        final = self._channel.encode_all(self.books, [subject], early=False)[subject]
        return final if final[0] == value else None
