"""Fans each block out to the subscribers. Nothing is built for a coin that nobody follows."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import contextmanager

from hlingest.errors import HlingestError
from hlingest.ingest.engine import Update
from hlingest.ingest.fills import Fills
from hlingest.ingest.state import State
from hlingest.serve.channel import Channel, Piece, Tick
from hlingest.serve.subscriber import ClosingError, Key, Subscriber, TooSlowError
from hlingest.serve.view import View


class FullError(HlingestError):
    """A limit on subscribers or subscriptions is reached."""


class _Topic:
    """A channel's subscribers, by subject. Those under None follow all coins."""

    def __init__(self) -> None:
        self.audience: dict[str | None, set[Subscriber]] = {}
        self.latest: dict[str, bytes] = {}

    def __contains__(self, subject: object) -> bool:
        return subject in self.audience or None in self.audience

    def subscribers(self, subject: str) -> Iterator[Subscriber]:
        yield from self.audience.get(subject, ())
        yield from self.audience.get(None, ())


class Hub:
    def __init__(self, view: View) -> None:
        self.view = view
        self.subscribers: set[Subscriber] = set()
        self._topics: dict[Channel, _Topic] = {}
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
        """Sends the conflating channels again, for a change that no block brought."""
        for channel, topic in self._topics.items():
            if channel.conflates:
                self._reopen(channel, topic)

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
        tick = Tick(update, coins)
        for channel, topic in self._topics.items():
            if channel.conflates:
                for subject in channel.outdated(tick, topic):
                    topic.latest.pop(subject, None)
                    for subscriber in topic.subscribers(subject):
                        subscriber.make_due((channel, subject))
        with view.monitor.flush_seconds.time():
            self._fan_out(lambda channel, topic: channel.on_block(view, tick, topic))

    def publish_fills(self, fills: Fills) -> None:
        if not self.view.paused:
            self._fan_out(lambda channel, topic: channel.on_fills(self.view, fills, topic))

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
            self.subscribers.discard(subscriber)
            self._leave(subscriber)

    def subscribe(self, who: Subscriber, channel: Channel, subjects: Iterable[str | None]) -> None:
        for subject in subjects:
            topic = self._topics.setdefault(channel, _Topic())
            topic.audience.setdefault(subject, set()).add(who)
            who.subjects.setdefault(channel, set()).add(subject)
            self._open(who, channel, subject)
        self._watch()

    def unsubscribe(
        self, who: Subscriber, channel: Channel, subjects: Iterable[str | None]
    ) -> None:
        for subject in subjects:
            topic = self._topics[channel]
            who.subjects[channel].discard(subject)
            who.forget((channel, subject or ""))
            topic.audience[subject].discard(who)
            if not topic.audience[subject]:
                del topic.audience[subject]
                topic.latest.clear()
            if not topic.audience:
                del self._topics[channel]
        if not who.subjects[channel]:
            del who.subjects[channel]
        self._watch()

    def messages(self, subscriber: Subscriber) -> AsyncIterator[list[bytes]]:
        return subscriber.messages(lambda key: None if self.view.paused else self._opening(key))

    async def _opening(self, key: Key) -> AsyncIterator[list[bytes]]:
        channel, subject = key
        if channel.conflates:
            latest = self._topics[channel].latest
            if subject not in latest:
                latest[subject] = channel.latest(self.view, subject)
            yield [latest[subject]]
            return
        epoch = self.view.epoch
        async for piece in channel.opening(self.view, subject):
            if self.view.epoch != epoch:
                return  # a newer one is due
            yield [piece]
            await asyncio.sleep(0)

    def _changed_coins(self, update: Update) -> list[str]:
        if not update.lowered:
            return update.touched
        coins = {*update.touched, *update.lowered}
        if None in coins:
            coins.update(self.view.state.coins())
            for channel, topic in self._topics.items():
                coins.update(topic.audience if channel.by_coin else ())
        return sorted(coin for coin in coins if coin is not None)

    def _fan_out(self, pieces: Callable[[Channel, _Topic], Iterable[Piece]]) -> None:
        staged = set()
        encoded = 0
        for channel, topic in self._topics.items():
            for subject, piece in pieces(channel, topic):
                encoded += 1
                key = (channel, subject)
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
        for channel, subjects in list(subscriber.subjects.items()):
            self.unsubscribe(subscriber, channel, list(subjects))

    def _restart(self) -> None:
        view = self.view
        view.paused = not view.monitor.publishing
        # From the clock, so that no two runs share one; in µs, so that JavaScript can hold it.
        view.epoch = max(view.epoch + 1, time.time_ns() // 1000)
        view.sequences.clear()
        for subscriber in self.subscribers:
            subscriber.drop_queue()
        for channel, topic in self._topics.items():
            self._reopen(channel, topic)

    def _reopen(self, channel: Channel, topic: _Topic) -> None:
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
            for subject in topic.audience
        }
        self.view.state.table.watch(None if None in coins else [coin for coin in coins if coin])
