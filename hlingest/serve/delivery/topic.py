"""A channel is a kind of stream, and its topic is who follows it."""

from collections.abc import AsyncIterator, Collection, Container, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, cast

from hlingest.book.table import Change
from hlingest.engine.books import Update
from hlingest.engine.events import EventBlock
from hlingest.node.cursor import Cursor
from hlingest.node.paths import Stream
from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.served_books import ServedBooks
from hlingest.serve.view import View

# An encoded item, with its subject: the coin or the user that it is about.
SubjectPayload = tuple[str, bytes]


class Tick:
    """A block's update, with what several channels work out from it."""

    def __init__(self, update: Update, coins: list[str]) -> None:
        self.update = update
        self.coins = coins  # whose book or quality changed

    @cached_property
    def changes(self) -> Mapping[str, Sequence[Change]]:
        """For `BookChanges` channels only: the table records none for other subscribers."""
        return self.update.changes.by_coin()

    @cached_property
    def endings(self) -> dict[int, str]:
        return self.update.statuses.endings()


@dataclass(frozen=True)
class Channel:
    """Equal channels share a topic, so each message is encoded once. Subclass one of its kinds."""

    needs: ClassVar[Stream | None] = None  # besides the statuses
    by_coin: ClassVar[bool] = True  # its subjects are coins

    early: bool = field(default=False, kw_only=True)  # it shows blocks that are not complete yet

    def topic(self, view: View) -> "Topic":
        raise NotImplementedError


class Everything:
    def __contains__(self, subject: object) -> bool:
        return True


class Topic:
    """Subscribers by subject. Those under None follow all coins."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.audience: dict[str | None, set[Subscriber]] = {}

    def join(self, who: Subscriber, subject: str | None) -> None:
        self.audience.setdefault(subject, set()).add(who)
        who.subjects.setdefault(self, set()).add(subject)
        self.open(who, subject)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        who.forget(self, subject)
        self.audience[subject].discard(who)
        if not self.audience[subject]:
            del self.audience[subject]

    def wanted(self) -> Set[str | None]:
        """The subjects that are encoded. With none, the topic can go."""
        return self.audience.keys()

    def subjects(self) -> Container[str]:
        wanted = self.wanted()
        return Everything() if None in wanted else cast(Set[str], wanted)

    def wanted_among(self, subjects: Collection[str]) -> list[str]:
        wanted = self.wanted()
        return list(subjects if None in wanted else filter(wanted.__contains__, subjects))

    def subscribers(self, subject: str) -> Iterator[Subscriber]:
        yield from self.audience.get(subject, ())
        yield from self.audience.get(None, ())

    def open(self, who: Subscriber, subject: str | None) -> None:
        """Starts a subscriber on a subject that it has just joined."""

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        """Returns the messages that were made due to a subscriber, or None while it has to wait."""
        return None


class BookTopic(Topic):
    """A topic that follows the books. Each subject begins with a snapshot, in every epoch."""

    @property
    def books(self) -> ServedBooks:
        return self.view.books

    def watched(self) -> Set[str | None]:
        """Returns the coins whose changes the order table has to record."""
        return set()

    def open(self, who: Subscriber, subject: str | None) -> None:
        """Has the subscriber take a `snapshot` when its turn comes."""
        # For all coins, also those that it had before, which may have no book any more.
        subjects = (
            {*self.view.books.state.coins(), *who.opened(self)} if subject is None else {subject}
        )
        for each in sorted(subjects):
            who.make_due((self, each))

    def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        raise NotImplementedError

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        """What is due to it, or None while that cannot be had."""
        return None if self.view.books.paused else self._snapshot_messages(who, subject)

    async def _snapshot_messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]]:
        epoch, is_first = self.view.books.epoch, True
        async for payload in self.snapshot(who, subject):
            if not is_first:
                await self.view.monitor.give_way()
            if self.view.books.epoch != epoch:
                return  # a newer snapshot is due
            is_first = False
            yield [payload] if payload else []

    def on_epoch(self) -> None:
        for subject, subscribers in self.audience.items():
            for subscriber in subscribers:
                self.open(subscriber, subject)

    def on_freshness(self) -> None:
        """The feed has gone stale or begun to lag, or has recovered."""

    def on_block(self, tick: Tick) -> None:
        """Handles a block that the books have applied."""

    def on_early(self, coins: Collection[str]) -> None:
        """Handles early changes to the books of these coins."""


class LogTopic(Topic):
    """A topic that follows the logs of events, which go on through pauses and epochs."""

    def on_events(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Handles a stream's new block. `previous` is where its log stood before that."""

    def on_jump(self, stream: Stream) -> None:
        """Learns that a stream's log has moved on without publishing the blocks between."""

    def on_live(self, stream: Stream) -> None:
        """Learns that what a stream's files held at the start has been read."""

    def on_chain(self, stream: Stream) -> None:
        """Learns that a stream goes on with another chain's events."""
