"""A place in the order of a stream's events, and its text for clients."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from hlingest.engine.events import END, EventBlock
from hlingest.errors import printable
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS, spell_time

BEFORE = -1  # an index before any event's

_LETTERS = {Stream.STATUSES: "s", Stream.FILLS: "f"}
_TEXT = re.compile(r"([sf])([0-9]{1,19})\.(end|start|[0-9]{1,9})@([0-9]{1,19})")
_WORDS = {END: "end", BEFORE: "start"}


class Cursor(NamedTuple):
    """All up to here has been delivered. Without a height, the time stands for the block."""

    height: int
    time_ns: int
    last_index: int

    @classmethod
    def after(cls, block: EventBlock, index: int | None = None) -> "Cursor":
        return cls(block.height, block.time_ns, block.last_index if index is None else index)

    def is_before(self, other: "Cursor") -> bool:
        if not (self.height and other.height):
            mine, theirs = self._times(other)
            return (mine, self.last_index) < (theirs, other.last_index)
        return self._place() < other._place()

    def index_in(self, block: EventBlock) -> int:
        """The last index of that block that has been delivered."""
        if not Cursor.after(block, BEFORE).is_before(self):
            return BEFORE
        return self.last_index if self.is_before(Cursor.after(block, END)) else END

    def is_of_other_chain(self, other: "Cursor") -> bool:
        """On one chain, each height has one time, and times rise with heights."""
        if not (self.height and self.time_ns and other.height and other.time_ns):
            return False
        steps, elapsed_ns = other.height - self.height, other.time_ns - self.time_ns
        return steps * elapsed_ns < 0 or (not steps and elapsed_ns != 0)

    def describe(self) -> str:
        return f"height {self.height}" if self.height else f"{spell_time(self.time_ns)}Z"

    def _place(self) -> tuple[int, int]:
        """A block's end is the next one's start."""
        return (
            (self.height + 1, BEFORE) if self.last_index == END else (self.height, self.last_index)
        )

    def _times(self, other: "Cursor") -> tuple[int, int]:
        # Plain fills, and a time to begin at, have only milliseconds.
        if self.time_ns % NS_PER_MS and other.time_ns % NS_PER_MS:
            return self.time_ns, other.time_ns
        return self.time_ns // NS_PER_MS, other.time_ns // NS_PER_MS


def spell_cursors(cursors: Mapping[Stream, Cursor]) -> str:
    return ",".join(
        f"{_LETTERS[stream]}{height}.{_WORDS.get(index, index)}@{time_ns}"
        for stream, (height, time_ns, index) in cursors.items()
    )


def parse_cursors(text: str) -> dict[Stream, Cursor]:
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
