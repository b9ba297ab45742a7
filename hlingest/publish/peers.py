"""Tracks the other publishers of the NATS stream, from the progress reports that they store."""

import asyncio
import contextlib
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from google.protobuf.message import DecodeError

from hlingest.v1 import orderbook_pb2 as pb

SETTLE_S = 0.3  # for a report to reach the peers, and for what they had under way to be stored

_ALIVE_S = 3
_MAX_PEERS = 100


class _Peer(NamedTuple):
    """Another publisher's latest progress report, and the monotonic time at which it arrived."""

    report: pb.PublisherMark
    coins: frozenset[str]
    lacking: frozenset[str]
    heard_at: float


class Peers:
    """The other live publishers of the stream, with their progress and their locks.

    A publisher locks a coin while it stores an unscheduled snapshot, and its peers wait. The locks
    are in the `claims` field of its progress reports.
    """

    def __init__(self) -> None:
        self.name = f"{socket.gethostname()}-{secrets.token_hex(4)}"
        # Called for each coin on which a peer's report holds or releases a lock.
        self.on_lock: Callable[[str], None] = lambda coin: None
        self.are_known = asyncio.Event()  # set once every live peer has had time to report
        self._peers: dict[str, _Peer] = {}
        self._locked: set[str] = set()  # kept apart, since it is checked before every message

    def __len__(self) -> int:
        return len(list(self._alive()))

    def hear(self, data: bytes) -> None:
        """Records a peer's encoded progress report. Ignores our own, and any that is unreadable."""
        with contextlib.suppress(DecodeError):
            report = pb.PublisherMark.FromString(data)
            if report.name != self.name:
                self._note(report)

    def forget(self) -> None:
        """Drops all peers' reports, since the broker may have lost the messages that they cover."""
        self.are_known.clear()
        self._peers.clear()
        self._locked.clear()

    def vouched_height(self, coin: str) -> int:
        """Returns the greatest height up to which a live peer has stored a coin's book, or 0."""
        having = (each for each in self._alive() if not each.coins or coin in each.coins)
        return max((each.report.height for each in having if coin not in each.lacking), default=0)

    def has_lock(self, coin: str, own_height: int) -> bool:
        """Returns whether a peer holds a lock on a coin that takes precedence over ours.

        `own_height` is the height of our own lock, or 0 without one. The greater height wins, and
        then the greater name.
        """
        if coin not in self._locked:
            return False
        reports = (each.report for each in self._alive() if coin in each.report.claims)
        return any((each.claims[coin], each.name) > (own_height, self.name) for each in reports)

    def epochs(self) -> set[int]:
        """Returns the present epochs of the live peers' daemons."""
        return {each.report.epoch for each in self._alive()}

    def reports_covering(self, coins: frozenset[str]) -> list[pb.PublisherMark]:
        """Returns the progress reports of the live peers that publish all of `coins`.

        An empty `coins` stands for every coin.
        """
        return [
            each.report
            for each in self._alive()
            if not each.coins or (coins and coins <= each.coins)
        ]

    def _note(self, report: pb.PublisherMark) -> None:
        earlier = self._peers.pop(report.name, None)
        self._peers = {each.report.name: each for each in self._alive()}
        if len(self._peers) < _MAX_PEERS:
            coins, lacking = frozenset(report.coins), frozenset(report.lacking)
            self._peers[report.name] = _Peer(report, coins, lacking, time.monotonic())
            self._locked = {coin for each in self._alive() for coin in each.report.claims}
            for coin in {*report.claims, *(earlier.report.claims if earlier else ())}:
                self.on_lock(coin)

    def _alive(self) -> Iterator[_Peer]:
        now = time.monotonic()
        return (each for each in self._peers.values() if now - each.heard_at < _ALIVE_S)
