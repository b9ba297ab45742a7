"""Channels whose messages follow from no block: there is no cursor, and no way to catch up."""

from collections.abc import Iterable
from dataclasses import dataclass

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, Topic
from hlingest.serve.view import View


@dataclass(frozen=True)
class Pushes(Channel):
    by_coin = False

    def greeting(self, view: View, subject: str) -> Iterable[bytes]:
        return ()

    def topic(self, view: View) -> Topic:
        return PushTopic(self, view)


class PushTopic(Topic):
    def __init__(self, channel: Pushes, view: View) -> None:
        super().__init__(view)
        self._channel = channel

    def open(self, who: Subscriber, subject: str | None) -> None:
        who.follows_events = True
        for payload in self._channel.greeting(self.view, subject or ""):
            who.stage(payload)
        who.commit()

    def send(self, subject: str, payload: bytes) -> None:
        for who in self.subscribers(subject):
            who.stage(payload)
            who.commit()
