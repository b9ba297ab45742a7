"""Channels whose messages do not come from blocks, so there is no cursor and no catching up."""

from collections.abc import Iterable
from dataclasses import dataclass

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, Topic
from hlingest.serve.view import View


@dataclass(frozen=True)
class Pushes(Channel):
    """A channel whose messages are pushed from outside, such as those relayed from upstream."""

    by_coin = False

    def greeting(self, view: View, subject: str) -> Iterable[bytes]:
        """Returns the payloads that a new subscriber of a subject is sent first."""
        return ()

    def topic(self, view: View) -> Topic:
        return PushTopic(self, view)


class PushTopic(Topic):
    """The subscribers of a `Pushes` channel, to whom `send` passes messages as they come."""

    def __init__(self, channel: Pushes, view: View) -> None:
        super().__init__(view)
        self._channel = channel

    def open(self, who: Subscriber, subject: str | None) -> None:
        who.follows_events = True
        for payload in self._channel.greeting(self.view, subject or ""):
            who.stage(payload)
        who.commit()

    def send(self, subject: str, payload: bytes) -> None:
        """Queues a payload at once for every subscriber of a subject."""
        for who in self.subscribers(subject):
            who.stage(payload)
            who.commit()
