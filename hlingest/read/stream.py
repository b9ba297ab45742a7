"""Defines the base of every layout's reader, which groups one stream's lines into blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic

from hlingest.backend.codec import Codec, LeftOut, Run, left_out_after
from hlingest.node.batches import B
from hlingest.node.gap import Gap
from hlingest.node.paths import BOOK_STREAMS, Break, FilePosition, LayoutGuarantees, Stream
from hlingest.node.problems import BadEvent, Problem
from hlingest.node.schema import Event, Limits
from hlingest.read.decoder import BadLine, Decoder
from hlingest.read.funding_lines import FundingLineBuffer
from hlingest.read.lines import BLANK, LineBuffer, Span
from hlingest.read.tally import Tally

_MAX_BAD_EVENTS = 100_000
_FLOOD_LINES = 5000


@dataclass(slots=True)
class BlockPart(Generic[B]):
    """The events that one stream has for one block, and where they lie in the files."""

    key: int  # the block's height, or in the plain layout its time in ns
    time_ns: int
    local_ns: int
    events: B
    path: str
    offset: int
    end: FilePosition
    filtered: int = 0  # how many events `allowed_coins` left out
    needs_other: str | None = None  # see `merge.needs_other_stream`
    bad: list[BadEvent] = field(default_factory=list)
    left_out: LeftOut = field(default_factory=dict)


class StreamReader(ABC, Generic[B]):
    """The base class of the readers that group one stream's lines into each block's events.

    Feed bytes to `lines`, then call `peek` and `pop`. A reader decodes only as far as the next
    whole block, and the rest waits as bytes.
    """

    guarantees: LayoutGuarantees

    def __init__(self, codec: Codec[Event, B], tally: Tally) -> None:
        self.stream = codec.stream
        self.lines = _line_buffer(codec.stream, codec.limits)
        self.open: BlockPart[B] | None = None  # the block that is still being read
        self.finished = False
        self.time_ns = 0  # of the last block read
        self.other_chain_ns: int | None = None  # when another chain begins; reading ends there
        self._ready: BlockPart[B] | None = None
        self._bad_in_a_row = 0
        self._limits = codec.limits
        self._names = codec.names
        self._drop_repeats = codec.drop_repeats
        self._no_events: Callable[[], B] = lambda: codec.batch([])
        self._tally = tally
        self._decoder = Decoder(codec, self.guarantees)

    @property
    def last_height(self) -> int | None:
        """The height of the last block read, for checking that the next hour's file follows on.

        It is None in the plain layout. In the streaming layout it is also None while the last lines
        read are unreadable, repeated or of a doubtful height.
        """
        return None

    @property
    def is_in_doubt(self) -> bool:
        """Whether an unreadable line may have cost the current block events, with no gap yet."""
        return False

    @property
    def is_torn(self) -> bool:
        """Whether the last line read so far is unfinished or unreadable."""
        return self.lines.mid_line or self.is_in_doubt

    def finish(self) -> None:
        """Ends the input, so that a last line without a newline and the last block can be read."""
        self.lines.end_file()
        self.finished = True

    def take_gaps(self, height: int) -> list[Gap]:
        """Removes and returns the gaps that begin at or before this height.

        The plain layout has no such gaps, since each `BlockPart` carries its losses in `bad`.
        """
        return []

    def at_end_of_files(self, *, quiet: bool) -> None:
        """Tells the reader that the files have no more bytes for now.

        It may then deliver events that it was holding back until more bytes came. `quiet` means
        that the node has written nothing for a while. A last line that lacks only its newline is
        then accepted.
        """
        if quiet:
            self.lines.release_if_whole()

    def peek(self) -> BlockPart[B] | None:
        """Decodes lines until a block is complete and returns it, or None if more are needed."""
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
            if spans and spans[0] is span and (isinstance(span, Break) or span.start >= span.end):
                spans.popleft()
        if self._ready is None and self.finished:
            self._end()
        return self._ready

    def pop(self) -> BlockPart[B]:
        """Removes and returns the block's events that `peek` gave, and counts them in the tally."""
        part, self._ready = self._ready, None
        assert part is not None
        if self.stream in BOOK_STREAMS:  # other streams' events go out before their block is whole
            self._tally.counts[self.stream.label] += len(part.events)
        self._tally.counts["filtered"] += part.filtered
        return part

    def _decode(self, span: Span, end: int) -> Run[B] | None:
        """Decodes the next lines of one block without consuming them.

        If the next line is bad, it reports and consumes that line, and returns None.
        """
        read: Run[B] | BadLine = span.decoded or self._decoder.read(span.data, span.start, end)
        if not isinstance(read, BadLine):
            self._bad_in_a_row = 0
            return read
        event = read.event
        if event.coin and not self._limits.allows(event.coin):
            self._tally.counts["filtered"] += 1
        else:
            kind = "bad_event" if read.is_json else "bad_line"
            problem = Problem(kind, span.file.path, span.offset(span.start), *event[:2])
            self._tally.report(problem)
            if not read.is_log_text:
                self._lose(problem, event)
        span.start = read.end
        self._bad_in_a_row += 1
        if self._bad_in_a_row > _FLOOD_LINES:
            self._skip_flood(span)
        return None

    def _skip_flood(self, span: Span) -> None:
        """Skips and counts all lines before the next opening brace, in a flood of bad lines.

        Reporting them one by one would take seconds.
        """
        brace = span.data.find(b"{", span.start, span.end)
        end = span.data.rfind(b"\n", span.start, brace) + 1 if brace >= 0 else span.end
        if end > span.start:
            self._tally.counts["bad_line"] += span.data.count(b"\n", span.start, end)
            span.start = end

    def _accept(self, span: Span, run: Run[B]) -> BlockPart[B]:
        """Consumes decoded lines and adds their events to the open block, opening one if needed."""
        end = FilePosition(span.file.hour, span.offset(run.end))
        if part := self.open:
            if run.left_out:
                part.left_out = left_out_after(part.left_out, len(part.events), run.left_out)
            part.events.extend(run.events)
            part.end, part.local_ns = end, run.local_ns
        else:
            place = (span.file.path, span.offset(span.start), end)
            part = self.open = BlockPart(run.key, run.time_ns, run.local_ns, run.events, *place)
            part.left_out = run.left_out
        self.time_ns = run.time_ns
        part.filtered += run.filtered
        part.needs_other = part.needs_other or run.needs_other
        self._tally.counts["read_by_scanner"] += run.scanned
        self._tally.counts["read_by_pydantic"] += len(run.events) - run.scanned
        if run.novelties:
            self._names.add_counts(run.novelties, self._tally.counts)
        for start, event in run.bad:
            problem = Problem("bad_event", span.file.path, span.offset(start), *event[:2])
            self._tally.report(problem)
            if len(part.bad) < _MAX_BAD_EVENTS:
                part.bad.append(event)
            else:
                part.bad[-1] = BadEvent(event.cause, "")  # without a coin, it counts for all
        span.start = run.end
        return part

    def _end(self) -> None:
        """Makes the last block ready for `pop`, once the stream's last line has been read.

        It is called again after each block that it makes ready, in case a subclass holds more.
        """
        self._close()

    def _close(self) -> None:
        """Ends the block that is being read, and makes it ready for `pop`."""
        self._ready, self.open = self.open, None

    @abstractmethod
    def _read(self, span: Span) -> None:
        """Reads the next lines of the span, and advances `span.start` beyond those consumed."""

    @abstractmethod
    def _lose(self, problem: Problem, event: BadEvent) -> None:
        """Records that an unreadable line or a break in the file may have cost events."""


def _line_buffer(stream: Stream, limits: Limits) -> LineBuffer:
    if stream is Stream.MISC_EVENTS:
        return FundingLineBuffer(limits)
    return LineBuffer(limits.max_line_bytes)


AnyReader = StreamReader[Any]  # for code that only feeds a reader, whatever its events
