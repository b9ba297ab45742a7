"""Fans each block out to the subscribers. Nothing is built for a coin that nobody follows."""

from collections.abc import Callable

from hlingest.engine.books import Update
from hlingest.engine.events import EventBlock
from hlingest.engine.state import State
from hlingest.node.batches import Diffs
from hlingest.node.cursor import Cursor
from hlingest.node.paths import Stream
from hlingest.serve.delivery.subscriber import TooSlowError
from hlingest.serve.delivery.subscriptions import Subscriptions
from hlingest.serve.delivery.topic import AppliedBlock, LogTopic
from hlingest.serve.view import View


class Hub:
    """The link from the daemon's engine to its clients, which passes each block to the topics.

    It also listens to the event logs, and is the only part that changes `ServedBooks`.
    """

    def __init__(self, view: View) -> None:
        self.view = view
        self._books = view.books
        self.subscriptions = Subscriptions(view)
        self._freshness = (False, False)  # (stale, lagging), as the topics last heard
        for log in view.logs.values():
            log.listeners.append(self)

    def serve(self, state: State, *, is_loading: bool) -> None:
        """Replaces the served books with those in `state`, and schedules fresh snapshots."""
        self._books.switch_to(state, is_loading=is_loading)
        self._begin_epoch()

    def set_loading(self, is_loading: bool) -> None:
        """Sets whether the books are still loading, which means reading the backlog of the files.

        Books are not published while they load, but that pause begins or ends only at the next call
        of `follow_pause`.
        """
        self._books.set_loading(is_loading)

    def follow_pause(self) -> None:
        """Pauses publishing the books if they are loading or the circuit breaker has tripped.

        It resumes publishing once neither is so. Pausing and resuming each begin a new epoch. Call
        it whenever the circuit breaker may have changed state or the books have loaded.
        """
        if self._books.needs_epoch:
            self._begin_epoch()

    def follow_freshness(self) -> None:
        """Tells the book topics if the books have gone stale, begun to lag, or recovered."""
        freshness = (self.view.monitor.stale, self.view.monitor.lagging)
        if freshness != self._freshness:
            self._freshness = freshness
            for topic in self.subscriptions.book_topics.values():
                topic.on_freshness()

    def publish(self, update: Update, receive_ns: int) -> None:
        """Sends a block that the engine has applied to the subscribers.

        While the books are paused, only its order statuses go out. `receive_ns` is the wall-clock
        time at which the block's last bytes were read.
        """
        view, books = self.view, self._books
        books.note_block(receive_ns)
        if update.events is not None:
            view.logs[Stream.STATUSES].append(update.events)
        if books.paused:
            return
        coins = books.close_block(update.height, self._changed_coins(update))
        if not self.subscriptions.topics:
            return
        with view.monitor.flush_seconds.time():
            applied, open_coins = AppliedBlock(update, coins), books.overlay.coins()
            for topic in self.subscriptions.book_topics.values():
                topic.on_block(applied)
                topic.on_early(open_coins)
            self._commit()
        self.subscriptions.tidy()

    def publish_early(self, height: int, time_ns: int, diffs: Diffs) -> None:
        """Sends the diffs read so far of an incomplete block to subscribers of early updates."""
        if coins := self._books.extend_early(height, time_ns, diffs):
            for topic in self.subscriptions.early_topics:
                topic.on_early(coins)
            self._commit()

    def on_block(self, stream: Stream, block: EventBlock, previous: Cursor | None) -> None:
        """Sends a block's events to their subscribers, even while the books are paused.

        `previous` is where the stream's log ended before this block.
        """
        self._tell_topics(lambda topic: topic.on_events(stream, block, previous))

    def on_jump(self, stream: Stream) -> None:
        """Tells the event topics that a stream's log has skipped blocks without publishing them."""
        self._tell_topics(lambda topic: topic.on_jump(stream))

    def on_live(self, stream: Stream) -> None:
        """Tells the event topics that a stream has been read to the end for the first time."""
        self._tell_topics(lambda topic: topic.on_live(stream))

    def on_chain(self, stream: Stream) -> None:
        """Tells the event topics that a stream now carries another chain's events."""
        self._tell_topics(lambda topic: topic.on_chain(stream))

    def _tell_topics(self, tell: Callable[[LogTopic], None]) -> None:
        """Calls a function on every event topic, then queues the payloads that they staged."""
        if topics := self.subscriptions.log_topics:
            for topic in topics:
                tell(topic)
            self._commit()

    def _changed_coins(self, update: Update) -> list[str]:
        """Returns the coins whose book changed in a block, or whose quality fell."""
        if not update.lowered:
            return update.touched
        coins = {*update.touched, *update.lowered}
        if None in coins:  # the quality of every book fell
            coins.update(self._books.state.coins())
            for channel, topic in self.subscriptions.book_topics.items():
                coins.update(topic.wanted() if channel.by_coin else ())
        return sorted(coin for coin in coins if coin is not None)

    def _commit(self) -> None:
        """Queues every subscriber's staged payloads, and disconnects those that are too slow."""
        for subscriber in list(self.subscriptions.subscribers):
            subscriber.commit()
            if isinstance(subscriber.failure, TooSlowError):
                self.view.monitor.counts["subscribers_dropped"] += 1
                self.subscriptions.disconnect(subscriber)

    def _begin_epoch(self) -> None:
        """Starts a new epoch: drops the queued book updates and schedules fresh snapshots."""
        self._books.begin_epoch()
        self.subscriptions.tidy(anew=True)
        for subscriber in self.subscriptions.subscribers:
            if not subscriber.follows_events:
                subscriber.drop_queue()
        for topic in self.subscriptions.book_topics.values():
            topic.on_epoch()
