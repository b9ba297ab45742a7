"""The newest fills of all users, so that a bot that reconnects can reconcile."""

import sys
from collections import deque

import orjson

from hlingest.engine.fills import Fills

_PER_USER = 2000
_OVERHEAD_BYTES = 50  # of keeping one
_USER_BYTES = 200


class RecentFills:
    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._bytes = 0
        self._by_user: dict[str, list[bytes]] = {}  # as JSON, oldest first
        self._arrivals: deque[str] = deque()

    def add(self, fills: Fills) -> None:
        for user, fill in fills.fills.values():
            user = sys.intern(user.lower())
            if user not in self._by_user:
                self._by_user[user] = []
                self._bytes += _USER_BYTES
            encoded = bytes(memoryview(orjson.dumps(fill)))  # orjson's own has kilobytes to spare
            self._by_user[user].append(encoded)
            self._arrivals.append(user)
            self._bytes += len(encoded) + _OVERHEAD_BYTES
        while self._bytes > self._max_bytes and self._arrivals:
            kept = self._by_user[user := self._arrivals.popleft()]
            self._bytes -= len(kept.pop(0)) + _OVERHEAD_BYTES
            if not kept:
                del self._by_user[user]
                self._bytes -= _USER_BYTES

    def of(self, user: str) -> list[bytes]:
        return self._by_user.get(user, [])[-_PER_USER:]

    def clear(self) -> None:
        self._bytes = 0
        self._by_user.clear()
        self._arrivals.clear()
