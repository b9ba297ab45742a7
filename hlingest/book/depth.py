"""Reads a book's price levels to a given depth, merges them by price, and computes checksums."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import starmap

from hlingest.book.table import Level, Levels
from hlingest.node.numbers import format_number

Sides = tuple[list[Level], list[Level]]  # bids and asks, best first


@dataclass(frozen=True)
class DepthShape:
    """The depth and the price rounding at which a book's levels are shown.

    Prices are rounded to `n_sig_figs` significant figures, in steps of `mantissa` in the last
    figure. Levels that round to the same price are merged.
    """

    depth: int
    n_sig_figs: int = 0  # 0 merges nothing
    mantissa: int = 1

    def __post_init__(self) -> None:
        if self.n_sig_figs not in (0, 2, 3, 4, 5):
            raise ValueError("the significant figures are 2 to 5")
        if self.mantissa != 1 and (self.mantissa not in (2, 5) or self.n_sig_figs != 5):
            raise ValueError("the mantissa is 1, or with 5 significant figures 2 or 5")

    def sides(self, table: Levels, coin: str) -> Sides:
        """Returns a coin's best bid and ask levels at this depth and rounding, best first."""
        down, up = (self._round_down, self._round_up) if self.n_sig_figs else (None, None)
        return table.levels(coin, True, self.depth, down), table.levels(coin, False, self.depth, up)

    def _round_down(self, px: int) -> int:
        return px - px % self._step(px)

    def _round_up(self, px: int) -> int:
        return px + -px % self._step(px)

    def _step(self, px: int) -> int:
        spare_digits = len(str(px)) - self.n_sig_figs
        return self.mantissa * int(10**spare_digits) or 1


TOP = DepthShape(1)


def grouped(table: Levels, coin: str, depth: int, step: int) -> Sides:
    """Returns up to `depth` bid and ask levels of a coin, merged at multiples of the price `step`.

    Each side comes best first. Bids are rounded down and asks up. A step of 0 merges nothing.
    """
    down, up = (lambda px: px - px % step, lambda px: px + -px % step) if step else (None, None)
    return table.levels(coin, True, depth, down), table.levels(coin, False, depth, up)


def checksum(bids: list[Level], asks: list[Level]) -> int:
    """Returns the CRC-32 of bid and ask levels, by which a client checks its copy of a book."""
    return checksum_of_texts(starmap(level_text, bids), starmap(level_text, asks))


def level_text(px: int, sz: int, count: int) -> str:
    """Formats a price level as `px:sz:count`, the text that goes into a book's checksum."""
    return f"{format_number(px)}:{format_number(sz)}:{count}"


def checksum_of_texts(bids: Iterable[str], asks: Iterable[str]) -> int:
    """Returns a book's CRC-32 checksum from levels that `level_text` has already formatted."""
    return zlib.crc32(f"{','.join(bids)}|{','.join(asks)}".encode())


def levels_at(table: Levels, coin: str, places: Iterable[tuple[int, bool]]) -> Sides:
    """Returns a coin's bid and ask levels at the given (price, is_bid) pairs, best first."""
    rising = sorted(places)
    bids = [table.level(coin, True, px) for px, is_bid in reversed(rising) if is_bid]
    return bids, [table.level(coin, False, px) for px, is_bid in rising if not is_bid]
