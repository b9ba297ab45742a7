"""Picks one user's fills out of the node's lines. The next request goes on from where it ended."""

from collections.abc import Iterator
from typing import Any

import orjson

from hlingest.backend import Backend
from hlingest.node.paths import Chunk, Layout, Position, hour_start_s
from hlingest.node.times import NS_PER_MS
from hlingest.serve.past.files import ENOUGH_FILLS, Span
from hlingest.serve.past.recent_fills import PER_USER
from hlingest.tail.locate import HEIGHT, time_key

_KEPT_FILLS = 5 * PER_USER
_KEPT_GAPS = 1000
_HOUR_S = 3600


class FillSearch:
    def __init__(
        self, backend: Backend, layout: Layout, user: str, since_ms: int, start: Position
    ) -> None:
        self.since_ms, self.position = since_ms, start
        self.time_ms = since_ms - 1  # of the last line
        self.fills: dict[
            tuple[int, int, int, str, str], bytes
        ] = {}  # each key begins with the time
        self.gaps: list[Span] = []
        self._backend, self._layout, self._user = backend, layout, user
        self._height = 0

    def has_enough(self, start_ms: int, end_ms: int | None) -> bool:
        is_past = end_ms is not None and self.time_ms > end_ms
        orders = [key[:2] for key in self.fills if key[0] >= start_ms]  # as when aggregated
        return is_past or len(set(orders)) > PER_USER or len(orders) > ENOUGH_FILLS

    def read(self, chunk: Chunk) -> None:
        self._note_gaps(chunk)
        for line in lines_with(chunk.data, self._user.encode()):
            try:
                self._take(line)
            except (ValueError, LookupError, TypeError):
                time_ms = _time_ms(line, 1) or self.time_ms
                self.gaps.append((time_ms - 1, time_ms + 1))
        self.position = Position(chunk.file.hour, chunk.offset + len(chunk.data))
        while len(self.fills) > _KEPT_FILLS:
            del self.fills[oldest := next(iter(self.fills))]
            self.since_ms = max(self.since_ms, oldest[0] + 1)
        while len(self.gaps) > _KEPT_GAPS:
            self.since_ms = max(self.since_ms, self.gaps.pop(0)[1])

    def _take(self, line: bytes) -> None:
        theirs = (each for each in events_in_line(line) if str(each[0]).lower() == self._user)
        for _, fill in map(self._backend.schema.fills.event.validate_python, theirs):
            if fill["time"] >= self.since_ms and self._backend.limits.allows(fill["coin"]):
                key = (fill["time"], fill["oid"], fill["tid"], fill["side"], fill["coin"])
                self.fills.setdefault(key, bytes(memoryview(orjson.dumps(fill))))

    def _note_gaps(self, chunk: Chunk) -> None:
        """By block, a missing height shows one. In the other layouts only a missing hour does."""
        lines, last_hour = chunk.data, self.position.hour
        if self._layout.promises.marked_ends:
            for match in HEIGHT.finditer(lines):
                if (height := int(match[1])) > self._height + 1 and self._height:
                    after_ms = _time_ms(lines, lines.rfind(b"\n", 0, match.start())) or self.time_ms
                    self.gaps.append((after_ms, _time_ms(lines, match.end()) or after_ms + 1))
                self._height = max(self._height, height)
        elif last_hour and hour_start_s(chunk.file.hour) - hour_start_s(last_hour) > _HOUR_S:
            self.gaps.append((self.time_ms, _time_ms(lines, 1)))
        self.time_ms = max(self.time_ms, _time_ms(lines, len(lines) - 1))


def lines_with(lines: bytes, text: bytes) -> Iterator[bytes]:
    end = 0
    while (at := lines.find(text, end)) >= 0:
        end = lines.find(b"\n", at) + 1 or len(lines)
        yield lines[lines.rfind(b"\n", 0, at) + 1 : end]


def events_in_line(line: bytes) -> list[Any]:
    parsed = orjson.loads(line)
    return parsed["events"] if isinstance(parsed, dict) and "events" in parsed else [parsed]


def _time_ms(lines: bytes, inside: int) -> int:
    """Of the line at that index, or 0."""
    start = lines.rfind(b"\n", 0, inside) + 1 if inside > 0 else len(lines)
    return (time_key(lines[start : start + 1000]) or 0) // NS_PER_MS
