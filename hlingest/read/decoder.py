"""Parses and validates lines into events, taking the consecutive lines of one block at a time."""

import re
from collections.abc import Callable
from itertools import chain
from typing import Generic, NamedTuple, cast
from zlib import crc32

from pydantic import ValidationError
from pydantic_core import from_json

from hlingest.backend.codec import Codec, Run
from hlingest.errors import printable
from hlingest.node.batches import B
from hlingest.node.paths import LayoutGuarantees
from hlingest.node.problems import BadEvent, bad_event, describe
from hlingest.node.schema import Envelope, Event, Invalid
from hlingest.node.times import parse_time
from hlingest.node.unknown_fields import counters_of

ENVELOPE_START = b'{"local_time":'
_LOCAL_TIME = re.compile(rb'"local_time"\s*:\s*"[^"]*"')  # it differs in a line written again
_MAX_LOG_BYTES = 1000
# Matches a log message that got into the file: words, with no quoted key, no end of an event, and
# no control character except a tab or the escape of a colour code.
_LOG_TEXT = re.compile(
    rb'(?=.*[A-Za-z]{2}[^ ]? +\S)(?!.*(?:":|["\]}]}))(?:[^\x00-\x1f]|[\t\x1b])+\r?\n?'
)
_STRAY_TEXT = re.compile(rb"[ !#-z|~]{1,100}\r?\n?")  # shorter than any event


class BadLine(NamedTuple):
    """A line that could not be read as events, and the position at which reading continues."""

    end: int  # where reading goes on: inside the line, if a whole one is joined to a torn one
    event: BadEvent
    is_json: bool = False
    is_log_text: bool = False  # it is a log message, so no event can be lost in it


