"""Gathers one stream's lines into whole blocks, each delivered once."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from hlingest.ingest.backend import Backend, Run
from hlingest.ingest.decoder import BadLine, Decoder
from hlingest.ingest.lines import BLANK, LineBuffer, Span
from hlingest.ingest.tally import Tally
from hlingest.node.paths import Break, Layout, Position, Stream
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.times import NS_PER_MS, NS_PER_S

NEVER = 1 << 65  # beyond any height, and any skip from it
_MAX_BLOCK_EVENTS = 1_000_000
_MAX_PLAIN_BLOCK_EVENTS = 50_000
_FLOOD_LINES = 5000
_PLAIN_RUN_BYTES = 32 << 10  # small, since all its diffs get the time of one block
_LONGEST_REWIND_NS = 3600 * NS_PER_S

_HEIGHT = re.compile(rb'[^\[]{0,200}?"block_number":([0-9]{1,18}),')


@dataclass(slots=True)
class Part:
    """One stream's share of a block."""

    key: int
    time_ns: int
    local_ns: int
    events: Any
    path: str
    offset: int
    end: Position
    filtered: int = 0
    needs_other: str | None = None
    bad: list[BadEvent] = field(default_factory=list)


class StreamReader(ABC):
    """Decodes only as far as the next whole block; the rest waits as bytes."""

    def __init__(self, backend: Backend, layout: Layout, stream: Stream, tally: Tally) -> None:
        self.stream = stream
        self.lines = LineBuffer(backend.limits.max_line_bytes)
        self.open: Part | None = None
        self.finished = False
        self.time_ns = 0  # of the last block read
        self._ready: Part | None = None
        self._bad_in_a_row = 0
        self._backend = backend
        self._layout = layout
        self._tally = tally
        self._decoder = Decoder(backend, layout, stream)

    def finish(self) -> None:
        self.lines.end_file()
        self.finished = True

    def peek(self) -> Part | None:
        spans = self.lines.spans
        while self._ready is None and spans:
            span = spans[0]
            if isinstance(span, Break):
                problem = Problem("bad_file", span.file.path, span.offset, span.cause)
                self._tally.report(problem)
                self._lose(problem, BadEvent(span.cause, ""))
            elif blank := BLANK.match(span.data, span.start, span.end):
                span.start = blank.end()
            else:
                self._read(span)
            if isinstance(span, Break) or span.start >= span.end:
                spans.popleft()
        if self._ready is None and self.finished:
            self._close()
        return self._ready

    def pop(self) -> Part:
        part, self._ready = self._ready, None
        assert part is not None
        if self.stream is not Stream.FILLS:  # those go out before their block is whole
            self._tally.counts[self.stream.label] += len(part.events)
        self._tally.counts["filtered"] += part.filtered
        return part

    def _decode(self, span: Span, end: int) -> Run | None:
        """The next run, not yet consumed; None if a bad line was passed over."""
        read: Run | BadLine = span.decoded or self._decoder.read(span.data, span.start, end)
        if not isinstance(read, BadLine):
            self._bad_in_a_row = 0
            return read
        event = read.event
        if event.coin and not self._backend.limits.allows(event.coin):
            self._tally.counts["filtered"] += 1
        else:
            kind = "bad_event" if read.is_json else "bad_line"
            problem = Problem(kind, span.file.path, span.offset(span.start), *event[:2])
            self._tally.report(problem)
            self._lose(problem, event)
        span.start = read.end
        self._bad_in_a_row += 1
        if self._bad_in_a_row > _FLOOD_LINES:
            self._skip_flood(span)
        return None

    def _skip_flood(self, span: Span) -> None:
        """Counts the lines before the next brace in one go; singly they would take seconds."""
        brace = span.data.find(b"{", span.start, span.end)
        end = span.data.rfind(b"\n", span.start, brace) + 1 if brace >= 0 else span.end
        if end > span.start:
            self._tally.counts["bad_line"] += span.data.count(b"\n", span.start, end)
            span.start = end

    def _accept(self, span: Span, run: Run) -> Part:
        end = Position(span.file.hour, span.offset(run.end))
        if part := self.open:
            part.events.extend(run.events)
            part.end, part.local_ns = end, run.local_ns
        else:
            place = (span.file.path, span.offset(span.start), end)
            part = self.open = Part(run.key, run.time_ns, run.local_ns, run.events, *place)
        self.time_ns = run.time_ns
        part.filtered += run.filtered
        part.needs_other = part.needs_other or run.needs_other
        self._tally.counts["read_by_scanner"] += run.scanned
        self._tally.counts["read_by_pydantic"] += len(run.events) - run.scanned
        for start, event in run.bad:
            problem = Problem("bad_event", span.file.path, span.offset(start), *event[:2])
            self._tally.report(problem)
            if len(part.bad) < _MAX_BLOCK_EVENTS // 10:
                part.bad.append(event)
            else:
                part.bad[-1] = BadEvent(event.cause, "")  # without a coin, it stands for any
        span.start = run.end
        return part

    def _close(self) -> None:
        self._ready, self.open = self.open, None

    @abstractmethod
    def _read(self, span: Span) -> None: ...

    @abstractmethod
    def _lose(self, problem: Problem, event: BadEvent) -> None: ...


