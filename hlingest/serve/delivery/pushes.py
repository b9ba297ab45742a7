"""Channels whose messages follow from no block: there is no cursor, and no way to catch up."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, Piece, Topic
from hlingest.serve.past.memory import News
from hlingest.serve.view import View


@dataclass(frozen=True)
class Pushes(Channel):
    by_coin = False

    def greeting(self, view: View, subject: str) -> Iterable[bytes]:
        return ()

    def on_news(self, view: View, news: News, subjects: Collection[str]) -> Iterable[Piece]:
        return ()

    def topic(self, view: View) -> Topic:
        return PushTopic(self, view)


class PushTopic(Topic):
    def __init__(self, channel: Pushes, view: View) -> None:
        super().__init__(view)
        self._channel = channel

    def open(self, who: Subscriber, subject: str | None) -> None:
        who.follows_events = True
        for piece in self._channel.greeting(self.view, subject or ""):
            who.stage(piece)
        who.commit()

    def on_epoch(self) -> None:
        pass

    def on_news(self, news: News) -> None:
        subjects = {subject for subject in self.audience if subject}
        for subject, piece in self._channel.on_news(self.view, news, subjects):
            self.send(subject, piece)

    def send(self, subject: str, piece: bytes) -> None:
        for who in self.subscribers(subject):
            who.stage(piece)
            who.commit()
