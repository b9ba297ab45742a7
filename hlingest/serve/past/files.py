"""What can be looked up in the node's files."""

from typing import NamedTuple, Protocol

from hlingest.errors import HlingestError
from hlingest.node.events import Status
from hlingest.node.schema import ValidFill
from hlingest.node.times import NS_PER_MS, spell_time

ENOUGH_FILLS = 6000  # a search stops beyond these, however few orders they are of

Span = tuple[int, int]  # between these two times, in ms, events may be missing


class UncoveredError(HlingestError):
    """A question that reaches beyond what this daemon knows."""


class NotYetError(HlingestError):
    """The answer is being read from the files."""


class FoundFills(NamedTuple):
    fills: list[ValidFill]  # oldest first
    since_ms: int
    gaps: list[Span]


class Searches(Protocol):
    async def oldest_fills_ms(self) -> int | None: ...

    async def fills(self, user: str, start_ms: int | None, end_ms: int | None) -> FoundFills:
        """At least those of that time. Without a start, as far back as one search may read."""

    async def last_status(self, user: str, order_id: int | str) -> Status | None:
        """By oid or cloid. None if the order is another user's, or newer than the files."""


def require_covered(what: str, asked: Span, since_ms: int | None, gaps: list[Span]) -> None:
    if since_ms is None:
        raise UncoveredError(f"there are no {what} yet; the node needs --write-fills")
    if asked[0] < since_ms:
        raise UncoveredError(f"the {what} reach back only to {since_ms} ({_spell(since_ms)})")
    for after, before in gaps:
        if asked[0] < before and after < asked[1]:
            raise UncoveredError(f"the {what} have a gap from {_spell(after)} to {_spell(before)}")


def _spell(time_ms: int) -> str:
    return spell_time(time_ms * NS_PER_MS)[:23] + "Z"
