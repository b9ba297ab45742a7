"""What the channels and calls can see."""

import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from hlingest.backend.companions import new_open_books
from hlingest.book.overlay import Overlay
from hlingest.book.quality import Quality
from hlingest.book.table import Levels
from hlingest.config import DeliverySettings
from hlingest.engine.state import State
from hlingest.errors import HlingestError, printable
from hlingest.events.store import EventStore, Presence
from hlingest.node.info import InfoClient
from hlingest.node.markets import Markets
from hlingest.node.paths import MAIN_STREAMS, Stream
from hlingest.node.schema import Limits
from hlingest.node.times import NS_PER_MS
from hlingest.serve.delivery.history import History
from hlingest.serve.monitor import Monitor
from hlingest.serve.pacing import Budget

LAG_CAUSE = "the last block is older than max_lag_s"


class UnknownCoinError(HlingestError):
    """A coin that this daemon does not serve."""


class Moment(NamedTuple):
    """A book as it is shown: after the last complete block, or with what is known of the next."""

    levels: Levels
    sequence: int
    height: int
    time_ns: int
    is_provisional: bool


@dataclass
class View:
    limits: Limits
    delivery: DeliverySettings
    monitor: Monitor
    state: State
    events: EventStore
    markets: Markets = field(default_factory=Markets)
    info: InfoClient | None = None
    is_loading: bool = True  # the books are not yet as new as the files were at the start
    paused: bool = True
    epoch: int = 0
    sequences: Counter[str] = field(default_factory=Counter)  # steps in this epoch
    receive_ns: int = 0

    def __post_init__(self) -> None:
        self.overlay = self._new_overlay()
        self.mids: dict[str, str | None] = {}  # of the books that have not changed since
        self.budget = Budget()
        self.history = History(self.delivery.history_bytes)
        self.logs = self.events.logs

    def sequence(self, coin: str) -> int:
        """It counts on from the epoch, which rises faster, so no two epochs share one."""
        return self.epoch + self.sequences[coin]

    def moment(self, coin: str, *, early: bool = False) -> Moment:
        sequence = self.epoch + self.sequences[coin]
        if early and (progress := self.overlay.books.progress(coin)):
            blocks, height, time_ns = progress
            return Moment(self.overlay.books, sequence + blocks, height, time_ns, True)
        return Moment(self.state.table, sequence, self.state.height or 0, self.state.time_ns, False)

    def begin_epoch(self) -> None:
        """Continuity breaks here: no sequence goes on from an earlier one."""
        self.paused = self.should_pause
        # From the clock, so that no two runs share one; in µs, so that JavaScript can hold it.
        last_sequence = self.epoch + max(self.sequences.values(), default=0)
        self.epoch = max(last_sequence + 1, time.time_ns() // 1000)
        self.sequences.clear()
        self.history.clear()
        self.mids.clear()
        self.overlay = self._new_overlay()

    def _new_overlay(self) -> Overlay:
        return Overlay(partial(new_open_books, self.state.table))

    @property
    def should_pause(self) -> bool:
        return self.is_loading or not self.monitor.publishing

    @property
    def height(self) -> int:
        return self.state.height or 0

    @property
    def lag_ms(self) -> int:
        return (time.time_ns() - self.state.time_ns) // NS_PER_MS if self.state.time_ns else 0

    @property
    def pause_cause(self) -> str:
        return "the books are loading" if self.monitor.publishing else "the circuit breaker is open"

    def lacks(self, stream: Stream) -> bool:
        """Returns whether the node is known not to write a stream."""
        if stream in MAIN_STREAMS:
            return self.monitor.lacks(stream)
        return self.monitor.lacks(stream) and self.events.presence(stream) is Presence.ABSENT

    def check_coin(self, coin: str) -> str:
        """One that can be subscribed to, listed yet or not."""
        longest = self.limits.max_coin_length
        if not (0 < len(coin) <= longest and coin.isprintable()):
            raise ValueError(
                f"coin '{printable(coin, 80)}' is not 1 to {longest} printable characters"
            )
        if not self.limits.allows(coin):
            raise UnknownCoinError(f"{coin} is not among this daemon's allowed_coins")
        return coin

    def check_listed(self, coin: str) -> str:
        self.check_coin(coin)
        if not self.state.table.count(coin) and coin not in (served := self.markets_served()):
            twin = next((each for each in served if each.lower() == coin.lower()), None)
            raise UnknownCoinError(
                f"no market {coin}" + (f"; did you mean {twin}?" if twin else "")
            )
        return coin

    def knows_coin(self, coin: str) -> bool:
        return coin in self.markets.ids or bool(self.state.table.count(coin))

    def quality(self, coin: str) -> Quality:
        return self.state.qualities.of(coin)

    def why_withheld(self, coin: str | None = None) -> str | None:
        """Why a format without room for a label must not show this book, or with None any book."""
        qualities = self.state.qualities
        quality = qualities.shared if coin is None else qualities.of(coin)
        book = "every book" if coin is None else f"the book of {coin}"
        if quality is Quality.DAMAGED:
            return f"{book} is damaged, and is withheld until it heals"
        if quality is Quality.PARTIAL and self.info:
            return f"{book} is withheld until the node has given a snapshot"
        return f"{book} is withheld: {LAG_CAUSE}" if self.monitor.lagging else None

    def markets_served(self) -> list[str]:
        """The coins that have had orders, and those that are listed."""
        return sorted({*self.state.coins(), *filter(self.limits.allows, self.markets.ids)})
