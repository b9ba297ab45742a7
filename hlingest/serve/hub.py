"""Fans each block out to the subscribers. Nothing is built for a coin that nobody follows."""

import time
from collections.abc import Callable

from hlingest.book.quality import Quality
from hlingest.engine.books import Update
from hlingest.engine.events import EventBlock
from hlingest.engine.state import State
from hlingest.node.batches import Diffs
from hlingest.node.cursor import Cursor
from hlingest.node.paths import Stream
from hlingest.serve.delivery.events import Events
from hlingest.serve.delivery.subscriber import TooSlowError
from hlingest.serve.delivery.subscriptions import Subscriptions
from hlingest.serve.delivery.topic import Tick, Topic
from hlingest.serve.view import View


class Hub:
    def __init__(self, view: View) -> None:
        self.view = view
        self.subscriptions = Subscriptions(view)
        self._freshness = (False, False)
        for log in view.logs.values():
            log.listeners.append(self)

    def serve(self, state: State, *, is_loading: bool) -> None:
        """Switches to other books. Subscribers get fresh snapshots."""
        self.view.state, self.view.is_loading = state, is_loading
        monitor, is_partial = self.view.monitor, state.qualities.shared is Quality.PARTIAL
        monitor.awaits_snapshot = is_partial and self.view.info is not None
        monitor.block_time_ns = state.start.time_ns
        self._begin_epoch()

    def follow_pause(self) -> None:
        """For when the breaker may have moved, or the books have been loaded."""
        if self.view.paused != self.view.should_pause:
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
        if update.events is not None:
            view.logs[Stream.STATUSES].append(update.events)
        if view.paused:
            return
        coins = self._changed_coins(update)
        if view.overlay.blocks:  # whatever went out early gets its closing part
            coins = list(dict.fromkeys(coins + view.overlay.close(update.height)))
        view.sequences.update(coins)
        for coin in view.mids.keys() & coins if view.mids else ():
            del view.mids[coin]
        if not self.subscriptions.topics:
            return
        with view.monitor.flush_seconds.time():
            tick, open_coins = Tick(update, coins), view.overlay.coins()
            for topic in self.subscriptions.topics.values():
                topic.on_block(tick)
                topic.on_early(open_coins)
            self._commit()
        self.subscriptions.tidy()

    def publish_early(self, height: int, time_ns: int, diffs: Diffs) -> None:
        """Takes all that has been read of a block which is not complete yet."""
        if coins := self.view.overlay.extend(height, time_ns, diffs):
            self.view.receive_ns = time.time_ns()
            for topic in self.subscriptions.early_topics:
                topic.on_early(coins)
            self._commit()

    def on_block(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Sends a block's events to their subscribers, even while the books are paused."""
        self._tell_topics(lambda topic: topic.on_events(stream, block, previous))

    def on_jump(self, stream: Stream) -> None:
        self._tell_topics(lambda topic: topic.on_log(stream))

    def on_live(self, stream: Stream) -> None:
        self._tell_topics(lambda topic: topic.on_live(stream))

    def on_chain(self, stream: Stream) -> None:
        self._tell_topics(lambda topic: topic.on_chain(stream))

    def _tell_topics(self, tell: Callable[[Topic], None]) -> None:
        if self.subscriptions.has_events():
            for topic in self.subscriptions.topics.values():
                tell(topic)
            self._commit()

    def _changed_coins(self, update: Update) -> list[str]:
        if not update.lowered:
            return update.touched
        coins = {*update.touched, *update.lowered}
        if None in coins:
            coins.update(self.view.state.coins())
            for channel, topic in self.subscriptions.topics.items():
                is_of_books = channel.by_coin and not isinstance(channel, Events)
                coins.update(topic.wanted() if is_of_books else ())
        return sorted(coin for coin in coins if coin is not None)

    def _commit(self) -> None:
        for subscriber in list(self.subscriptions.subscribers):
            subscriber.commit()
            if isinstance(subscriber.failure, TooSlowError):
                self.view.monitor.counts["subscribers_dropped"] += 1
                self.subscriptions.disconnect(subscriber)

    def _begin_epoch(self) -> None:
        self.view.begin_epoch()
        self.subscriptions.tidy(anew=True)
        for subscriber in self.subscriptions.subscribers:
            if not subscriber.follows_events:
                subscriber.drop_queue()
        for topic in self.subscriptions.topics.values():
            topic.on_epoch()
