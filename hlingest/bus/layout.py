"""The subjects, message ids and headers of the NATS stream, in version 1 of its format.

docs/nats.md describes them for consumers.
"""

import re
import secrets
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote

from hlingest.node.cursor import Cursor, parse_cursors
from hlingest.node.paths import Stream

STREAM = "HLINGEST"
VERSION = 1
# The subject of the publishers' progress reports (`PublisherMark`). A further token tells
# publishers of different coins apart.
REPORTS = "hlingest.marks"

# The names of headers.
ID = "Nats-Msg-Id"  # JetStream drops a message whose id it has seen lately
EXPECTED = "Nats-Expected-Last-Subject-Sequence"
SNAPSHOT = "Hlingest-Snapshot"  # the sequence where the coin's last snapshot begins; 0 if here
ORIGIN = "Hlingest-Origin"  # a daemon's epoch and sequence, for its own publisher to resume by
PREVIOUS = "Hlingest-Previous"  # the sequence of the subject's message before
STORED = "Hlingest-Stored"  # all coins' trades up to this cursor are earlier in the stream

_DESCRIPTION = re.compile(r"hlingest version ([0-9]+)(?:, snapshots every ([0-9]+) blocks)?")


class MessageId(NamedTuple):
    """The id that orders a message within its NATS subject: a height, a rank and a part number.

    The rank orders the messages of one block. All publishers give the same message the same id, so
    JetStream can drop the copies.
    """

    height: int
    rank: int = (
        0  # a trade's index in its block, or the kind of a book's message (see publish.book)
    )
    part: int = 0  # the number of a book update's part; among trades, 1 for a gap

    @property
    def is_gap(self) -> bool:
        """Whether this id, on a subject of trades, belongs to a notice of missing trades."""
        return bool(self.part)

    def of_gap(self) -> "MessageId":
        """Returns the id for a notice of missing trades that is stored right after this trade."""
        return self._replace(part=1)

    def header_on(self, subject: str) -> str:
        """Formats this id and a NATS subject as the value of a `Nats-Msg-Id` header.

        JetStream drops duplicates by that header.
        """
        return f"{subject}:{self.height}.{self.rank}.{self.part}"

    @classmethod
    def of_header(cls, text: str) -> "MessageId":
        """Parses a message id from the value of a `Nats-Msg-Id` header."""
        return cls(*map(int, text.rpartition(":")[2].split(".")))

    @classmethod
    def at(cls, cursor: Cursor) -> "MessageId":
        """Returns the highest id that a trade at or before a cursor can have."""
        return cls(cursor.height, cursor.last_index)


def trade_cursor(text: str) -> Cursor:
    """Parses a cursor's text into its position in the fills stream, or raises `ValueError`."""
    cursors = parse_cursors(text)
    if Stream.FILLS not in cursors:
        raise ValueError("this cursor has no place in the fills")
    return cursors[Stream.FILLS]


@lru_cache(maxsize=1 << 14)
def subject_of(kind: str, coin: str) -> str:
    """Returns the NATS subject for a coin's messages of one kind: "deltas", "bbo" or "trades".

    The coin's name is escaped, so that it cannot split the subject or act as a wildcard. An `@` is
    escaped too: a cluster of servers from before April 2025 cuts the subject there.
    """
    return f"hlingest.{kind}." + quote(coin, safe="#:/").replace(".", "%2E")


def coin_of(subject: str) -> str:
    """Returns the unescaped name of the coin that a NATS subject ends with."""
    return unquote(subject.rpartition(".")[2])


def description(snapshot_blocks: int) -> str:
    """Returns the description for a new stream: its format version, snapshot interval and id.

    The id is random, and tells the stream from any earlier one of the same name.
    """
    return (
        f"hlingest version {VERSION}, snapshots every {snapshot_blocks} blocks, "
        f"id {secrets.token_hex(8)}"
    )


def version_in(text: str | None) -> tuple[int, int | None] | None:
    """Parses a stream's description into its format version and the blocks between snapshots.

    Returns None for a stream that hlingest did not create.
    """
    match = _DESCRIPTION.match(text or "")
    if not match:
        return None
    snapshot_blocks = int(match[2]) if match[2] else None
    return int(match[1]), snapshot_blocks
