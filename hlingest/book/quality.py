"""Tracks how far each coin's book can be trusted to match the exchange's."""

from collections.abc import Collection, Iterable
from enum import IntEnum


class Quality(IntEnum):
    """The grade of how far a book can be trusted to match the exchange's. Greater is worse."""

    EXACT = 1
    APPROXIMATE = 2
    PARTIAL = 3
    DAMAGED = 4

    @property
    def label(self) -> str:
        return self.name.lower()


QUALITY_BY_LABEL = {quality.label: quality for quality in Quality}


class Qualities:
    """The quality of every book: one grade that all coins share, and worse ones for single coins.

    The shared grade also covers coins that have no book yet. A quality only ever falls: to heal,
    books are built again from a new snapshot.
    """

    def __init__(self, shared: Quality, single: dict[str, Quality] | None = None) -> None:
        self.shared = shared
        self.single = single or {}

    def of(self, coin: str) -> Quality:
        return max(self.shared, self.single.get(coin, self.shared))

    def worst(self) -> Quality:
        return max((self.shared, *self.single.values()))

    def lower(self, coin: str | None, quality: Quality) -> bool:
        """Lowers a coin's quality to `quality` if that is worse, and returns whether it fell.

        A coin of None lowers the quality that all coins share.
        """
        if quality <= (self.shared if coin is None else self.of(coin)):
            return False
        if coin is None:
            self.shared = quality
        else:
            self.single[coin] = quality
        return True

    def widen(self, had: Collection[str], wanted: Collection[str]) -> None:
        """Lowers to `PARTIAL` the quality of coins that are now wanted but were not tracked.

        `had` names the coins that the books were built for, and `wanted` the coins allowed now. In
        both, an empty collection means all coins.
        """
        if had and not wanted:
            self.lower(None, Quality.PARTIAL)
        if had:
            for coin in set(wanted).difference(had):
                self.lower(coin, Quality.PARTIAL)

    def count(self, coins: Iterable[str]) -> dict[Quality, int]:
        """Returns how many of the given coins' books have each quality."""
        counts = dict.fromkeys(Quality, 0)
        for coin in coins:
            counts[self.of(coin)] += 1
        return counts
