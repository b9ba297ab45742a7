"""Every coin's one-minute candles, packed so that a day of mainnet takes some 30 MB."""

from collections.abc import Iterable
from decimal import Decimal
from functools import reduce
from typing import NamedTuple

from hlingest.engine.fills import Fills, Trade
from hlingest.node.times import NS_PER_MS
from hlingest.serve.past.files import Span

MINUTE_MS = 60_000
_HOUR_MS = 60 * MINUTE_MS
_MAX_GAPS = 1000
_OVERHEAD_BYTES = 150


class Candle(NamedTuple):
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Decimal
    trades: int

    def then(self, later: "Candle") -> "Candle":
        extremes = (max(self.high, later.high), min(self.low, later.low))
        sums = (self.volume + later.volume, self.trades + later.trades)
        return Candle(self.open, *extremes, later.close, *sums)


def joined(candles: Iterable[Candle | None]) -> Candle | None:
    found = [each for each in candles if each]
    return reduce(Candle.then, found) if found else None


class Minutes:
    def __init__(self, since_ms: int, max_bytes: int) -> None:
        self.since_ms = self.last_ms = since_ms
        self.gaps: list[Span] = []
        self.is_full = False
        self._max_bytes, self._bytes = max_bytes, 0
        self._closed: dict[int, bytes] = {}  # a line for each coin, whose name has no controls
        self._open: dict[str, Candle] = {}

    @property
    def current(self) -> int:
        return self.last_ms // MINUTE_MS

    def add(self, block: Fills, trades: Iterable[Trade]) -> None:
        time_ms = max(block.time_ns // NS_PER_MS, self.last_ms)
        # Without heights, an hour whose files are all gone shows only as silence.
        if block.gaps or time_ms // _HOUR_MS - self.last_ms // _HOUR_MS > 1:
            self.gaps.append((self.last_ms, time_ms + 1))
        if time_ms // MINUTE_MS != self.current:
            self._close()
        self.last_ms = time_ms
        for (_, taker), _ in trades:
            px = Decimal(taker["px"])
            new = Candle(px, px, px, px, Decimal(taker["sz"]), 1)
            old = self._open.get(taker["coin"])
            self._open[taker["coin"]] = old.then(new) if old else new
        self._trim()

    def get(self, minute: int, coin: str) -> Candle | None:
        if minute == self.current:
            return self._open.get(coin)
        lines, start = self._closed.get(minute, b""), b"\n%b\t" % coin.encode()
        at = lines.find(start)
        return None if at < 0 else _unpack(lines[at + 1 : lines.index(b"\n", at + 1)])[1]

    def put_after(self, older: "Minutes") -> None:
        """Takes in the trades that came just before its own."""
        shared = older.current
        if shared == self.current:
            self._open = _merged(older._open, self._open)
        else:
            mine = map(_unpack, self._closed.pop(shared, b"").split(b"\n")[1:-1])
            older._closed[shared] = _pack(_merged(older._open, dict(mine)))
        self._closed = older._closed | self._closed
        self._bytes = sum(len(each) + _OVERHEAD_BYTES for each in self._closed.values())
        self.since_ms, self.gaps = older.since_ms, older.gaps + self.gaps
        self.is_full = older.is_full
        self._trim()

    def _close(self) -> None:
        if self._open:
            lines = self._closed[self.current] = _pack(self._open)
            self._bytes += len(lines) + _OVERHEAD_BYTES
            self._open = {}

    def _trim(self) -> None:
        while self._bytes > self._max_bytes:
            oldest = next(iter(self._closed))
            self._bytes -= len(self._closed.pop(oldest)) + _OVERHEAD_BYTES
            self.since_ms, self.is_full = max(self.since_ms, (oldest + 1) * MINUTE_MS), True
        while len(self.gaps) > _MAX_GAPS:
            self.since_ms, self.is_full = max(self.since_ms, self.gaps.pop(0)[1]), True


def _merged(older: dict[str, Candle], newer: dict[str, Candle]) -> dict[str, Candle]:
    return older | newer | {coin: older[coin].then(newer[coin]) for coin in older.keys() & newer}


def _pack(candles: dict[str, Candle]) -> bytes:
    lines = ("\t".join([coin, *map(str, candle)]) for coin, candle in candles.items())
    return "\n".join(["", *lines, ""]).encode()


def _unpack(line: bytes) -> tuple[str, Candle]:
    coin, first, high, low, last, volume, trades = line.decode().split("\t")
    prices = (Decimal(first), Decimal(high), Decimal(low), Decimal(last))
    return coin, Candle(*prices, Decimal(volume), int(trades))
