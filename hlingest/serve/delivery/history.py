"""Recent updates, for clients that reconnect."""

from collections import deque
from collections.abc import Hashable

_OVERHEAD_BYTES = 200  # of keeping one piece


class History:
    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._bytes = 0
        self._pieces: dict[Hashable, deque[tuple[int, bytes]]] = {}  # with their sequence
        self._arrivals: deque[Hashable] = deque()
        self._cut: dict[Hashable, int] = {}  # the last sequence that has lost a piece

    def add(self, key: Hashable, sequence: int, piece: bytes) -> None:
        pieces = self._pieces.get(key)
        if pieces is None:
            pieces = self._pieces[key] = deque()
        pieces.append((sequence, piece))
        self._arrivals.append(key)
        self._bytes += len(piece) + _OVERHEAD_BYTES
        while self._bytes > self._max_bytes:
            oldest = self._arrivals.popleft()
            self._cut[oldest], dropped = self._pieces[oldest].popleft()
            self._bytes -= len(dropped) + _OVERHEAD_BYTES
            if not self._pieces[oldest]:
                del self._pieces[oldest]

    def since(self, key: Hashable, after: int, now: int) -> list[bytes] | None:
        """The pieces after one sequence and up to the other; None if any is gone."""
        if after == now:
            return []
        if not 0 < now - after <= len(self._pieces.get(key, ())):
            return None
        missed = [each for each in self._pieces.get(key, ()) if each[0] > after]
        has_all = len({sequence for sequence, _ in missed}) == now - after
        return (
            [piece for _, piece in missed] if has_all and self._cut.get(key, 0) <= after else None
        )

    def clear(self) -> None:
        self._bytes = 0
        self._pieces.clear()
        self._arrivals.clear()
        self._cut.clear()
