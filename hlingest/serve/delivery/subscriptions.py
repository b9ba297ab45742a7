"""Keeps track of the connected clients and the channels that they subscribe to."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from hlingest.errors import HlingestError
from hlingest.serve.delivery.subscriber import ClosingError, Subscriber
from hlingest.serve.delivery.topic import BookTopic, Channel, Everything, LogTopic, Topic
from hlingest.serve.view import View

_POLLING_S = 2


class FullError(HlingestError):
    """Raised when a limit on subscribers or subscriptions is reached."""


class MissingStreamError(HlingestError):
    """Raised when the node does not write a stream that a channel needs."""


class Subscriptions:
    """The registry of all connected subscribers, and of a topic for each channel in use."""

    def __init__(self, view: View) -> None:
        self.subscribers: set[Subscriber] = set()
        self.topics: dict[Channel, Topic] = {}
        # The same topics, grouped by the notifications that they get.
        self.book_topics: dict[Channel, BookTopic] = {}
        self.early_topics: list[BookTopic] = []
        self.log_topics: list[LogTopic] = []
        self._view = view
        self._closing = False
        self._watched_coins: set[str | None] = set()
        self._early_coins: set[str | None] = set()
        self._early_until: dict[str, float] = {}  # by polled coin, when its tracking expires

    @property
    def has_early(self) -> bool:
        """Whether any client wants early updates, from blocks that are not complete yet."""
        return bool(self._early_coins)

    def poll_early(self, coin: str) -> None:
        """Tracks a coin's early changes for a short while, for a client that polls its book."""
        self._early_until[coin] = time.monotonic() + _POLLING_S
        self.tidy()

    @contextmanager
    def connect(self, interval_s: float | None = None) -> Iterator[Subscriber]:
        """Registers a new subscriber for the length of a `with` block.

        `interval_s` overrides `flush_interval_ms`, the least time between two sends. Raises
        `FullError` if `max_subscribers` are connected, and `ClosingError` during shutdown.
        """
        if self._closing:
            raise ClosingError("hlingest is shutting down")
        if len(self.subscribers) >= self._view.delivery.max_subscribers:
            raise FullError(f"max_subscribers ({len(self.subscribers)}) are connected already")
        subscriber = Subscriber(self._view.delivery, interval_s)
        self.subscribers.add(subscriber)
        try:
            yield subscriber
        finally:
            self.disconnect(subscriber)

    def disconnect(self, who: Subscriber) -> None:
        """Removes a subscriber and ends all its subscriptions."""
        self.subscribers.discard(who)
        for topic, subjects in list(who.subjects.items()):
            for subject in list(subjects):
                topic.leave(who, subject)
        self.tidy()

    def add(self, who: Subscriber, channel: Channel, subjects: Iterable[str | None]) -> None:
        """Subscribes a client to some coins or users on a channel. A None among them means all.

        Raises `MissingStreamError` if the node does not write what the channel needs.
        """
        if missing := self._missing_stream(channel):
            raise missing
        if channel not in self.topics:
            self.topics[channel] = channel.topic(self._view)
        for subject in subjects:
            self.topics[channel].join(who, subject)
        self.tidy()

    def remove(self, who: Subscriber, channel: Channel, subject: str) -> None:
        """Unsubscribes a client from one subject of a channel."""
        self.topics[channel].leave(who, subject)
        self.tidy()

    def tidy(self, *, anew: bool = False) -> None:
        """Drops the topics that nobody follows, and tells the order table which coins to track.

        The order table records changes only for the coins whose changes a topic needs. `anew`
        passes the coins on even if they are unchanged, because a new epoch may have a new table and
        overlay.
        """
        self.topics = {channel: topic for channel, topic in self.topics.items() if topic.wanted()}
        self.book_topics = {
            channel: topic for channel, topic in self.topics.items() if isinstance(topic, BookTopic)
        }
        self.log_topics = [each for each in self.topics.values() if isinstance(each, LogTopic)]
        coins = set[str | None]().union(*(topic.watched() for topic in self.book_topics.values()))
        self._tidy_early(anew=anew)
        if anew or coins != self._watched_coins:
            self._watched_coins = coins
            self._view.books.state.table.watch(None if None in coins else list(filter(None, coins)))

    def _tidy_early(self, *, anew: bool) -> None:
        """Tells the overlay which coins' early changes are subscribed to or being polled."""
        now = time.monotonic()
        self._early_until = {coin: at for coin, at in self._early_until.items() if at > now}
        self.early_topics = [topic for channel, topic in self.book_topics.items() if channel.early]
        early = (topic.wanted() for topic in self.early_topics)
        coins = set[str | None](self._early_until).union(*early)
        if anew or coins != self._early_coins:
            self._early_coins = coins
            self._view.books.overlay.follow(
                Everything() if None in coins else set(filter(None, coins))
            )

    def check_streams(self) -> None:
        """Fails the subscribers of channels that need a stream which the node does not write.

        Such clients were let in because they came before it was known what the node writes.
        """
        for channel, topic in self.topics.items():
            if missing := self._missing_stream(channel):
                for subscriber in set().union(*topic.audience.values()):
                    subscriber.fail(missing)

    def close(self) -> None:
        """Fails every subscriber and refuses new ones, because the daemon is shutting down."""
        self._closing = True
        for subscriber in self.subscribers:
            subscriber.fail(ClosingError("hlingest is shutting down"))

    def _missing_stream(self, channel: Channel) -> MissingStreamError | None:
        """Returns the error for a channel that needs a stream the node lacks, or else None."""
        if (stream := channel.needs) and self._view.lacks(stream):
            cause = f"this needs the {stream.label}; run the node with {stream.node_flag}"
            return MissingStreamError(cause)
        return None
