"""A kind of stream. Equal channels share their work, so each message is encoded once."""

from collections.abc import AsyncIterator, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from hlingest.book.table import Change
from hlingest.ingest.engine import Update
from hlingest.ingest.fills import Fills
from hlingest.node.paths import Stream
from hlingest.serve.view import View

# An encoded item, with the coin or the user that it is about.
Piece = tuple[str, bytes]


class Tick:
    """A block's update, with what several channels work out from it."""

    def __init__(self, update: Update, coins: list[str]) -> None:
        self.update = update
        self.coins = coins  # whose book or quality changed

    @cached_property
    def changes(self) -> Mapping[str, Sequence[Change]]:
        return self.update.changes.by_coin()

    @cached_property
    def endings(self) -> dict[int, str]:
        return self.update.statuses.endings()


@dataclass(frozen=True)
class Channel:
    opens: ClassVar[bool] = True  # begins with a snapshot
    conflates: ClassVar[bool] = False  # every message is a snapshot, so only the latest matters
    needs_changes: ClassVar[bool] = False
    resumes: ClassVar[bool] = False  # has one update for each step of a book's sequence
    needs: ClassVar[Stream | None] = None  # besides the statuses
    shows_staleness: ClassVar[bool] = False
    by_coin: ClassVar[bool] = True  # its subjects are coins

    async def opening(self, view: View, subject: str) -> AsyncIterator[bytes]:
        """The subject as it is now. It must be copied before the first `yield` or `await`."""
        if piece := self.latest(view, subject):
            yield piece

    def latest(self, view: View, subject: str) -> bytes:
        """An opening that is a single piece."""
        return b""

    def fingerprint(self, view: View, subject: str) -> object:
        """For a conflating channel: while this is not None and stays the same, nothing is sent."""
        return None

    def outdated(self, tick: Tick, subjects: Container[str]) -> Iterable[str]:
        """For a conflating channel: the subjects that this block changed."""
        return (coin for coin in tick.coins if coin in subjects)

    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterable[Piece]:
        return ()

    def on_fills(self, view: View, fills: Fills, subjects: Container[str]) -> Iterable[Piece]:
        return ()
