"""All that an engine knows at a block boundary."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hlingest.book.quality import Qualities, Quality
from hlingest.book.stops import Stops
from hlingest.book.table import OrderTable
from hlingest.node.events import Order
from hlingest.node.paths import Position, Stream
from hlingest.read.plain_merge import PlainState

Spares = dict[str, Sequence[Order]]  # see `OrderTable.freeze`


class FrozenMarket(NamedTuple):
    quality: Quality
    orders: Sequence[Order]
    shown: int
    stops: Iterator[Order]
    stop_count: int


@dataclass
class State:
    table: OrderTable
    stops: Stops = field(default_factory=Stops)
    qualities: Qualities = field(default_factory=lambda: Qualities(Quality.PARTIAL))
    height: int | None = None
    time_ns: int = 0
    positions: dict[Stream, Position] = field(default_factory=dict)
    plain: PlainState = field(default_factory=PlainState)
    early_endings: dict[int, str] = field(default_factory=dict)
    # Coins whose snapshot broke the limits: another snapshot would not heal them.
    incurable: set[str] = field(default_factory=set)
    lists_stops: bool = False  # whether the snapshot was taken with trigger orders

    @property
    def stop_oids(self) -> Container[int]:
        return self.stops.oids

    @property
    def resume_ns(self) -> int:
        """The time from which plain files are news; 0 if that is not known."""
        return max(self.plain.progress.start_ns, self.plain.progress.time_ns)

    def coins(self) -> list[str]:
        return sorted({*self.table.coins(), *self.stops.coins(), *self.qualities.single})

    def freeze(self, spares: Spares | None = None) -> dict[str, FrozenMarket]:
        """A quick copy, to be read at leisure while the engine goes on."""
        stops = self.stops.freeze()
        return {
            coin: FrozenMarket(
                self.qualities.of(coin),
                self.table.freeze(coin, spares.pop(coin, None) if spares else None),
                self.table.count(coin),
                stops.get(coin, iter(())),
                self.stops.count(coin),
            )
            for coin in self.coins()
        }
