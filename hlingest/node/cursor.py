"""Defines cursors, which are positions among a stream's events, and their text for clients."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from hlingest.errors import printable
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS, format_time

BEFORE = -1  # an index before any event's
END = (1 << 32) - 1  # an index beyond any event's: the block is complete

# gRPC's trailing metadata has one of these codes, under this key, when a cursor is out of range.
REASON_KEY = "hlingest-reason"
TOO_OLD, OTHER_CHAIN, UNAVAILABLE = "too_old", "other_chain", "unavailable"

_LETTERS = {Stream.STATUSES: "s", Stream.FILLS: "f", Stream.MISC_EVENTS: "m"}
_TEXT = re.compile(
    f"([{''.join(_LETTERS.values())}])" r"([0-9]{1,19})\.(end|start|[0-9]{1,9})@([0-9]{1,19})"
)
_WORDS = {END: "end", BEFORE: "start"}
# Before 0.3.0, the index of a plain fill counted only the allowed coins. This spelling of "no
# height" tells today's cursors from those, and every release reads it.
_NO_HEIGHT = "00"
_EARLIER_PLAIN_FILL = re.compile(r"(?:^|,)f0\.[0-9]+@")


class _PlacedBlock(Protocol):
    @property
    def height(self) -> int: ...
    @property
    def time_ns(self) -> int: ...
    @property
    def last_index(self) -> int: ...


class Cursor(NamedTuple):
    """A position among a stream's events: a block, and the index of the last event passed in it.

    The height is 0 in the plain layout, where the block time identifies the block. The time is 0 if
    a subscriber asked to start from a height, whose time is not known.
    """

    height: int
    time_ns: int
    last_index: int

    @classmethod
    def after(cls, block: _PlacedBlock, index: int | None = None) -> "Cursor":
        """Returns the cursor just after the block's event at `index`, by default its last event."""
        return cls(block.height, block.time_ns, block.last_index if index is None else index)

    @property
    def time_ms(self) -> int:
        return self.time_ns // NS_PER_MS

    def is_before(self, other: "Cursor") -> bool:
        """Returns whether this cursor comes before the other.

        It compares heights, or times if either lacks a height, and then the index within the block.
        """
        if not (self.height and other.height):
            mine, theirs = self._times(other)
            return (mine, self.last_index) < (theirs, other.last_index)
        return self._place() < other._place()

    def index_in(self, block: _PlacedBlock) -> int:
        """Returns the index of the given block's last event that lies at or before this cursor.

        That is `BEFORE` if the cursor has not reached the block, and `END` if it is beyond it.
        """
        if not Cursor.after(block, BEFORE).is_before(self):
            return BEFORE
        return self.last_index if self.is_before(Cursor.after(block, END)) else END

    def is_of_other_chain(self, other: "Cursor") -> bool:
        """Returns whether two cursors' heights and block times cannot both be of one chain.

        On one chain, time rises with height. Returns False if either lacks a height or a time.
        """
        if not (self.height and self.time_ns and other.height and other.time_ns):
            return False
        steps, elapsed_ns = other.height - self.height, other.time_ns - self.time_ns
        return steps * elapsed_ns < 0 or (not steps and elapsed_ns != 0)

    def describe(self) -> str:
        return f"height {self.height}" if self.height else f"{format_time(self.time_ns)}Z"

    def _place(self) -> tuple[int, int]:
        """Returns the height and index by which cursors are compared."""
        # A block's end is the next one's start.
        return (
            (self.height + 1, BEFORE) if self.last_index == END else (self.height, self.last_index)
        )

    def _times(self, other: "Cursor") -> tuple[int, int]:
        """Returns the times of both cursors in the finest unit that both have, ns or ms."""
        # Plain fills, and a time to begin at, have only milliseconds.
        if self.time_ns % NS_PER_MS and other.time_ns % NS_PER_MS:
            return self.time_ns, other.time_ns
        return self.time_ms, other.time_ms


def format_cursors(cursors: Mapping[Stream, Cursor]) -> str:
    """Returns the cursor text that clients store, for a position in one stream or in several."""
    return ",".join(
        f"{_LETTERS[stream]}{height or _NO_HEIGHT}.{_WORDS.get(index, index)}@{time_ns}"
        for stream, (height, time_ns, index) in cursors.items()
    )


def cursor_formatter(stream: Stream, height: int, time_ns: int) -> Callable[[int], str]:
    """Returns a fast function that gives the cursor text for an event's index in one block."""
    template = format_cursors({stream: Cursor(height, time_ns, END)}).replace(_WORDS[END], "%d")
    return template.__mod__


def parse_cursors(text: str) -> dict[Stream, Cursor]:
    """Parses a client's cursor text into a cursor for each stream, or raises `ValueError`."""
    streams = {letter: stream for stream, letter in _LETTERS.items()}
    indexes = {word: index for index, word in _WORDS.items()}
    cursors = {}
    for each in text.split(",", len(streams)):
        if not (match := _TEXT.fullmatch(each)):
            raise ValueError(f"'{printable(text, 80)}' is not a cursor that hlingest gave out")
        letter, height, index, time_ns = match.groups()
        cursors[streams[letter]] = Cursor(
            int(height), int(time_ns), indexes.get(index) or int(index)
        )
    return cursors


def counts_only_allowed_coins(text: str) -> bool:
    """Returns whether a cursor text is from before 0.3.0, and for fills in the plain layout.

    The index in such a cursor counts only the fills of the allowed coins.
    """
    return bool(_EARLIER_PLAIN_FILL.search(text))
