"""What the channels and calls can see."""

import time
from collections import Counter
from dataclasses import dataclass, field

from hlingest.book.quality import Quality
from hlingest.config import Settings
from hlingest.ingest.state import State
from hlingest.node.info import InfoClient
from hlingest.node.markets import Markets
from hlingest.node.times import NS_PER_MS
from hlingest.serve.monitor import Monitor


@dataclass
class View:
    settings: Settings
    monitor: Monitor
    state: State
    markets: Markets = field(default_factory=Markets)
    info: InfoClient | None = None
    paused: bool = True
    epoch: int = 0
    sequences: Counter[str] = field(default_factory=Counter)
    receive_ns: int = 0

    @property
    def height(self) -> int:
        return self.state.height or 0

    @property
    def lag_ms(self) -> int:
        return (time.time_ns() - self.state.time_ns) // NS_PER_MS if self.state.time_ns else 0

    def quality(self, coin: str) -> Quality:
        return self.state.qualities.of(coin)

    def allows(self, coin: str) -> bool:
        return not self.settings.allowed_coins or coin in self.settings.allowed_coins

    def markets_served(self) -> list[str]:
        """The coins that have had orders, and those that are listed."""
        return sorted({*self.state.coins(), *filter(self.allows, self.markets.ids)})
