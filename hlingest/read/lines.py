"""Cuts chunks of a file, which can end in the middle of a line, into spans of whole lines."""

import re
import sys
from collections import deque
from dataclasses import dataclass
from typing import Any

import orjson

from hlingest.backend.codec import Run
from hlingest.node.encoding import BOM, foreign_encoding
from hlingest.node.paths import Break, Chunk, HourFile
from hlingest.read.decoder import BadLine

BLANK = re.compile(rb"\s*\n")


@dataclass(slots=True)
class Span:
    """One or more whole lines of a file, as the slice `data[start:end]`.

    `base` is the offset of `data[0]` in the file.
    """

    file: HourFile
    base: int
    data: bytes
    start: int
    end: int
    padded: bool = False  # the last newline is ours, not the file's
    # A backfill's workers pass on one run or bad line, already decoded, in place of the data.
    decoded: Run[Any] | BadLine | None = None

    def offset(self, index: int) -> int:
        """Returns the offset in the file that corresponds to an index into `data`."""
        return self.base + index - (self.padded and index == self.end)


class LineBuffer:
    """A buffer that queues whole lines, and holds back an unfinished line until its end comes."""

    step_bytes = sys.maxsize  # the most that a follower should feed it before others get a turn

    def __init__(self, max_line_bytes: int) -> None:
        self.spans: deque[Span | Break] = deque()
        self._max_line_bytes = max_line_bytes
        self._file = HourFile(0, "")
        self._next_offset = 0
        self._held: list[bytes] = []
        self._held_bytes = 0
        self._skipping_line = False
        self._skipping_file = False

    @property
    def mid_line(self) -> bool:
        """Whether the bytes so far end in an unfinished line."""
        return bool(self._held)

    def feed(self, chunk: Chunk | Span | Break) -> None:
        """Adds a file's next bytes, and queues the lines that they complete.

        A `Span` (whole lines) or a `Break` (a notice of lost bytes) ends the current file, and is
        queued as it is.
        """
        if not isinstance(chunk, Chunk):
            self.end_file()
            self.spans.append(chunk)
            return
        file, offset, data = chunk
        same_file = file.hour == self._file.hour if file.hour else file.path == self._file.path
        if not same_file or offset != self._next_offset:
            self.end_file()
        self._file, self._next_offset = file, offset
        if offset == self._held_bytes < 4 and not self._skipping_file:
            self._check_encoding(b"".join(self._held) + data[:4])
        if self._skipping_file:
            self._next_offset += len(data)
            return
        # Only a line that crosses slices is measured, so no slice may hold an overlong one.
        for start in range(0, len(data), self._max_line_bytes):
            self._split(data[start : start + self._max_line_bytes])

    def end_file(self) -> None:
        """Ends the current file, and queues its last line even if that lacks a newline."""
        if self._held:
            self._release(padded=True)
        self._skipping_line = self._skipping_file = False

    def release_if_whole(self) -> None:
        """Queues the unfinished last line if it is complete JSON that lacks only its newline."""
        if self._held and self._held[-1].rstrip().endswith((b"}", b"]")):
            try:
                orjson.loads(b"".join(self._held).removeprefix(BOM))
            except orjson.JSONDecodeError:
                return
            self._release(padded=True)

    def _check_encoding(self, head: bytes) -> None:
        """Skips the file, and queues a notice of the loss, if its first bytes are UTF-16 or -32."""
        if len(head) >= 4 and (cause := foreign_encoding(head)):
            self.spans.append(Break(self._file, 0, cause))
            self._held, self._held_bytes, self._skipping_file = [], 0, True

    def _split(self, data: bytes) -> None:
        base = self._next_offset
        start, end = 0, data.rfind(b"\n") + 1
        if end and (self._held or self._skipping_line):
            start = data.index(b"\n") + 1
            self._hold(memoryview(data)[:start])
            if self._held:
                self._release(padded=False)
            self._skipping_line = False
        if start < end:
            self._add(Span(self._file, base, data, start, end))
        self._next_offset = base + end
        if end < len(data):
            self._hold(data[end:])

    def _hold(self, fragment: bytes | memoryview) -> None:
        """Adds bytes to the unfinished line, and starts skipping that line if it gets too long."""
        self._next_offset += len(fragment)
        if self._skipping_line:
            return
        self._held.append(fragment)  # type: ignore[arg-type]  # a view is joined at once
        self._held_bytes += len(fragment)
        if self._held_bytes > self._max_line_bytes:
            cause = f"the line is longer than max_line_bytes ({self._max_line_bytes})"
            self.spans.append(Break(self._file, self._next_offset - self._held_bytes, cause))
            self._held, self._held_bytes, self._skipping_line = [], 0, True

    def _release(self, *, padded: bool) -> None:
        """Queues the held bytes as one line. `padded` appends the newline that it lacks."""
        line = b"".join([*self._held, b"\n"] if padded else self._held)
        self._add(
            Span(self._file, self._next_offset - self._held_bytes, line, 0, len(line), padded)
        )
        self._held, self._held_bytes = [], 0

    def _add(self, span: Span) -> None:
        if span.base == span.start == 0 and span.data.startswith(BOM):
            span.start = len(BOM)
        self.spans.append(span)
