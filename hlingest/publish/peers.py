"""The other publishers, as their marks show them."""

import asyncio
import contextlib
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from google.protobuf.message import DecodeError

from hlingest.v1 import orderbook_pb2 as pb

_ALIVE_S = 3
_MAX_PEERS = 100


class _Peer(NamedTuple):
    mark: pb.PublisherMark
    coins: frozenset[str]
    lacking: frozenset[str]
    heard_at: float


class Peers:
    def __init__(self) -> None:
        self.name = f"{socket.gethostname()}-{secrets.token_hex(4)}"
        self.on_claim: Callable[[str], None] = lambda coin: None
        self.are_known = asyncio.Event()  # it has listened for long enough
        self._peers: dict[str, _Peer] = {}
        self._claimed: set[str] = set()  # this is asked before every message

    def __len__(self) -> int:
        return len(list(self._alive()))

    def hear(self, data: bytes) -> None:
        with contextlib.suppress(DecodeError):
            mark = pb.PublisherMark.FromString(data)
            known = self._peers.get(mark.name)
            self._peers = {each.mark.name: each for each in self._alive()}
            if mark.name != self.name and len(self._peers) < _MAX_PEERS:
                self._peers[mark.name] = _Peer(
                    mark, frozenset(mark.coins), frozenset(mark.lacking), time.monotonic()
                )
                self._claimed = {coin for each in self._alive() for coin in each.mark.claims}
                for coin in {*mark.claims, *(known.mark.claims if known else ())}:
                    self.on_claim(coin)

    def vouched_height(self, coin: str) -> int:
        """Up to which a peer has stored this book's changes; 0 if none is doing so."""
        having = (each for each in self._alive() if not each.coins or coin in each.coins)
        return max((each.mark.height for each in having if coin not in each.lacking), default=0)

    def claimed_height(self, coin: str) -> int:
        if coin not in self._claimed:
            return 0
        claims = (each.mark.claims for each in self._alive())
        return max((each[coin] for each in claims if coin in each), default=0)

    def marks_covering(self, coins: frozenset[str]) -> list[pb.PublisherMark]:
        """Of those who publish all these coins. Empty stands for all."""
        return [
            each.mark for each in self._alive() if not each.coins or (coins and coins <= each.coins)
        ]

    def _alive(self) -> Iterator[_Peer]:
        now = time.monotonic()
        return (each for each in self._peers.values() if now - each.heard_at < _ALIVE_S)
