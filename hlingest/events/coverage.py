"""Tracks which of a stream's events are held, and alone decides whether an answer is complete."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

from hlingest.node.cursor import BEFORE, END, Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS, format_time

NEVER_MS = 1 << 62
MAX_GAPS = 1000


class HeldRange(NamedTuple):
    """A range of a stream's events, after one cursor and up to another, which may contain gaps."""

    after: Cursor
    until: Cursor
    coins: frozenset[str] = frozenset()  # the coins whose events are held; empty means all

    def holds(self, place: Cursor) -> bool:
        """Returns whether the event at a cursor lies inside this range."""
        return self.after.is_before(place) and not self.until.is_before(place)


class Reason(IntEnum):
    """The reason why an answer may lack events. Where several apply, the highest is given."""

    OTHER_COINS = 1  # `allowed_coins` kept the events out
    UNREAD = 2  # the files may have the events, but are yet to be read
    BEHIND = 3  # the stream has not reached the time that was asked for
    TOO_OLD = 4
    GAP = 5


class Shortfall(NamedTuple):
    """An explanation of why an answer may lack events, and from what time on it would not."""

    reason: Reason
    cause: str
    whole_since_ms: int | None  # None if no later start would help


@dataclass
class Coverage:
    """A record of which of a stream's events the daemon has, as ranges of cursors with their gaps.

    It tells whether the answer to a query about a range of time is complete.
    """

    stream: Stream
    ranges: list[HeldRange] = field(default_factory=list)  # in order, never overlapping
    gaps: list[Gap] = field(default_factory=list)
    kept_since_ms: int = 0  # older events have been deleted, to make room
    is_start_known: bool = True  # if False, the files may reach back further than the ranges
    known_to_ms: int = 0  # beyond the last range, the stream has no events up to here
    present_ms: int = NEVER_MS  # no answer need reach beyond this; NEVER_MS if it is unknown

    @property
    def since_ms(self) -> int | None:
        """The first millisecond whose events are all held, or None if nothing is held."""
        if not self.ranges:
            return None
        start = self.ranges[0].after
        return max(start.time_ms + (start.last_index != BEFORE), self.kept_since_ms)

    def shortfall(
        self,
        start_ms: int,
        end_ms: int = NEVER_MS,
        *,
        coin: str | None = None,
        user: str | None = None,
    ) -> Shortfall | None:
        """Returns why some events in a range of time may be missing, or None if all are held.

        Both ends are included. Without an end, the range reaches to the present. Without a coin or
        a user, the events of all coins or users are meant.
        """
        found = list(self._shortfalls(start_ms, end_ms, coin, user))
        if not found:
            return None
        worst = max(found, key=lambda each: each.reason)
        starts = [each.whole_since_ms for each in found if each.whole_since_ms is not None]
        return worst._replace(whole_since_ms=max(starts) if len(starts) == len(found) else None)

    def of_all_coins(self) -> "Coverage":
        """Returns a copy whose ranges count as holding all coins, whatever `allowed_coins` was.

        It is for events that belong to no coin, which that setting never keeps out.
        """
        return replace(self, ranges=[each._replace(coins=frozenset()) for each in self.ranges])

    def unbroken_since_ms(self, user: str | None = None) -> int | None:
        """Returns the time in ms since which the held events have no hole, however early they end.

        Returns None if no such time is known, as when nothing is held. With `user`, gaps that
        concern only other users are ignored.
        """
        starts = (each.whole_since_ms for each in self._shortfalls(0, NEVER_MS, None, user))
        return max(filter(None, starts), default=None)

    def unread(self) -> list[HeldRange]:
        """Returns the spans between the held ranges, which are yet to be read, oldest first."""
        return [
            HeldRange(older.until, newer.after)
            for older, newer in pairwise(self.ranges)
            if older.until.is_before(newer.after)  # ranges of different coins can touch
        ]

    def add(self, new: HeldRange, gaps: list[Gap]) -> list[HeldRange]:
        """Adds a range with its gaps, and returns the parts of the range that were not yet held."""
        parts = list(self._parts_not_held(new))
        for part in parts:
            self.insert(part)
        if parts:
            add_gaps(self.gaps, gaps)
        return parts

    def insert(self, new: HeldRange) -> None:
        """Inserts a range that overlaps no other, and joins it to the neighbours that it touches.

        An empty range is kept too, since it records where the stream begins.
        """
        at = sum(not new.after.is_before(each.until) for each in self.ranges)
        self.ranges.insert(at, new)
        for index in (at + 1, at):
            if 0 < index < len(self.ranges):
                older, newer = self.ranges[index - 1 : index + 1]
                if older.coins == newer.coins and not older.until.is_before(newer.after):
                    self.ranges[index - 1 : index + 1] = [older._replace(until=newer.until)]

    def _parts_not_held(self, new: HeldRange) -> Iterator[HeldRange]:
        after = new.after
        for held in self.ranges:
            if not held.after.is_before(new.until):
                break
            if after.is_before(held.after):
                yield new._replace(after=after, until=held.after)
            if after.is_before(held.until):
                after = held.until
        if after.is_before(new.until):
            yield new._replace(after=after)

    def _shortfalls(
        self, start_ms: int, end_ms: int, coin: str | None, user: str | None
    ) -> Iterator[Shortfall]:
        """Yields every reason why some events in a range of time may be missing."""

        def is_asked(after_ms: int, before_ms: int) -> bool:
            return start_ms < before_ms and after_ms < end_ms

        label = self.stream.label
        if (since_ms := self.since_ms) is None:
            yield Shortfall(Reason.UNREAD, f"no {label} have been read yet", None)
            return
        if self.kept_since_ms <= start_ms < since_ms and not self.is_start_known:
            cause = f"the {label} before {_format(since_ms)} are yet to be read"
            yield Shortfall(Reason.UNREAD, cause, since_ms)
        elif start_ms < since_ms:
            cause = f"the {label} reach back only to {since_ms} ({_format(since_ms)})"
            yield Shortfall(Reason.TOO_OLD, cause, since_ms)
        for gap in self.gaps:
            after_ms, before_ms = gap.after_ns // NS_PER_MS, gap.before_ns // NS_PER_MS
            if is_asked(after_ms, before_ms) and gap.concerns(coin, user):
                cause = f"the {label} have a gap from {_format(after_ms)} to {_format(before_ms)}"
                yield Shortfall(Reason.GAP, cause, before_ms)
        for span in self.unread():
            after_ms, before_ms = _times_around(span)
            if is_asked(after_ms, before_ms):
                cause = f"the {label} before {_format(before_ms)} are yet to be read"
                yield Shortfall(Reason.UNREAD, cause, before_ms)
        for held in self.ranges:
            after_ms, before_ms = _times_around(held)
            is_last = held is self.ranges[-1]
            lacks_coins = held.coins and coin not in held.coins
            if lacks_coins and is_asked(after_ms, NEVER_MS if is_last else before_ms):
                cause = f"only the {label} of allowed_coins were kept"
                yield Shortfall(Reason.OTHER_COINS, cause, None if is_last else before_ms)
        # A hole counts even beyond the present, since an answer has whatever is held after it.
        if min(end_ms, self.present_ms) > (known_to_ms := self.known_to_ms):
            cause = f"the {label} are known only up to {_format(known_to_ms)}"
            yield Shortfall(Reason.BEHIND, cause, None)


def add_gaps(known: list[Gap], new: list[Gap]) -> None:
    """Adds new gaps to a bounded list. When the list is full, its two oldest gaps are merged."""
    known += [gap for gap in new if gap not in known]
    if len(known) > MAX_GAPS:
        known.sort(key=lambda gap: gap.after_ns)
    while len(known) > MAX_GAPS:
        older, newer = known[:2]
        last, before_ns = max(older.last, newer.last), max(older.before_ns, newer.before_ns)
        known[:2] = [older._replace(last=last, before_ns=before_ns, coin=None, user=None)]


def _times_around(span: HeldRange) -> tuple[int, int]:
    """Returns the last block time in ms wholly before a range, and the first wholly after it."""
    after, until, _ = span
    return after.time_ms - (after.last_index != END), until.time_ms + (until.last_index != BEFORE)


def _format(time_ms: int) -> str:
    return format_time(time_ms * NS_PER_MS)[:23] + "Z"
