"""Parses a snapshot incrementally, since parsing a whole one at once needs gigabytes.

```text
file   = markets | [height, markets]
market = [coin, [bids, asks]] | [coin, {"book_orders": [bids, asks], "untriggered_orders": […]}]
```
"""

import re
from collections.abc import Callable, Generator
from typing import Any, Protocol, TypeVar

import orjson

from hlingest.errors import InputError, LimitError, printable
from hlingest.node.encoding import BOM, foreign_encoding

_MAX_VALUE_BYTES = 1 << 20
_MAX_NESTING = 40

T = TypeVar("T")
Parsing = Generator[None, None, T]  # yields when it needs more bytes


def _value_pattern() -> re.Pattern[bytes]:
    """Builds a regex that finds the end of a JSON value, without checking that it is valid."""
    string = rb'"(?:[^"\\]++|\\.)*+"'
    nested = rb"(?!)"
    for _ in range(_MAX_NESTING):
        nested = rb'[\[{](?:[^"\[\]{}]++|%b|%b)*+[\]}]' % (string, nested)
    return re.compile(rb"%b|%b|[\w.+-]++" % (nested, string))


_VALUE = _value_pattern()
_SPACE = re.compile(rb"[ \t\r\n]*")


class SnapshotSink(Protocol):
    """The callbacks through which the parser hands over a snapshot's content, in file order."""

    def height(self, height: int) -> None: ...
    def market(self, coin: str) -> None: ...

    def field(self, name: str, value: object) -> None:
        """Receives a field of the current market, other than `book_orders`.

        For a field that lists orders, the value is None, and the orders follow in calls to
        `entries` and `entry`.
        """

    def entry(self, entry: bytes, offset: int) -> None:
        """Receives the JSON of one order, with its byte offset in the snapshot."""

    def entries(self, buffer: bytes, start: int) -> int:
        """Loads as many consecutive orders from `buffer[start:]` as it can parse in bulk.

        Returns the offset at which those orders end. If none was loaded, the result is `start`, and
        the parser passes the next order to `entry` instead.
        """


class SnapshotParser:
    """A parser that is fed a snapshot in chunks, and passes the content to a `SnapshotSink`.

    Each rule of the grammar is a generator, which yields when it needs more bytes.
    """

    def __init__(self, name: str, sink: SnapshotSink, max_bytes: int) -> None:
        self._name = name
        self._sink = sink
        self._max_bytes = max_bytes
        self._buffer = b""
        self._at = 0
        self._dropped = 0
        self._ended = self._has_book = False
        self._parsing = self._file()

    def feed(self, data: bytes) -> None:
        self._dropped += self._at
        self._buffer, self._at = self._buffer[self._at :] + data, 0
        if self._dropped + len(self._buffer) > self._max_bytes:
            raise self.error(
                f"it is larger than max_snapshot_bytes ({self._max_bytes})", LimitError
            )
        next(self._parsing, None)

    def finish(self) -> None:
        self._ended = True
        next(self._parsing, None)

    @property
    def offset(self) -> int:
        return self._dropped + self._at

    def error(self, cause: str, kind: type[InputError] = InputError) -> InputError:
        """Returns an exception to raise, which names the snapshot and the current byte offset."""
        return kind(f"snapshot {self._name}, byte {self.offset}: {cause}")

    def _file(self) -> Parsing[None]:
        while len(self._buffer) < 4 and not self._ended:
            yield
        if cause := foreign_encoding(self._buffer):
            raise self.error(cause)
        self._at = len(BOM) if self._buffer.startswith(BOM) else 0
        yield from self._expect(b"[")
        if (yield from self._peek()).isdigit():
            height = yield from self._json()
            if not isinstance(height, int) or height >= 1 << 63:
                raise self.error("the height is not a whole number of 63 bits")
            self._sink.height(height)
            yield from self._expect(b",")
            yield from self._list(self._market)
            yield from self._expect(b"]")
        else:
            yield from self._items(self._market, b"]")
        if (yield from self._peek()):
            raise self._unexpected("the end of the file")

    def _market(self) -> Parsing[None]:
        yield from self._expect(b"[")
        self._sink.market((yield from self._text()))
        yield from self._expect(b",")
        if (yield from self._peek()) == b"{":
            self._at += 1
            self._has_book = False
            yield from self._items(self._field, b"}")
            if not self._has_book:
                raise self.error("the market has no book_orders")
        else:
            yield from self._list(self._side)
        yield from self._expect(b"]")

    def _field(self) -> Parsing[None]:
        name = yield from self._text()
        yield from self._expect(b":")
        if name == "book_orders":
            self._has_book = True
            yield from self._list(self._side)
        elif name in ("untriggered_orders", "emptied_orders"):
            self._sink.field(name, None)
            yield from self._side()
        else:
            self._sink.field(name, (yield from self._json()))

    def _side(self) -> Parsing[None]:
        yield from self._list(self._entries)

    def _entries(self) -> Parsing[None]:
        end = self._sink.entries(self._buffer, self._at)
        if end > self._at:
            self._at = end
        else:
            entry = yield from self._value()
            self._sink.entry(entry, self.offset - len(entry))

    def _list(self, item: Callable[[], Parsing[None]]) -> Parsing[None]:
        yield from self._expect(b"[")
        yield from self._items(item, b"]")

    def _items(self, item: Callable[[], Parsing[None]], closer: bytes) -> Parsing[None]:
        """Parses items separated by commas, up to and including the closing bracket."""
        if (yield from self._peek()) != closer:
            yield from item()
            while (yield from self._peek()) == b",":
                self._at += 1
                yield from item()
        yield from self._expect(closer)

    def _text(self) -> Parsing[str]:
        if (yield from self._peek()) != b'"':
            raise self._unexpected("a string")
        return str((yield from self._json()))

    def _json(self) -> Parsing[Any]:
        value = yield from self._value()
        try:
            return orjson.loads(value)
        except orjson.JSONDecodeError:
            raise self.error(f"{printable(value, 40)} is not JSON") from None

    def _value(self) -> Parsing[bytes]:
        """Consumes the next JSON value and returns its bytes, unparsed."""
        yield from self._peek()
        while True:
            match = _VALUE.match(self._buffer, self._at)
            if match and match.end() < len(self._buffer):
                self._at = match.end()
                return match[0]
            if self._ended:
                raise self.error("the file is cut short, or is not JSON from here on")
            if len(self._buffer) - self._at > _MAX_VALUE_BYTES:
                raise self._unexpected(f"a value of at most 1 MiB and {_MAX_NESTING} levels")
            yield

    def _expect(self, token: bytes) -> Parsing[None]:
        if (yield from self._peek()) != token:
            raise self._unexpected(f"'{token.decode()}'")
        self._at += 1

    def _peek(self) -> Parsing[bytes]:
        """Skips white space and returns the next byte, or no bytes at the end of the file."""
        while True:
            if space := _SPACE.match(self._buffer, self._at):
                self._at = space.end()
            if self._at < len(self._buffer) or self._ended:
                return self._buffer[self._at : self._at + 1]
            yield

    def _unexpected(self, wanted: str) -> InputError:
        found = self._buffer[self._at : self._at + 40]
        if not found:
            return self.error(f"the file is cut short where {wanted} should follow")
        return self.error(f"expected {wanted}, found {printable(found)}")
