"""Who follows a channel."""

import time
from collections.abc import Container, Iterator
from typing import cast

from hlingest.serve.channel import Channel
from hlingest.serve.subscriber import Subscriber
from hlingest.serve.view import View

_MAX_LINGERING = 10_000


class _Everything:
    def __contains__(self, subject: object) -> bool:
        return True


class Topic:
    """Subscribers by subject. Those under None follow all coins."""

    def __init__(self) -> None:
        self.audience: dict[str | None, set[Subscriber]] = {}
        self.latest: dict[str, bytes] = {}
        self.fingerprints: dict[str, object] = {}
        # Subjects that are still encoded for the history, in case a subscriber comes back.
        self._lingering: dict[str | None, float] = {}

    def subjects(self) -> Container[str]:
        wanted = self.wanted()
        return _Everything() if None in wanted else cast(set[str], wanted)

    def wanted(self) -> set[str | None]:
        return {*self.audience, *self._lingering}

    def subscribers(self, subject: str) -> Iterator[Subscriber]:
        yield from self.audience.get(subject, ())
        yield from self.audience.get(None, ())

    def leave(self, subscriber: Subscriber, subject: str | None, linger_s: float) -> None:
        self.audience[subject].discard(subscriber)
        if self.audience[subject]:
            return
        del self.audience[subject]
        self.latest.clear()
        self.fingerprints.pop(subject or "", None)
        self._lingering.pop(subject, None)  # keeps them in the order of their expiry
        if linger_s and len(self._lingering) < _MAX_LINGERING:
            self._lingering[subject] = time.monotonic() + linger_s

    def expire(self) -> bool:
        """True if a subject has stopped lingering."""
        before = len(self._lingering)
        while self._lingering and next(iter(self._lingering.values())) < time.monotonic():
            del self._lingering[next(iter(self._lingering))]
        return len(self._lingering) < before

    def latest_of(self, channel: Channel, view: View, subject: str) -> bytes:
        if subject not in self.latest:
            self.latest[subject] = channel.latest(view, subject)
            self.fingerprints[subject] = channel.fingerprint(view, subject)
        return self.latest[subject]
