"""The newest fills of all users, so that a bot that reconnects can reconcile."""

import sys
from collections import deque

import orjson

from hlingest.engine.fills import Fills
from hlingest.node.times import NS_PER_MS

PER_USER = 2000
_OVERHEAD_BYTES = 50  # of keeping one
_USER_BYTES = 200


class RecentFills:
    def __init__(self, max_bytes: int) -> None:
        self.since_ms: int | None = None  # from then on, none is missing
        self._max_bytes = max_bytes
        self._bytes = 0
        self._by_user: dict[str, list[bytes]] = {}  # as JSON, oldest first
        self._arrivals: deque[str] = deque()

    def add(self, fills: Fills) -> None:
        if self.since_ms is None or fills.gaps:
            self.since_ms = fills.time_ns // NS_PER_MS + 1
        dropped = None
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
            self._bytes -= len(dropped := kept.pop(0)) + _OVERHEAD_BYTES
            if not kept:
                del self._by_user[user]
                self._bytes -= _USER_BYTES
        if dropped:
            self.since_ms = max(self.since_ms, orjson.loads(dropped)["time"] + 1)

    def of(self, user: str) -> list[bytes]:
        return self._by_user.get(user, [])[-PER_USER:]