class Decoder(Generic[Event, B]):
    """A parser of one stream's lines that tries the compiled scanner first, and then pydantic."""

    def __init__(self, codec: Codec[Event, B], guarantees: LayoutGuarantees) -> None:
        self._codec = codec
        self._guarantees = guarantees
        self._validate_event: Callable[[bytes], Event] = codec.schema.event.validator.validate_json
        self._validate_envelope: Callable[[bytes], Envelope[Event | Invalid]] = (
            codec.schema.envelope.validator.validate_json
        )
        self._line_start = ENVELOPE_START if guarantees.heights else codec.bare_start

    def read(self, data: bytes, start: int, end: int) -> Run[B] | BadLine:
        """Decodes the consecutive lines of one block, or returns a `BadLine` if the first is bad.

        The lines are taken from `data[start:end]`, which must begin with a line that is not blank,
        and end with a newline.
        """
        read = self._read(data, start, end)
        if isinstance(read, Run):
            read.size = len(read.events) + read.filtered + len(read.bad)
            if self._guarantees.heights and not self._guarantees.one_line_per_block:
                line = data[start : data.index(b"\n", start)]
                read.opening = crc32(_LOCAL_TIME.sub(b"", line).rstrip())
        return read

    def _read(self, data: bytes, start: int, end: int) -> Run[B] | BadLine:
        if not (scan := self._codec.scan):
            return self._validate(data, start, end)

        def lines_from(start: int, key: int | None) -> Run[B] | BadLine:
            drops_coins = self._codec.drops_other_coins
            scanned = scan(self._guarantees, drops_coins, data, range(start, end), key)
            if isinstance(scanned, Run):
                return scanned
            read = self._validate(data, start, data.index(b"\n", start) + 1)
            if isinstance(read, Run) and not read.bad:  # bad events are reported as such
                read.note({scanned: len(read.events) + read.filtered})
            return read

        # The run ends where the Python engine's would, whoever reads each of its lines.
        run = lines_from(start, None)
        while isinstance(run, Run) and run.end < end and not self._guarantees.one_line_per_block:
            more = lines_from(run.end, run.key)
            if not isinstance(more, Run) or (more.key, more.time_ns) != (run.key, run.time_ns):
                break
            run.extend(more)
        return run

    def _validate(self, data: bytes, start: int, end: int) -> Run[B] | BadLine:
        """Decodes the consecutive lines of one block with pydantic alone."""
        try:
            read = self._read_envelopes if self._guarantees.heights else self._read_bare
            run = read(data, start, end)
        except ValidationError as error:
            return self._bad_line(data, start, error)
        valid = [event for event in run.events if not isinstance(event, Invalid)]
        run.note(counters_of(chain.from_iterable(map(self._codec.parts_of, valid))))
        kept = self._keep(run)
        events = self._codec.batch(kept)
        return Run(
            run.end,
            run.key,
            run.time_ns,
            run.local_ns,
            events,
            run.filtered,
            bad=run.bad,
            left_out=run.left_out,
            novelties=run.novelties,
        )

    def _read_envelopes(self, data: bytes, start: int, end: int) -> Run[list[Event | Invalid]]:
        """Validates and gathers the events of consecutive lines with one block height and time."""
        stop = data.index(b"\n", start) + 1
        envelope = self._validate_envelope(data[start:stop])
        height, time_ns = envelope["block_number"], parse_time(envelope["block_time"])
        run: Run[list[Event | Invalid]] = Run(start, height, time_ns, 0, [])
        while True:
            if Invalid in map(type, envelope["events"]):
                self._note_invalid(envelope["events"], run)
            run.events += envelope["events"]
            run.note(counters_of([("envelope", envelope)]))
            run.end, local_time = stop, envelope["local_time"]
            if stop == end or self._guarantees.one_line_per_block:
                break
            stop = data.index(b"\n", stop) + 1
            try:
                envelope = self._validate_envelope(data[run.end : stop])
            except ValidationError:
                break
            if (envelope["block_number"], parse_time(envelope["block_time"])) != (height, time_ns):
                break
        run.local_ns = parse_time(local_time)
        return run

    def _read_bare(self, data: bytes, start: int, end: int) -> Run[list[Event | Invalid]]:
        """Validates consecutive lines of the plain layout whose events have the same time."""
        stop = data.index(b"\n", start) + 1
        event = self._validate_event(data[start:stop])
        time_ns = self._codec.time_of(event)
        run: Run[list[Event | Invalid]] = Run(stop, time_ns, time_ns, 0, [event])
        while stop < end:
            stop = data.index(b"\n", stop) + 1
            try:
                event = self._validate_event(data[run.end : stop])
            except ValidationError:
                break
            if self._codec.time_of(event) != time_ns:
                break
            run.events.append(event)
            run.end = stop
        return run

    def _note_invalid(self, events: list[Event | Invalid], run: Run[list[Event | Invalid]]) -> None:
        """Records each invalid event of a line in `run.bad`, with the reason why it is invalid."""
        for index, event in enumerate(events):
            if isinstance(event, Invalid):
                try:
                    self._codec.schema.event.validate_python(event.value)
                    cause = "it is not valid"
                except ValidationError as error:
                    cause = describe(error)
                run.bad.append((run.end, bad_event(event.value, f"event {index}: {cause}")))

    def _keep(self, run: Run[list[Event | Invalid]]) -> list[Event]:
        """Returns a run's valid events of allowed coins, and records the dropped ones in `run`."""
        limits, coin_of = self._codec.limits, self._codec.coin_of
        drops_coins = limits.allowed_coins and self._codec.drops_other_coins
        if not (run.bad or drops_coins):
            return cast(list[Event], run.events)
        kept: list[Event] = []
        for index, event in enumerate(run.events):
            if isinstance(event, Invalid) or (drops_coins and not limits.allows(coin_of(event))):
                run.left_out[len(kept)] = index + 1 - len(kept)
            else:
                kept.append(event)
        run.bad = [(at, bad) for at, bad in run.bad if bad.coin is None or limits.allows(bad.coin)]
        run.filtered = len(run.events) - len(kept) - len(run.bad)
        return kept

    def _bad_line(self, data: bytes, start: int, error: ValidationError) -> BadLine:
        """Returns a `BadLine` for an invalid line, with the cause and where reading continues."""
        end = data.index(b"\n", start) + 1
        if error.errors()[0]["type"] != "json_invalid":
            if not self._guarantees.heights:
                return BadLine(end, bad_event(from_json(data[start:end]), describe(error)), True)
            cause = describe(error)
        elif (joined := data.rfind(self._line_start, start + 1, end)) > 0:
            end, cause = joined, "a torn line, with the next one joined to it"
        else:
            cause = describe(error).replace(" at line 1 column ", " at column ")
        excerpt = printable(data[start : min(end, start + 256)].rstrip())
        is_log_text = end - start < _MAX_LOG_BYTES and bool(_LOG_TEXT.fullmatch(data, start, end))
        is_stray = is_log_text or bool(_STRAY_TEXT.fullmatch(data, start, end))
        return BadLine(end, BadEvent(cause, excerpt, is_stray=is_stray), is_log_text=is_log_text)
