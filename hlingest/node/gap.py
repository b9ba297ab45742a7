"""Defines the gap: a range of blocks in which a stream's events may be missing."""

from typing import NamedTuple

from hlingest.node.paths import Stream
from hlingest.node.problems import Problem


class Gap(NamedTuple):
    """A range of heights in which a stream's events may be missing.

    Both heights are included, and both are 0 if they are unknown, as in the plain layout. The
    times are of the blocks around the gap, and are 0 while they are unknown.
    """

    stream: Stream
    first: int
    last: int
    problem: Problem
    after_ns: int = 0
    before_ns: int = 0
    is_stray: bool = False  # its only evidence is a line that does not look like an event
    coin: str | None = None  # the coin and user are set if it is known whose events are missing
    user: str | None = None

    @classmethod
    def because(cls, cause: str, stream: Stream, first: int, last: int) -> "Gap":
        """Returns a gap with the given cause, which points to no position in a file."""
        return cls(stream, first, last, Problem("gap", "", 0, cause))

    @property
    def cause(self) -> str:
        return self.problem.cause

    def notice(self) -> str:
        """Returns the text that tells a WebSocket client of the gap."""
        return f"{self.stream.label} may be missing: {self.cause}"

    def concerns(self, coin: str | None, user: str | None) -> bool:
        """Returns whether the gap may include events of this coin and user.

        A `coin` of None asks about any coin, and a `user` of None about any user.
        """
        is_other_coin = None not in (coin, self.coin) and coin != self.coin
        is_other_user = None not in (user, self.user) and user != self.user
        return not (is_other_coin or is_other_user)
