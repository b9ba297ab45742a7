"""Fans each block out to the subscribers. Nothing is built for a coin that nobody follows."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator

from hlingest.book.quality import Quality
from hlingest.engine.books import Update
from hlingest.engine.fills import Fills
from hlingest.engine.state import State
from hlingest.serve.delivery.subscriber import Key, Subscriber, TooSlowError
from hlingest.serve.delivery.subscriptions import Subscriptions
from hlingest.serve.delivery.topic import Tick
from hlingest.serve.view import RecentTrade, View


class Hub:
    def __init__(self, view: View) -> None:
        self.view = view
        self.subscriptions = Subscriptions(view)
        self._loaded = False
        self._freshness = (False, False)

    def serve(self, state: State) -> None:
        """Switches to other books. Subscribers get fresh snapshots."""
        self.view.state, self._loaded = state, True
        monitor, is_partial = self.view.monitor, state.qualities.shared is Quality.PARTIAL
        monitor.awaits_snapshot = is_partial and self.view.info is not None
        monitor.block_time_ns = state.start.time_ns
        self.subscriptions.tidy(new_table=True)
        self._begin_epoch()

    def follow_breaker(self) -> None:
        if self._loaded and self.view.paused == self.view.monitor.publishing:
            self._begin_epoch()

    def follow_freshness(self) -> None:
        freshness = (self.view.monitor.stale, self.view.monitor.lagging)
        if freshness != self._freshness:
            self._freshness = freshness
            for topic in self.subscriptions.topics.values():
                topic.on_freshness()

    def publish(self, update: Update, receive_ns: int) -> None:
        view = self.view
        view.receive_ns, view.monitor.block_time_ns = receive_ns, view.state.start.time_ns
        if view.paused:
            return
        coins = self._changed_coins(update)
        view.sequences.update(coins)
        if not self.subscriptions.topics:
            return
        with view.monitor.flush_seconds.time():
            tick = Tick(update, coins)
            for topic in self.subscriptions.topics.values():
                topic.on_block(tick)
            self._commit()
        self.subscriptions.tidy()

    def publish_fills(self, fills: Fills) -> None:
        self.view.recent_trades += (
            RecentTrade(leg["coin"], leg["time"], leg["px"], leg["sz"], leg["side"] == "B")
            for (_, leg), _ in fills.trades
        )
        if not self.view.paused:
            for topic in self.subscriptions.topics.values():
                topic.on_fills(fills)
            self._commit()

    def messages(self, who: Subscriber) -> AsyncGenerator[list[bytes], None]:
        return who.messages(lambda key: None if self.view.paused else self._snapshot(who, key))

    async def _snapshot(self, who: Subscriber, key: Key) -> AsyncIterator[bytes]:
        (topic, subject), epoch, is_first = key, self.view.epoch, True
        async for piece in topic.snapshot(who, subject):
            if not is_first:
                await asyncio.sleep(0)
            if self.view.epoch != epoch:
                return  # a newer snapshot is due
            is_first = False
            yield piece

    def _changed_coins(self, update: Update) -> list[str]:
        if not update.lowered:
            return update.touched
        coins = {*update.touched, *update.lowered}
        if None in coins:
            coins.update(self.view.state.coins())
            for channel, topic in self.subscriptions.topics.items():
                coins.update(topic.wanted() if channel.by_coin else ())
        return sorted(coin for coin in coins if coin is not None)

    def _commit(self) -> None:
        for subscriber in list(self.subscriptions.subscribers):
            subscriber.commit()
            if isinstance(subscriber.failure, TooSlowError):
                self.view.monitor.counts["subscribers_dropped"] += 1
                self.subscriptions.disconnect(subscriber)

    def _begin_epoch(self) -> None:
        self.view.begin_epoch()
        for subscriber in self.subscriptions.subscribers:
            subscriber.drop_queue()
        for topic in self.subscriptions.topics.values():
            topic.on_epoch()
