"""Channels where each message replaces the last, so that a slow reader skips to the newest.

A block only marks subjects as outdated. The work is done in each subscriber's own time, and shared.
"""

from collections.abc import AsyncIterator, Iterator, Set
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, Tick, Topic
from hlingest.serve.pacing import in_slices, next_turn
from hlingest.serve.view import Moment, View

V = TypeVar("V")

_EARLY_SLICE_S = 0.002
_ALL_OUTDATED = ""  # due in place of a subject


@dataclass(frozen=True)
class LatestValue(Channel, Generic[V]):
    def value(self, view: View, subject: str, moment: Moment) -> V:
        """While this stays the same, nothing is sent."""
        raise NotImplementedError

    def encode(self, view: View, subject: str, moment: Moment, value: V) -> bytes:
        raise NotImplementedError

    def is_heavy(self, view: View, subject: str) -> bool:
        """Whether one value takes much longer than a slice."""
        return False

    async def latest(self, view: View, subject: str) -> bytes:
        if is_heavy := self.is_heavy(view, subject):
            await view.budget.turn()
        with view.budget.spending() if is_heavy else nullcontext():
            moment = view.moment(subject)
            return self.encode(view, subject, moment, self.value(view, subject, moment))

    def topic(self, view: View) -> Topic:
        return _LatestTopic(self, view)


@dataclass(slots=True)
class _Latest:
    moment: Moment
    value: object
    piece: bytes | None = None


@dataclass
class _Reader:
    outdated: dict[str, None] = field(default_factory=dict)
    # With the height at which it was provisional, or 0.
    sent: dict[str, tuple[object, int]] = field(default_factory=dict)
    heavy: dict[str, None] = field(default_factory=dict)  # outdated, and waiting for the budget


class _LatestTopic(Topic):
    def __init__(self, channel: LatestValue[Any], view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._latest: dict[str, _Latest] = {}
        self._readers: dict[Subscriber, _Reader] = {}

    def open(self, who: Subscriber, subject: str | None) -> None:
        reader = self._readers.setdefault(who, _Reader())
        # For all coins, also those that it had before, which may have no book any more.
        subjects = {*self.view.state.coins(), *reader.sent} if subject is None else {subject}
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
            self._outdate(tick.coin_set)
        elif tick.coins:
            self._outdate({each for each in self.audience if each is not None})

    def on_early(self, coins: Set[str]) -> None:
        if self._channel.early:
            self._outdate(coins)

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        return None if self.view.paused else self._messages(who)

    def _outdate(self, subjects: Set[str]) -> None:
        for subject in self._latest.keys() & subjects:
            del self._latest[subject]
        for who, reader in self._readers.items():
            wanted = who.subjects[self]
            if changed := subjects if None in wanted else subjects & wanted:
                reader.outdated.update(dict.fromkeys(changed))
                who.make_due((self, _ALL_OUTDATED))

    async def _messages(self, who: Subscriber) -> AsyncIterator[list[bytes]]:
        reader = self._readers[who]
        news = self._news(reader)
        # The feed never rests inside a block, and with short slices it would outrun the messages.
        slices = (
            in_slices(news, next_turn, _EARLY_SLICE_S)
            if self._channel.early
            else in_slices(news, self.view.monitor.give_way)
        )
        async for some in slices:
            if pieces := list(filter(None, some)):
                yield pieces
        while reader.heavy and who in self._readers:
            await self.view.budget.turn()
            del reader.heavy[subject := next(iter(reader.heavy))]
            if not self.view.paused and {None, subject} & who.subjects.get(self, set()):
                with self.view.budget.spending():
                    piece = self._piece(reader, subject)
                yield [piece] if piece else []

    def _news(self, reader: _Reader) -> Iterator[bytes | None]:
        view, epoch = self.view, self.view.epoch
        for subject in list(reader.outdated):
            if view.epoch != epoch:
                return
            if reader.outdated.pop(subject, False) is False:  # unsubscribed meanwhile
                continue
            if subject not in self._latest and self._channel.is_heavy(view, subject):
                reader.heavy[subject] = None
            else:
                yield self._piece(reader, subject)

    def _piece(self, reader: _Reader, subject: str) -> bytes | None:
        view, channel = self.view, self._channel
        if (latest := self._latest.get(subject)) is None:
            moment = view.moment(subject, early=channel.early)
            latest = self._latest[subject] = _Latest(moment, channel.value(view, subject, moment))
        value, open_height = reader.sent.get(subject, (None, 0))
        if value == latest.value:
            if not open_height or (latest.moment.is_provisional and open_height > view.height):
                return None
            if latest.moment.is_provisional:  # the next block has changed the book elsewhere
                moment = view.moment(subject)
                latest = _Latest(moment, channel.value(view, subject, moment))
                if value != latest.value:
                    return None
        if latest.piece is None:
            latest.piece = channel.encode(view, subject, latest.moment, latest.value)
        reader.sent[subject] = (latest.value, latest.moment.height * latest.moment.is_provisional)
        return latest.piece
