"""The stream's subjects, ids and headers. docs/nats.md describes them, and they are version 1."""

import re
import secrets
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote

from hlingest.node.cursor import Cursor, parse_cursors
from hlingest.node.paths import Stream

STREAM = "HLINGEST"
VERSION = 1
MARKS = "hlingest.marks"  # a further token tells publishers of different coins apart

ID = "Nats-Msg-Id"
EXPECTED = "Nats-Expected-Last-Subject-Sequence"
SNAPSHOT = "Hlingest-Snapshot"  # the sequence at which the coin's last snapshot begins; 0 for here
ORIGIN = "Hlingest-Origin"  # a daemon's epoch and sequence, for its own publisher to resume by
PREVIOUS = "Hlingest-Previous"  # the sequence of the subject's message before
STORED = "Hlingest-Stored"  # all coins' trades up to this cursor are earlier in the stream

_DESCRIPTION = re.compile(r"hlingest version ([0-9]+)(?:, snapshots every ([0-9]+) blocks)?")


class MessageId(NamedTuple):
    """Orders the messages of one subject. Every publisher gives a message the same one."""

    height: int
    rank: int = 0  # of a trade, its index in the block
    part: int = 0  # among trades, 1 for a gap

    @property
    def is_gap(self) -> bool:
        """Whether it is the id of a gap, on a subject of trades."""
        return bool(self.part)

    def of_gap(self) -> "MessageId":
        """Returns the id for a notice of missing trades that is stored right after this trade."""
        return self._replace(part=1)

    def header_on(self, subject: str) -> str:
        """Returns the value of the `ID` header, by which JetStream drops duplicates."""
        return f"{subject}:{self.height}.{self.rank}.{self.part}"

    @classmethod
    def of_header(cls, text: str) -> "MessageId":
        return cls(*map(int, text.rpartition(":")[2].split(".")))

    @classmethod
    def at(cls, cursor: Cursor) -> "MessageId":
        """Returns the highest id of a trade that the cursor has passed."""
        return cls(cursor.height, cursor.last_index)


def trade_cursor(text: str) -> Cursor:
    """Returns a cursor's place among the trades. Raises `ValueError` if it has none."""
    cursors = parse_cursors(text)
    if Stream.FILLS not in cursors:
        raise ValueError("this cursor has no place in the fills")
    return cursors[Stream.FILLS]


@lru_cache(maxsize=1 << 14)
def subject_of(kind: str, coin: str) -> str:
    """No name can split a subject or act as a wildcard.

    An `@` is escaped too: a cluster of servers from before April 2025 cuts the subject there.
    """
    return f"hlingest.{kind}." + quote(coin, safe="#:/").replace(".", "%2E")


def coin_of(subject: str) -> str:
    return unquote(subject.rpartition(".")[2])


def description(snapshot_blocks: int) -> str:
    """Of a new stream, which it tells from any earlier one."""
    return (
        f"hlingest version {VERSION}, snapshots every {snapshot_blocks} blocks, "
        f"id {secrets.token_hex(8)}"
    )


def version_in(text: str | None) -> tuple[int, int | None] | None:
    """With the blocks between snapshots. None for a stream that somebody else has made."""
    match = _DESCRIPTION.match(text or "")
    return (int(match[1]), int(match[2]) if match[2] else None) if match else None
