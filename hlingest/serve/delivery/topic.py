"""The base classes of channels, which encode messages, and topics, which track subscribers."""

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

# A subject (a coin or a user), and an encoded part of a message about it.
SubjectPayload = tuple[str, bytes]


class AppliedBlock:
    """The engine's result for one block, and the coins whose book or quality it changed.

    Values that several channels derive from the result are computed once and cached here.
    """

    def __init__(self, update: Update, coins: list[str]) -> None:
        self.update = update
        self.coins = coins  # the coins whose book or quality changed

    @cached_property
    def changes(self) -> Mapping[str, Sequence[Change]]:
        """The block's order changes by coin.

        Only `BookChanges` channels may use this: the order table records no changes for other
        subscribers.
        """
        return self.update.changes.by_coin()

    @cached_property
    def endings(self) -> dict[int, str]:
        """By oid, the name of the status that ended the order in this block."""
        return self.update.statuses.endings()


@dataclass(frozen=True)
class Channel:
    """A kind of subscription, together with its options, such as a depth.

    Equal channels share a topic, so each message is encoded once. Subclass one of the kinds of
    channel in this package, not this class.
    """

    needs: ClassVar[Stream | None] = None  # a stream that it requires besides the statuses
    by_coin: ClassVar[bool] = True  # whether its subjects are coins

    early: bool = field(default=False, kw_only=True)  # it shows blocks that are not complete yet

    def topic(self, view: View) -> "Topic":
        """Creates the topic that will hold this channel's subscribers."""
        raise NotImplementedError


class Everything:
    """A container that contains every subject, for subscriptions to all coins."""

    def __contains__(self, subject: object) -> bool:
        return True


class Topic:
    """The subscribers of one channel, by the subject (coin or user) that they follow.

    Subscribers under the subject None follow all coins.
    """

    def __init__(self, view: View) -> None:
        self.view = view
        self.audience: dict[str | None, set[Subscriber]] = {}

    def join(self, who: Subscriber, subject: str | None) -> None:
        """Subscribes a client to a subject, or to all coins if the subject is None."""
        self.audience.setdefault(subject, set()).add(who)
        who.subjects.setdefault(self, set()).add(subject)
        self.open(who, subject)

    def leave(self, who: Subscriber, subject: str | None) -> None:
        """Ends a client's subscription to a subject."""
        who.forget(self, subject)
        self.audience[subject].discard(who)
        if not self.audience[subject]:
            del self.audience[subject]

    def wanted(self) -> Set[str | None]:
        """Returns the subjects that messages must be encoded for. A None among them means all.

        A topic that wants no subject is dropped.
        """
        return self.audience.keys()

    def subjects(self) -> Container[str]:
        """Returns a container for testing whether messages about a subject are wanted."""
        wanted = self.wanted()
        return Everything() if None in wanted else cast(Set[str], wanted)

    def wanted_among(self, subjects: Collection[str]) -> list[str]:
        """Returns those of the given subjects that messages must be encoded for."""
        wanted = self.wanted()
        return list(subjects if None in wanted else filter(wanted.__contains__, subjects))

    def subscribers(self, subject: str) -> Iterator[Subscriber]:
        """Yields the subscribers that follow a subject, by name or as one of all coins."""
        yield from self.audience.get(subject, ())
        yield from self.audience.get(None, ())

    def open(self, who: Subscriber, subject: str | None) -> None:
        """Schedules a subscriber's first messages about a subject that it has just joined."""

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        """Returns the messages, such as a snapshot, that `Subscriber.make_due` scheduled.

        Returns None if they cannot be built yet. They then stay scheduled, and are asked for again.
        """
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
        """Schedules a snapshot of the subject, to be taken when it is about to be sent."""
        # "All coins" includes those that the subscriber had before, whose book may be gone.
        subjects = (
            {*self.view.books.state.coins(), *who.opened(self)} if subject is None else {subject}
        )
        for each in sorted(subjects):
            who.make_due((self, each))

    def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        """Yields the payloads of a subject's snapshot.

        An empty payload is not sent, but lets a heartbeat go out during a long wait.
        """
        raise NotImplementedError

    def messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]] | None:
        """Returns the messages of a subject's snapshot, or None while the books are paused."""
        return None if self.view.books.paused else self._snapshot_messages(who, subject)

    async def _snapshot_messages(self, who: Subscriber, subject: str) -> AsyncIterator[list[bytes]]:
        """Yields a snapshot one payload at a time, and abandons it if a new epoch begins."""
        epoch, is_first = self.view.books.epoch, True
        async for payload in self.snapshot(who, subject):
            if not is_first:
                await self.view.monitor.give_way()
            if self.view.books.epoch != epoch:
                return  # a newer snapshot is due
            is_first = False
            yield [payload] if payload else []

    def on_epoch(self) -> None:
        """Schedules fresh snapshots for all subscribers, because a new epoch has begun."""
        for subject, subscribers in self.audience.items():
            for subscriber in subscribers:
                self.open(subscriber, subject)

    def on_freshness(self) -> None:
        """Lets a topic resend its data when the books go stale, begin to lag, or recover."""

    def on_block(self, applied: AppliedBlock) -> None:
        """Sends or schedules the subscribers' updates for a block that has just been applied."""

    def on_early(self, coins: Collection[str]) -> None:
        """Sends or schedules early updates of the coins that an incomplete block has changed."""


class LogTopic(Topic):
    """A topic that follows the logs of events, which continue through pauses and epochs."""

    def on_events(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Sends or schedules the subscribers' messages for a stream's new block of events.

        `previous` is where the stream's log ended before this block.
        """

    def on_jump(self, stream: Stream) -> None:
        """Has subscribers catch up after a stream's log has skipped blocks without publishing."""

    def on_live(self, stream: Stream) -> None:
        """Starts the work that had to wait until a stream's files were first read to the end."""

    def on_chain(self, stream: Stream) -> None:
        """Is called when a stream's blocks switch to another chain, as after a testnet reset.

        A topic that keeps cursors then drops those that belong to the old chain.
        """
