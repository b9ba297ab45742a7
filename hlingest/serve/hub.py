"""Fans each block out to the subscribers. Nothing is built for a coin that nobody follows."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Container, Iterable, Iterator
from contextlib import contextmanager

from hlingest.errors import HlingestError
from hlingest.ingest.engine import Update
from hlingest.ingest.fills import Fills
from hlingest.ingest.state import State
from hlingest.serve.channel import Channel, Piece, Tick
from hlingest.serve.history import History
from hlingest.serve.subscriber import ClosingError, Key, Subscriber, TooSlowError
from hlingest.serve.topic import Topic
from hlingest.serve.view import RecentTrade, View


class FullError(HlingestError):
    """A limit on subscribers or subscriptions is reached."""


class MissingStreamError(HlingestError):
    """The node does not write what a channel needs."""


class Hub:
    def __init__(self, view: View) -> None:
        self.view = view
        self.subscribers: set[Subscriber] = set()
        self._topics: dict[Channel, Topic] = {}
        self._history = History(view.settings.history_bytes)
        self._loaded = False
        self._closing = False

    def serve(self, state: State) -> None:
        """Switches to other books. Subscribers get fresh snapshots."""
        self.view.state, self._loaded = state, True
        self._watch()
        self._restart()

    def follow_breaker(self) -> None:
        if self._loaded and self.view.paused == self.view.monitor.publishing:
            self._restart()

    def refresh_snapshots(self) -> None:
        """For when the feed has gone stale, or is so no longer."""
        for channel, topic in self._topics.items():
            if channel.shows_staleness:
                self._reopen(channel, topic)

    def check_streams(self) -> None:
        """Ends those who subscribed before it was known what the node writes."""
        for subscriber in self.subscribers:
            for missing in filter(None, map(self._missing_stream, subscriber.subjects)):
                subscriber.fail(missing)

    def close(self) -> None:
        self._closing = True
        for subscriber in self.subscribers:
            subscriber.fail(ClosingError("hlingest is shutting down"))

    def publish(self, update: Update, receive_ns: int) -> None:
        view = self.view
        view.receive_ns = receive_ns
        if view.paused:
            return
        coins = self._changed_coins(update)
        view.sequences.update(coins)
        if not self._topics:
            return
        self._drop_unwanted()
        tick = Tick(update, coins)
        for channel, topic in self._topics.items():
            if channel.conflates:
                for subject in channel.outdated(tick, topic.subjects()):
                    topic.latest.pop(subject, None)
                    sent = topic.fingerprints.get(subject)
                    if sent is not None and sent == channel.fingerprint(view, subject):
                        continue
                    for subscriber in topic.subscribers(subject):
                        subscriber.make_due((channel, subject))
        with view.monitor.flush_seconds.time():
            self._fan_out(lambda channel, subjects: channel.on_block(view, tick, subjects))

    def publish_fills(self, fills: Fills) -> None:
        self.view.recent_trades += (
            RecentTrade(leg["coin"], leg["time"], leg["px"], leg["sz"], leg["side"] == "B")
            for (_, leg), _ in fills.trades
        )
        if not self.view.paused:
            self._fan_out(lambda channel, subjects: channel.on_fills(self.view, fills, subjects))

    @contextmanager
    def connect(self, interval_s: float | None = None) -> Iterator[Subscriber]:
        if self._closing:
            raise ClosingError("hlingest is shutting down")
        if len(self.subscribers) >= self.view.settings.max_subscribers:
            raise FullError(f"max_subscribers ({len(self.subscribers)}) are connected already")
        subscriber = Subscriber(self.view.settings, interval_s)
        self.subscribers.add(subscriber)
        try:
            yield subscriber
        finally:
            self._leave(subscriber)

    def subscribe(self, who: Subscriber, channel: Channel, subjects: Iterable[str | None]) -> None:
        if missing := self._missing_stream(channel):
            raise missing
        for subject in subjects:
            topic = self._topics.setdefault(channel, Topic())
            topic.audience.setdefault(subject, set()).add(who)
            who.subjects.setdefault(channel, set()).add(subject)
            self._open(who, channel, subject)
        self._watch()

    def unsubscribe(
        self, who: Subscriber, channel: Channel, subjects: Iterable[str | None]
    ) -> None:
        for subject in subjects:
            topic = self._topics[channel]
            linger_s = self.view.settings.resume_window_s if channel.resumes else 0
            topic.leave(who, subject, linger_s)
            who.subjects[channel].discard(subject)
            who.forget((channel, subject or ""))
        if not who.subjects[channel]:
            del who.subjects[channel]
        self._drop_unwanted()
        self._watch()

    def messages(self, subscriber: Subscriber) -> AsyncGenerator[list[bytes], None]:
        return subscriber.messages(
            lambda key: None if self.view.paused else self._opening(subscriber, key)
        )

    async def _opening(self, subscriber: Subscriber, key: Key) -> AsyncIterator[list[bytes]]:
        view, (channel, subject) = self.view, key
        if channel.conflates:
            yield [self._topics[channel].latest_of(channel, view, subject)]
            return
        epoch, sequence = subscriber.resume_from.pop(key, (0, 0))
        missed = None
        if epoch == view.epoch:
            missed = self._history.since(key, sequence, view.sequences[subject])
        pieces = channel.opening(view, subject) if missed is None else _each(missed)
        epoch = view.epoch
        async for piece in pieces:
            if view.epoch != epoch:
                return  # a newer opening is due
            yield [piece]
            await asyncio.sleep(0)

    def _missing_stream(self, channel: Channel) -> MissingStreamError | None:
        output = self.view.monitor.output
        if (stream := channel.needs) and output and stream not in output.streams:
            cause = f"this needs the {stream.label}; run the node with {stream.node_flag}"
            return MissingStreamError(cause)
        return None

    def _drop_unwanted(self) -> None:
        expired = [topic.expire() for topic in self._topics.values()]
        self._topics = {channel: topic for channel, topic in self._topics.items() if topic.wanted()}
        if any(expired):
            self._watch()

    def _changed_coins(self, update: Update) -> list[str]:
        if not update.lowered:
            return update.touched
        coins = {*update.touched, *update.lowered}
        if None in coins:
            coins.update(self.view.state.coins())
            for channel, topic in self._topics.items():
                coins.update(topic.wanted() if channel.by_coin else ())
        return sorted(coin for coin in coins if coin is not None)

    def _fan_out(self, pieces: Callable[[Channel, Container[str]], Iterable[Piece]]) -> None:
        staged = set()
        encoded = 0
        for channel, topic in self._topics.items():
            for subject, piece in pieces(channel, topic.subjects()):
                encoded += 1
                key = (channel, subject)
                if channel.resumes:
                    self._history.add(key, self.view.sequences[subject], piece)
                for subscriber in topic.subscribers(subject):
                    subscriber.stage(key, piece)
                    staged.add(subscriber)
        counts = self.view.monitor.counts
        counts["pieces_encoded"] += encoded
        for subscriber in staged:
            subscriber.commit()
            if isinstance(subscriber.failure, TooSlowError):
                counts["subscribers_dropped"] += 1
                self._leave(subscriber)

    def _leave(self, subscriber: Subscriber) -> None:
        self.subscribers.discard(subscriber)
        for channel, subjects in list(subscriber.subjects.items()):
            self.unsubscribe(subscriber, channel, list(subjects))

    def _restart(self) -> None:
        view = self.view
        view.paused = not view.monitor.publishing
        # From the clock, so that no two runs share one; in µs, so that JavaScript can hold it.
        view.epoch = max(view.epoch + 1, time.time_ns() // 1000)
        view.sequences.clear()
        self._history.clear()
        for subscriber in self.subscribers:
            subscriber.drop_queue()
        for channel, topic in self._topics.items():
            self._reopen(channel, topic)

    def _reopen(self, channel: Channel, topic: Topic) -> None:
        topic.latest.clear()
        for subject, subscribers in topic.audience.items():
            for subscriber in subscribers:
                self._open(subscriber, channel, subject)

    def _open(self, subscriber: Subscriber, channel: Channel, subject: str | None) -> None:
        if not channel.opens:
            return
        if subject is None:
            # Also those opened before, which may have no book any more.
            subjects = sorted({*self.view.state.coins(), *subscriber.opened(channel)})
        else:
            subjects = [subject]
        for each in subjects:
            subscriber.make_due((channel, each))

    def _watch(self) -> None:
        coins = {
            subject
            for channel, topic in self._topics.items()
            if channel.needs_changes
            for subject in topic.wanted()
        }
        self.view.state.table.watch(None if None in coins else [coin for coin in coins if coin])


async def _each(pieces: list[bytes]) -> AsyncIterator[bytes]:
    for piece in pieces:
        yield piece
