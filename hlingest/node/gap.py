"""What a stream may lack."""

from typing import NamedTuple

from hlingest.node.paths import Stream
from hlingest.node.problems import Problem


class Gap(NamedTuple):
    """A range of heights in which a stream's events may be missing.

    Both heights are included, and both are 0 in the plain layout. The times are of the blocks
    around the gap, and are 0 while they are unknown.
    """

    stream: Stream
    first: int
    last: int
    problem: Problem
    after_ns: int = 0
    before_ns: int = 0
    is_stray: bool = False  # all that speaks for it is a line with no likeness to an event
    coin: str | None = None  # these two where it is known whose events are missing
    user: str | None = None

    @classmethod
    def because(cls, cause: str, stream: Stream, first: int, last: int) -> "Gap":
        """Returns a gap that has no one place in a file."""
        return cls(stream, first, last, Problem("gap", "", 0, cause))

    @property
    def cause(self) -> str:
        return self.problem.cause

    def notice(self) -> str:
        """Returns the text that tells a WebSocket client of the gap."""
        return f"{self.stream.label} may be missing: {self.cause}"

    def concerns(self, coin: str | None, user: str | None) -> bool:
        """Returns whether that coin's or user's events may be missing. None stands for any."""
        is_other_coin = None not in (coin, self.coin) and coin != self.coin
        is_other_user = None not in (user, self.user) and user != self.user
        return not (is_other_coin or is_other_user)
