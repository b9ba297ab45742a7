"""Channels where each message replaces the last, so that a slow reader skips to the newest."""

from collections.abc import AsyncIterator, Container, Iterable
from dataclasses import dataclass

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, Tick, Topic
from hlingest.serve.view import View


@dataclass(frozen=True)
class LatestValue(Channel):
    def latest(self, view: View, subject: str) -> bytes:
        raise NotImplementedError

    def fingerprint(self, view: View, subject: str) -> object:
        """While this is not None and stays the same, nothing is sent."""
        return None

    def outdated(self, tick: Tick, subjects: Container[str]) -> Iterable[str]:
        """The subjects that this block may have changed."""
        return (coin for coin in tick.coins if coin in subjects)

    def topic(self, view: View) -> Topic:
        return _LatestTopic(self, view)


class _LatestTopic(Topic):
    def __init__(self, channel: LatestValue, view: View) -> None:
        super().__init__(view)
        self._channel = channel
        self._encoded: dict[str, bytes] = {}
        self._fingerprints: dict[str, object] = {}  # of what was last sent

    def leave(self, who: Subscriber, subject: str | None) -> None:
        super().leave(who, subject)
        if subject not in self.audience:
            self._encoded.clear()
            self._fingerprints.pop(subject or "", None)

    async def snapshot(self, who: Subscriber, subject: str) -> AsyncIterator[bytes]:
        if subject not in self._encoded:
            self._encoded[subject] = self._channel.latest(self.view, subject)
            self._fingerprints[subject] = self._channel.fingerprint(self.view, subject)
        yield self._encoded[subject]

    def on_epoch(self) -> None:
        self._encoded.clear()
        super().on_epoch()

    def on_freshness(self) -> None:
        self._renew(list(self._fingerprints))

    def on_block(self, tick: Tick) -> None:
        self._renew(self._channel.outdated(tick, self.subjects()))

    def _renew(self, subjects: Iterable[str]) -> None:
        for subject in subjects:
            self._encoded.pop(subject, None)
            sent = self._fingerprints.get(subject)
            if sent is None or sent != self._channel.fingerprint(self.view, subject):
                for subscriber in self.subscribers(subject):
                    subscriber.make_due((self, subject))
