"""Turns lines into validated events, a run of one block's lines at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import from_json

from hlingest.errors import printable
from hlingest.ingest.backend import Backend, Run
from hlingest.node.convert import status_time
from hlingest.node.paths import Layout, Stream
from hlingest.node.problems import BadEvent, bad_event, describe
from hlingest.node.schema import Invalid
from hlingest.node.times import parse_time

_ENVELOPE_START = b'{"local_time":'
_PLAIN_START = {Stream.STATUSES: b'{"time":', Stream.DIFFS: b'{"user":', Stream.FILLS: b'["0x'}
_COIN_OF: dict[Stream, Callable[[Any], str]] = {
    Stream.STATUSES: lambda status: status["order"]["coin"],
    Stream.DIFFS: lambda diff: diff["coin"],
    Stream.FILLS: lambda fill: fill[1]["coin"],
}


class BadLine(NamedTuple):
    end: int  # where reading goes on: inside the line, if a whole one is joined to a torn one
    event: BadEvent
    is_json: bool = False


class Decoder:
    def __init__(self, backend: Backend, layout: Layout, stream: Stream) -> None:
        self._backend = backend
        self._layout = layout
        self._stream = stream
        self._validate_event = backend.schema.event[stream].validator.validate_json
        self._validate_envelope = backend.schema.envelope[stream].validator.validate_json
        self.line_start = _ENVELOPE_START if layout.has_heights else _PLAIN_START[stream]

    def read(self, data: bytes, start: int, end: int) -> Run | BadLine:
        """Reads on from `start`, which is not at a blank line. `end` follows a newline."""
        if not self._backend.scans or self._stream is Stream.FILLS:
            return self._validate(data, start, end)
        # The run ends where the Python engine's would, whoever reads each of its lines.
        run = self._scan(data, start, end, None)
        while isinstance(run, Run) and run.end < end and self._layout is not Layout.BY_BLOCK:
            more = self._scan(data, run.end, end, run.key)
            if not isinstance(more, Run) or more.key != run.key:
                break
            run.extend(more)
        return run

    def _scan(self, data: bytes, start: int, end: int, key: int | None) -> Run | BadLine:
        scanned = self._backend.scan_lines(self._layout, self._stream, data, start, end, key)
        return scanned or self._validate(data, start, data.index(b"\n", start) + 1)

    def _validate(self, data: bytes, start: int, end: int) -> Run | BadLine:
        try:
            read = self._read_envelopes if self._layout.has_heights else self._read_bare
            run = read(data, start, end)
        except ValidationError as error:
            return self._bad_line(data, start, error)
        if self._backend.limits.allowed_coins:
            self._filter(run)
        run.events = self._backend.batch(self._stream, run.events)
        return run

    def _read_envelopes(self, data: bytes, start: int, end: int) -> Run:
        stop = data.index(b"\n", start) + 1
        envelope = self._validate_envelope(data[start:stop])
        run = Run(start, envelope["block_number"], parse_time(envelope["block_time"]), 0, [])
        while True:
            events = envelope["events"]
            if Invalid in map(type, events):
                events = self._sift(events, run)
            run.events += events
            run.end, local_time = stop, envelope["local_time"]
            if stop == end or self._layout is Layout.BY_BLOCK:
                break
            stop = data.index(b"\n", stop) + 1
            try:
                envelope = self._validate_envelope(data[run.end : stop])
            except ValidationError:
                break
            if envelope["block_number"] != run.key:
                break
        run.local_ns = parse_time(local_time)
        return run

    def _read_bare(self, data: bytes, start: int, end: int) -> Run:
        timed = self._stream is Stream.STATUSES
        stop = data.index(b"\n", start) + 1
        event = self._validate_event(data[start:stop])
        time_ns = status_time(event) if timed else 0
        run = Run(stop, time_ns, time_ns, 0, [event])
        while stop < end:
            stop = data.index(b"\n", stop) + 1
            try:
                event = self._validate_event(data[run.end : stop])
            except ValidationError:
                break
            if timed and status_time(event) != time_ns:
                break
            run.events.append(event)
            run.end = stop
        return run

    def _sift(self, events: list[Any], run: Run) -> list[Any]:
        for index, event in enumerate(events):
            if isinstance(event, Invalid):
                try:
                    self._backend.schema.event[self._stream].validate_python(event.value)
                    cause = "it is not valid"
                except ValidationError as error:
                    cause = describe(error)
                run.bad.append((run.end, bad_event(event.value, f"event {index}: {cause}")))
        return [event for event in events if not isinstance(event, Invalid)]

    def _filter(self, run: Run) -> None:
        allows, coin_of = self._backend.limits.allows, _COIN_OF[self._stream]
        before = len(run.events) + len(run.bad)
        run.events = [event for event in run.events if allows(coin_of(event))]
        run.bad = [(at, bad) for at, bad in run.bad if bad.coin is None or allows(bad.coin)]
        run.filtered = before - len(run.events) - len(run.bad)

    def _bad_line(self, data: bytes, start: int, error: ValidationError) -> BadLine:
        end = data.index(b"\n", start) + 1
        if error.errors()[0]["type"] != "json_invalid":
            if not self._layout.has_heights:
                return BadLine(end, bad_event(from_json(data[start:end]), describe(error)), True)
            cause = describe(error)
        elif (joined := data.rfind(self.line_start, start + 1, end)) > 0:
            end, cause = joined, "a torn line, with the next one joined to it"
        else:
            cause = describe(error).replace(" at line 1 column ", " at column ")
        return BadLine(
            end, BadEvent(cause, printable(data[start : min(end, start + 256)].rstrip()))
        )
