"""How far each book can be trusted."""

from collections.abc import Collection, Iterable
from enum import IntEnum


class Quality(IntEnum):
    """A greater value is worse."""

    EXACT = 1
    APPROXIMATE = 2
    PARTIAL = 3
    DAMAGED = 4

    @property
    def label(self) -> str:
        return self.name.lower()


QUALITY_BY_LABEL = {quality.label: quality for quality in Quality}


class Qualities:
    """A quality that all coins share, listed or not, and worse ones for single coins.

    A quality only ever falls. Healing means new books from a new snapshot.
    """

    def __init__(self, shared: Quality, single: dict[str, Quality] | None = None) -> None:
        self.shared = shared
        self.single = single or {}

    def of(self, coin: str) -> Quality:
        return max(self.shared, self.single.get(coin, self.shared))

    def worst(self) -> Quality:
        return max((self.shared, *self.single.values()))

    def lower(self, coin: str | None, quality: Quality) -> bool:
        """Lowers one coin's quality, or with None that of all. True if it fell."""
        if quality <= (self.shared if coin is None else self.of(coin)):
            return False
        if coin is None:
            self.shared = quality
        else:
            self.single[coin] = quality
        return True

    def widen(self, had: Collection[str], wanted: Collection[str]) -> None:
        """Books were built for some coins, and now more are wanted. Empty stands for all."""
        if had and not wanted:
            self.lower(None, Quality.PARTIAL)
        for coin in set(wanted).difference(had) if had else ():
            self.lower(coin, Quality.PARTIAL)

    def count(self, coins: Iterable[str]) -> dict[Quality, int]:
        counts = dict.fromkeys(Quality, 0)
        for coin in coins:
            counts[self.of(coin)] += 1
        return counts