class HeightReader(StreamReader):
    """For the layouts with envelopes."""

    def __init__(
        self, backend: Backend, layout: Layout, stream: Stream, tally: Tally, after: int | None
    ) -> None:
        super().__init__(backend, layout, stream, tally)
        self.done = -1 if after is None else after  # nothing up to here will be delivered any more
        self.seen = -1  # the highest height in the files so far
        self._doubt: Problem | None = None
        self._owed: int | None = None  # the height of a block that a rewind cut short
        self._last_read = -1
        self._losses: list[tuple[int, Problem]] = []  # with the first height that they may spoil

    def floor(self) -> int:
        """The lowest height that may still be delivered."""
        if part := self.peek() or self.open:
            return part.key
        return NEVER if self.finished else self.done + 1

    def take_losses(self, height: int) -> list[Problem]:
        due = [problem for since, problem in self._losses if since <= height]
        if due:
            self._losses = [loss for loss in self._losses if loss[0] > height]
        return due

    def _read(self, span: Span) -> None:
        if self._skip_unread(span) or not (run := self._decode(span, span.end)):
            return
        self._note_height(run.key)
        if run.key <= self.done:
            self._go_back()
            span.start = run.end
            return
        self._settle_doubt(self.open.key if self.open else self.done + 1)
        if self.open and run.key != self.open.key:
            self._close()
        if not self.open:
            self._check_gap(span, run.key)
            self.done = run.key - 1
        part = self._accept(span, run)
        if self._layout is Layout.BY_BLOCK:
            self._close()
        elif len(part.events) > _MAX_BLOCK_EVENTS:
            cause = f"block {part.key} has more than {_MAX_BLOCK_EVENTS} events"
            problem = Problem("bad_line", part.path, part.offset, cause)
            self._tally.report(problem)
            self._losses.append((part.key, problem))
            part.events = self._backend.batch(self.stream, [])

    def _skip_unread(self, span: Span) -> bool:
        """Passes over an old block by its envelope alone."""
        if self._layout is not Layout.BY_BLOCK:
            return False
        match = _HEIGHT.match(span.data, span.start, span.end)
        if not match or int(match[1]) > self.done:
            return False
        end = span.data.index(b"\n", span.start) + 1
        if span.data.find(self._decoder.line_start, span.start + 1, end) > 0:
            return False
        self._note_height(int(match[1]))
        span.start = end
        return True

    def _note_height(self, height: int) -> None:
        if height < self._last_read:
            self._tally.counts["rewinds"] += 1
        self.seen, self._last_read = max(self.seen, height), height

    def _go_back(self) -> None:
        """A restarted node writes blocks again, and with them the one it left unfinished."""
        self._doubt = None
        if self.open:
            self._losses = [loss for loss in self._losses if loss[0] < self.open.key]
            self._owed, self.open = self.open.key, None

    def _check_gap(self, span: Span, height: int) -> None:
        by_block = self._layout is Layout.BY_BLOCK
        too_many = 1 if by_block else self._backend.limits.max_streaming_skip
        is_gap = self.done >= 0 and height - self.done > too_many
        owed, self._owed = self._owed, None
        if (is_gap or owed not in (None, height)) and self.stream is not Stream.FILLS:
            cause = f"heights {self.done + 1} to {height - 1} are missing"
            problem = Problem("gap", span.file.path, span.offset(span.start), cause)
            self._tally.report(problem)
            self._losses.append((self.done + 1, problem))

    def _lose(self, problem: Problem, event: BadEvent) -> None:
        # By block, the next height proves whether anything is gone.
        if self._layout is Layout.STREAMING:
            self._doubt = self._doubt or problem

    def _settle_doubt(self, since: int) -> None:
        if self._doubt and self.stream is not Stream.FILLS:
            self._losses = [*self._losses[:8], (since, self._doubt)]
        self._doubt = None

    def _close(self) -> None:
        self._settle_doubt(self.open.key if self.open else self.done + 1)
        if self.open:
            self.done = self.open.key
        super()._close()


