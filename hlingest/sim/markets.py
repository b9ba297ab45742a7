"""Defines the simulated markets.

Prices are whole numbers of ticks (a market's smallest price step), and sizes are whole numbers of
lots (its smallest size step).
"""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from random import Random
from typing import Literal

MarketKind = Literal["perp", "spot", "builder", "outcome"]

BUILDER_DEX = "xyz"
DEX_KINDS: dict[str, MarketKind] = {"": "perp", BUILDER_DEX: "builder"}


@dataclass(frozen=True, slots=True)
class Market:
    """A simulated market's fixed facts: its name, decimals, opening price and usual order size."""

    coin: str
    kind: MarketKind
    px_places: int
    sz_places: int
    opening_px: int
    usual_sz: int

    @property
    def has_positions(self) -> bool:
        return self.kind in ("perp", "builder")

    @property
    def pair_index(self) -> int:
        """Returns a spot market's index, such as 107 for the coin "@107"."""
        return int(self.coin[1:]) if self.coin.startswith("@") else 0

    @property
    def base_token(self) -> str:
        """Returns the name of the token that a spot market trades for USDC."""
        return {0: "PURR", 107: "HYPE"}.get(self.pair_index, f"TKN{self.pair_index}")

    def value(self, px: float, sz: int) -> float:
        """Returns what `sz` lots cost at a price of `px` ticks, in dollars."""
        return px * sz / 10.0 ** (self.px_places + self.sz_places)


_FAMILIAR = (
    Market("BTC", "perp", 0, 5, 81_307, 12_000),
    Market("ETH", "perp", 1, 4, 23_805, 30_000),
    Market("SOL", "perp", 2, 2, 14_532, 3_000),
    Market("kPEPE", "perp", 6, 0, 4_123, 6_000_000),
    Market("PURR/USDC", "spot", 5, 0, 18_951, 4_000),
    Market("@107", "spot", 3, 2, 37_826, 5_000),
    Market(f"{BUILDER_DEX}:TSLA", "builder", 2, 3, 38_942, 8_000),
    Market("#1890", "outcome", 5, 0, 45_120, 500),
)
_GENERATED_KINDS: tuple[MarketKind, ...] = ("perp", "builder", "spot", "outcome")
_BUSIEST_PERCENT = (10, 8, 6, 5, 4.5, 4, 3.5, 3.2, 3, 2.8)


def list_markets(count: int, rng: Random) -> list[Market]:
    """Returns `count` markets, busiest first: a few with real names, then made-up ones."""
    generated = (_generate(rank, rng) for rank in range(len(_FAMILIAR), count))
    return [*_FAMILIAR[:count], *generated]


def activity_weights(count: int) -> list[float]:
    """Returns each market's relative share of the activity, busiest first.

    Of 1,200 markets, the first ten get half of the weight.
    """
    tail = (10.5 / rank for rank in range(len(_BUSIEST_PERCENT) + 1, count + 1))
    return [*_BUSIEST_PERCENT[:count], *tail]


def apportion(total: int, weights: list[float]) -> list[int]:
    """Splits `total` by weight into whole numbers that add up to it."""
    bounds = list(accumulate(weights, initial=0.0))
    cuts = (round(total * bound / bounds[-1]) for bound in bounds)
    return [high - low for low, high in pairwise(cuts)]


def _generate(rank: int, rng: Random) -> Market:
    kind = _GENERATED_KINDS[rank % len(_GENERATED_KINDS)]
    coin = {
        "perp": f"SIM{rank}",
        "builder": f"{BUILDER_DEX}:SIM{rank}",
        "spot": f"@{107 + rank}",
        "outcome": f"#{1890 + 10 * rank}",
    }[kind]
    px_places = 5 if kind == "outcome" else rng.randint(2, 6)
    sz_places = 0 if kind == "outcome" else 6 - px_places
    opening_px = rng.randint(12_000, 60_000)
    usual_sz = rng.randint(200, 2_000) * 10 ** (px_places + sz_places) // opening_px
    return Market(coin, kind, px_places, sz_places, opening_px, usual_sz)
