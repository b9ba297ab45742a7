"""Holds the books, the stop orders and the reading position, as they stand between two blocks."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from hlingest.backend.companions import new_placings, new_stops
from hlingest.book.families import ChildOids
from hlingest.book.quality import Qualities, Quality
from hlingest.book.stops import Stops
from hlingest.book.table import OrderTable
from hlingest.node.events import Order
from hlingest.node.paths import FilePosition, Stream
from hlingest.read.heights import Start
from hlingest.read.plain_merge import PlainState

Spares = dict[str, Sequence[Order]]  # see `OrderTable.freeze`


class FrozenMarket(NamedTuple):
    """A copy of one market's resting orders, stop orders and quality at one block."""

    quality: Quality
    orders: Sequence[Order]
    shown: int  # how many orders the book shows: see `OrderTable.count`
    stops: Sequence[Order]
    stops_unknown: bool = False
    children: ChildOids = MappingProxyType({})


@dataclass
class State:
    """Everything that the book engine knows between two blocks, and needs in order to continue."""

    table: OrderTable
    stops: Stops = field(init=False)
    qualities: Qualities = field(default_factory=lambda: Qualities(Quality.PARTIAL))
    height: int | None = None
    time_ns: int = 0
    positions: dict[Stream, FilePosition] = field(default_factory=dict)
    # Where each stream's previous file ended, as of the last checkpoint. Whatever has been appended
    # to such a file since then came too late.
    left_files: dict[Stream, FilePosition] = field(default_factory=dict)
    plain: PlainState = field(init=False)
    early_endings: dict[int, str] = field(default_factory=dict)  # see `book.inference`
    # Coins whose snapshot broke the limits: another snapshot would not heal them.
    incurable: set[str] = field(default_factory=set)
    lists_stops: bool = False  # whether the snapshot was taken with trigger orders
    snapshot_coins: frozenset[str] | None = None  # the markets that the snapshot had
    chain_start_ns: int = 0  # lines before this time are another chain's
    old_chain_end_ns: int = 0  # the time of that chain's last block, if this run has read it

    def __post_init__(self) -> None:
        self.stops, self.plain = new_stops(self.table), PlainState(new_placings(self.table))

    @property
    def stops_unknown(self) -> bool:
        """Whether stop orders may be missing because the starting snapshot listed none.

        It is False if all books are partial, since that quality already says that orders are
        missing.
        """
        return not self.lists_stops and self.qualities.shared is not Quality.PARTIAL

    @property
    def progress(self) -> int:
        """A number that rises with each block: its height, or without heights its time in ns."""
        return self.height or self.resume_ns

    @property
    def start(self) -> Start:
        """The height and block time that these books have reached, after which reading continues.

        A snapshot has no time of its own, so the time of its newest order serves as a lower bound.
        """
        time_ns = self.time_ns or self.plain.progress.start_ns
        chains = (self.chain_start_ns, self.old_chain_end_ns)
        return Start(self.height, time_ns, bool(self.time_ns), *chains)

    @property
    def stop_oids(self) -> Container[int]:
        return self.stops.oids

    @property
    def resume_ns(self) -> int:
        """The block time from which plain-layout lines are new to these books, or 0 if unknown."""
        return max(self.plain.progress.start_ns, self.plain.progress.time_ns)

    def coins(self) -> list[str]:
        return sorted({*self.table.coins(), *self.stops.coins(), *self.qualities.single})

    def freeze(self, spares: Spares | None = None) -> dict[str, FrozenMarket]:
        """Returns a quick copy of every market, which can be read while the engine continues.

        `spares` holds earlier copies by coin, which are used up to save allocating memory.
        """
        children = self.stops.families.freeze()
        return {
            coin: FrozenMarket(
                self.qualities.of(coin),
                self.table.freeze(coin, spares.pop(coin, None) if spares else None),
                self.table.count(coin),
                self.stops.of_coin(coin),
                self.stops_unknown,
                children,
            )
            for coin in self.coins()
        }