@dataclass
class PlainProgress:
    """How far plain statuses have been delivered, which only their times can tell."""

    start_ns: int = 0  # anything earlier is in the snapshot
    time_ns: int = 0
    lines: int = 0  # delivered with that time


class PlainReader(StreamReader):
    """For bare events. Statuses of one time make a block; other events go out as they come."""

    def __init__(
        self, backend: Backend, stream: Stream, tally: Tally, progress: PlainProgress | None = None
    ) -> None:
        super().__init__(backend, Layout.PLAIN, stream, tally)
        self.highest_skipped_oid = 0
        self._read_to = PlainProgress(**vars(progress or PlainProgress()))
        self._lines_to_skip = 0

    def flush(self) -> None:
        """Takes the open block as whole, since nothing marks its end."""
        if self.peek() is None and not self.lines.mid_line:
            self._close()

    def _read(self, span: Span) -> None:
        end = span.end
        if self.stream is Stream.DIFFS:
            end = span.data.find(b"\n", span.start + _PLAIN_RUN_BYTES, end) + 1 or end
        run = self._decode(span, end)
        if run is None or self._skip_old(span, run):
            return
        if self.open and (run.key != self.open.key or not self.open.path):
            self._close()
        lines = len(run.events) + run.filtered
        self._read_to.lines = lines + self._read_to.lines * (run.key == self._read_to.time_ns)
        self._read_to.time_ns = run.key
        part = self._accept(span, run)
        is_full = self.stream is not Stream.STATUSES or len(part.events) > _MAX_PLAIN_BLOCK_EVENTS
        if is_full and not self._ready:
            self._close()

    def _skip_old(self, span: Span, run: Run) -> bool:
        read_to = self._read_to
        # The short form has whole milliseconds, and makes no promise of order.
        rewound = run.key % NS_PER_MS and 0 < read_to.time_ns - run.key < _LONGEST_REWIND_NS
        if 0 < run.key < read_to.start_ns:
            self.highest_skipped_oid = max(self.highest_skipped_oid, run.events.newest()[1])
        elif not rewound:
            if not self._lines_to_skip or run.key != read_to.time_ns:
                self._lines_to_skip = 0
                return False
            self._lines_to_skip -= 1
            span.start = span.data.index(b"\n", span.start) + 1
            return True
        elif not self._lines_to_skip:
            self._tally.counts["rewinds"] += 1
        self._lines_to_skip = read_to.lines
        span.start = run.end
        return True

    def _lose(self, problem: Problem, event: BadEvent) -> None:
        if self.open is None:  # a part without a path carries only the loss
            events = self._backend.batch(self.stream, [])
            self.open = Part(0, 0, 0, events, "", 0, Position(0, 0))
        self.open.bad.append(event)
        if len(self.open.bad) >= _MAX_PLAIN_BLOCK_EVENTS or self.stream is not Stream.STATUSES:
            self._close()
