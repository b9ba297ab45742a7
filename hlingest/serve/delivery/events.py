"""Channels of things that happen. They begin with the next one."""

from collections.abc import Container, Iterable
from dataclasses import dataclass

from hlingest.engine.fills import Fills
from hlingest.serve.delivery.subscriber import Subscriber
from hlingest.serve.delivery.topic import Channel, Piece, Tick, Topic
from hlingest.serve.view import View


@dataclass(frozen=True)
class Events(Channel):
    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterable[Piece]:
        return ()

    def on_fills(self, view: View, fills: Fills, subjects: Container[str]) -> Iterable[Piece]:
        return ()

    def topic(self, view: View) -> Topic:
        return EventTopic(self, view)


class EventTopic(Topic):
    def __init__(self, channel: Events, view: View) -> None:
        super().__init__(view)
        self._events = channel

    def open(self, who: Subscriber, subject: str | None) -> None:
        pass

    def on_block(self, tick: Tick) -> None:
        for piece in self._events.on_block(self.view, tick, self.subjects()):
            self.send(*piece)

    def on_fills(self, fills: Fills) -> None:
        for piece in self._events.on_fills(self.view, fills, self.subjects()):
            self.send(*piece)

    def send(self, subject: str, piece: bytes) -> None:
        self.view.monitor.counts["pieces_encoded"] += 1
        for subscriber in self.subscribers(subject):
            subscriber.stage(piece)
