"""Defines the profiles that say how large and how busy a simulated exchange is."""

from dataclasses import dataclass

from hlingest.errors import UsageError


@dataclass(frozen=True)
class Profile:
    """The size, the activity and the optional behaviours of a simulated exchange.

    The numbers of orders, stops and statuses are averages, which stay steady while the node runs.
    """

    books: int
    resting_orders: int
    stops: int
    statuses_per_block: int
    # Changes that statuses cannot show: TWAP slices, reduce-only shrinks, queue jumps,
    # orders without statuses, and whole-position stops that fire.
    hidden_changes: bool = True
    # Some filled orders stay at size zero until the next block. A snapshot in between lacks them.
    late_removes: bool = False
    # Orders that trade on arrival, and stops placed or cancelled, for each status.
    taker_share: float = 0.025
    stop_share: float = 0.02
    empty_block_share: float = 0.05
    # Funding, transfers and staking, which go to `misc_events`, and liquidations of every kind
    # that close real positions. Without it, a liquidation is only a market order labelled so.
    account_events: bool = False

    def __post_init__(self) -> None:
        if self.books < 1:
            raise UsageError("a simulated node needs at least one book")
        if min(self.resting_orders, self.stops, self.statuses_per_block) < 0:
            raise UsageError("the counts of a simulated node cannot be negative")


PROFILES = {
    "small": Profile(books=8, resting_orders=1_500, stops=150, statuses_per_block=60),
    "mainnet": Profile(
        books=1_200,
        resting_orders=500_000,
        stops=138_000,
        statuses_per_block=1_600,
        taker_share=0.0015,
        stop_share=0.005,
        empty_block_share=0.0,
    ),
}
