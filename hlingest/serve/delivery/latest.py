"""Channels where each message replaces the last, so that a slow reader skips to the newest.

A block only marks subjects as outdated. The work is done in each subscriber's own time, for many
subjects in one call, and shared.
"""

from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import filterfalse, islice
from typing import Any, Generic, TypeVar

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import BookTopic, Channel, Tick, Topic
from hlingest.serve.pacing import in_slices, next_turn
from hlingest.serve.served_books import ServedBooks, ShownBook
from hlingest.serve.view import View

V = TypeVar("V")

# A subject's value, its message, and the height at which it is provisional or else 0.
Latest = tuple[object, bytes, int]

_EARLY_SLICE_S = 0.002
_ALL_OUTDATED = ""  # due in place of a subject
_NOT_SENT: Latest = (None, b"", 0)


@dataclass(frozen=True)
class LatestValue(Channel, Generic[V]):
    def value(self, books: ServedBooks, subject: str, moment: ShownBook) -> V:
        """Returns what a message shows. While that stays the same, nothing is sent."""
        raise NotImplementedError

    def encode(self, books: ServedBooks, subject: str, moment: ShownBook, value: V) -> bytes:
        raise NotImplementedError

    def encode_all(
        self, books: ServedBooks, subjects: list[str], *, early: bool
    ) -> dict[str, Latest]:
        """Encodes each subject by itself. Channels about books do it in one compiled call."""
        found: dict[str, Latest] = {}
        for subject in subjects:
            moment = books.moment(subject, early=early)
            value = self.value(books, subject, moment)
            open_height = moment.height if moment.is_provisional else 0
            found[subject] = (value, self.encode(books, subject, moment, value), open_height)
        return found

    def batch_size(self, books: ServedBooks) -> int:
        """Returns how many subjects can be encoded in about the time of one slice."""
        return 1

    def is_heavy(self, books: ServedBooks, subject: str) -> bool:
        """Returns whether one value takes much longer than a slice. Only batches of one can."""
        return False

    async def latest(self, books: ServedBooks, subject: str) -> bytes:
        if is_heavy := self.is_heavy(books, subject):
            await books.monitor.budget.turn()
        with books.monitor.budget.spending() if is_heavy else nullcontext():
            _, message, _ = self.encode_all(books, [subject], early=False)[subject]
        return message

    def topic(self, view: View) -> Topic:
        return _LatestTopic(self, view)


@dataclass
class _Reader:
    outdated: dict[str, None] = field(default_factory=dict)
    sent: dict[str, Latest] = field(default_factory=dict)
    heavy: dict[str, None] = field(default_factory=dict)  # outdated, and waiting for the budget

    def take_outdated(self, most: int) -> list[str]:
        subjects = list(islice(self.outdated, most))
        if len(subjects) == len(self.outdated):
            self.outdated.clear()
        else:
            for subject in subjects:
                del self.outdated[subject]
        return subjects


class _LatestTopic(BookTopic):
    def __init__(self, channel: LatestValue[Any], view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._latest: dict[str, Latest] = {}
        self._readers: dict[Subscriber, _Reader] = {}

    def open(self, who: Subscriber, subject: str | None) -> None:
        reader = self._readers.setdefault(who, _Reader())
        # For all coins, also those that it had before, which may have no book any more.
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

    def on_block(self, tick: Tick) -> None:
        if self._channel.by_coin:
            self._outdate(tick.coins)
        elif tick.coins:
            self._outdate([each for each in self.audience if each is not None])

    def on_early(self, coins: Collection[str]) -> None:
        if self._channel.early and coins:
            self._outdate(coins)

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        return None if self.books.paused else self._messages(who)

    def _outdate(self, subjects: Collection[str]) -> None:
        outdated = dict.fromkeys(subjects)
        if self._channel.batch_size(self.books) > 1:
            self._latest.clear()  # it is quicker to encode a few again than to pick them out
        for subject in self._latest.keys() & outdated.keys():
            del self._latest[subject]
        for who, reader in self._readers.items():
            wanted = who.subjects[self]
            if changed := outdated if None in wanted else dict.fromkeys(outdated.keys() & wanted):
                reader.outdated |= changed
                who.make_due((self, _ALL_OUTDATED))

    async def _messages(self, who: Subscriber) -> AsyncIterator[list[bytes]]:
        reader = self._readers[who]
        batches = self._batches(reader)
        # The feed never rests inside a block, and with short slices it would outrun the messages.
        slices = (
            in_slices(batches, next_turn, _EARLY_SLICE_S)
            if self._channel.early
            else in_slices(batches, self.books.monitor.give_way)
        )
        async for some in slices:
            if payloads := [payload for batch in some for payload in batch]:
                yield payloads
        while reader.heavy and who in self._readers:
            await self.books.monitor.budget.turn()
            del reader.heavy[subject := next(iter(reader.heavy))]
            if not self.books.paused and {None, subject} & who.subjects.get(self, set()):
                with self.books.monitor.budget.spending():
                    payloads = self._changed(reader, [subject])
                yield payloads

    def _batches(self, reader: _Reader) -> Iterator[list[bytes]]:
        """Yields the messages of the subjects that are outdated now, a batch at a time."""
        books, epoch, size = self.books, self.books.epoch, self._channel.batch_size(self.books)
        for _ in range(0, len(reader.outdated), size):
            if books.epoch != epoch or not (subjects := reader.take_outdated(size)):
                return
            if subjects[0] not in self._latest and self._channel.is_heavy(books, subjects[0]):
                reader.heavy |= dict.fromkeys(subjects)
            else:
                yield self._changed(reader, subjects)

    def _changed(self, reader: _Reader, subjects: list[str]) -> list[bytes]:
        """Returns the messages that tell the reader something new, and notes them as sent."""
        cache, sent, messages = self._latest, reader.sent, []
        if missing := list(filterfalse(cache.__contains__, subjects)):
            cache |= self._channel.encode_all(self.books, missing, early=self._channel.early)
        for subject in subjects:
            latest, last = cache[subject], sent.get(subject, _NOT_SENT)
            if latest[0] == last[0]:
                if not (last[2] and (confirmation := self._confirmation(subject, last, latest))):
                    continue
                latest = confirmation
            sent[subject] = latest
            messages.append(latest[1])
        return messages

    def _confirmation(self, subject: str, provisional: Latest, latest: Latest) -> Latest | None:
        """Returns the final message of a value that was sent early, once its block is complete."""
        (value, _, sent_height), (_, _, open_height) = provisional, latest
        if not open_height:
            return latest
        if sent_height > self.books.height:
            return None
        # Its block is complete, and the next one has changed the book elsewhere.
        final = self._channel.encode_all(self.books, [subject], early=False)[subject]
        return final if final[0] == value else None
