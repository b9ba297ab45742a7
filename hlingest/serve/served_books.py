"""The books as clients see them: with an epoch, sequences, and what is known of the next block.

Only the hub changes them, through the first group of methods. Channels and calls use the rest.
"""

import time
from collections import Counter
from collections.abc import Collection
from decimal import Decimal
from functools import partial
from typing import NamedTuple

from hlingest.backend.companions import new_open_books
from hlingest.book.depth import TOP
from hlingest.book.overlay import Overlay
from hlingest.book.quality import Quality
from hlingest.book.table import Levels
from hlingest.config import DeliverySettings
from hlingest.engine.state import State
from hlingest.errors import HlingestError, printable
from hlingest.node.batches import Diffs
from hlingest.node.markets import Markets
from hlingest.node.numbers import format_number
from hlingest.node.schema import Limits
from hlingest.node.times import NS_PER_MS
from hlingest.serve.monitor import Monitor
from hlingest.serve.resume_history import ResumeHistory

LAG_CAUSE = "the last block is older than max_lag_s"


class UnknownCoinError(HlingestError):
    """Raised when a client names a coin that this daemon does not serve."""


class ShownBook(NamedTuple):
    """One book's levels, sequence, height and time, as a client is to see them.

    The book is as of the last complete block or, if provisional, includes the early changes of a
    block that is not complete yet.
    """

    levels: Levels
    sequence: int
    height: int
    time_ns: int
    is_provisional: bool


class ServedBooks:
    """The engine's books, with the epoch, sequences and early changes that clients see.

    An epoch is a period of unbroken updates. Within it, a book's sequence rises by one with each
    block that changes the book.
    """

    def __init__(
        self,
        state: State,
        limits: Limits,
        delivery: DeliverySettings,
        monitor: Monitor,
        markets: Markets,
        *,
        can_resync: bool,
    ) -> None:
        """Starts paused. `can_resync` says whether the node's info server can give a snapshot."""
        self.limits, self.delivery, self.monitor, self.markets = limits, delivery, monitor, markets
        self.state = state
        self.is_loading = True  # the books are still behind what the files first held
        self.paused = True
        self.epoch = 0
        self.sequences: Counter[str] = Counter()  # by coin, how many updates in this epoch
        self.receive_ns = 0  # when the last bytes that changed a book were read
        self.overlay = self._new_overlay()
        self.resume_history = ResumeHistory(delivery.history_bytes)
        self._can_resync = can_resync
        self._mids: dict[str, str | None] = {}  # cached mid prices, until a book changes

    # For the hub.

    def switch_to(self, state: State, *, is_loading: bool) -> None:
        """Replaces the served books with those in `state`. The caller must begin a new epoch."""
        self.state, self.is_loading = state, is_loading
        is_partial = state.qualities.shared is Quality.PARTIAL
        self.monitor.awaits_snapshot = is_partial and self._can_resync
        self.monitor.block_time_ns = state.start.time_ns

    def set_loading(self, is_loading: bool) -> None:
        self.is_loading = is_loading

    @property
    def needs_epoch(self) -> bool:
        """Whether `paused` is out of date, so that a new epoch must begin to pause or resume.

        Publishing has to pause while the books are loading or the circuit breaker has tripped.
        """
        return self.paused != self._should_pause

    def begin_epoch(self) -> None:
        """Starts a new epoch, so that no book's sequence continues from an earlier one."""
        self.paused = self._should_pause
        # The epoch comes from the clock, so that no two runs share one. It is in microseconds, so
        # that a JavaScript number can hold it.
        last_sequence = self.epoch + max(self.sequences.values(), default=0)
        self.epoch = max(last_sequence + 1, time.time_ns() // 1000)
        self.sequences.clear()
        self.resume_history.clear()
        self._mids.clear()
        self.overlay = self._new_overlay()

    def note_block(self, receive_ns: int) -> None:
        """Records the latest block's time, and the wall-clock time at which it was read."""
        self.receive_ns, self.monitor.block_time_ns = receive_ns, self.state.start.time_ns

    def close_block(self, height: int, changed_coins: list[str]) -> list[str]:
        """Advances the sequences of the books that a block has changed, and returns their coins.

        It also ends the block's early changes. A book that had any counts as changed, since its
        subscribers are waiting for the block's final update.
        """
        coins = changed_coins
        if self.overlay.blocks:
            coins = list(dict.fromkeys(coins + self.overlay.close(height)))
        self.sequences.update(coins)
        if self._mids:
            for coin in self._mids.keys() & coins:
                del self._mids[coin]
        return coins

    def extend_early(self, height: int, time_ns: int, diffs: Diffs) -> Collection[str]:
        """Applies an incomplete block's diffs to the overlay, and returns the coins changed."""
        if coins := self.overlay.extend(height, time_ns, diffs):
            self.receive_ns = time.time_ns()
        return coins

    def _new_overlay(self) -> Overlay:
        return Overlay(partial(new_open_books, self.state.table))

    @property
    def _should_pause(self) -> bool:
        return self.is_loading or not self.monitor.publishing

    # For channels and calls.

    def sequence(self, coin: str) -> int:
        """Returns a book's sequence: the epoch's id plus the number of the book's updates in it.

        No sequence is therefore used in two epochs.
        """
        return self.epoch + self.sequences[coin]

    def shown_book(self, coin: str, *, early: bool = False) -> ShownBook:
        """Returns a coin's book as it stands now, including early changes if `early` is set."""
        sequence = self.epoch + self.sequences[coin]
        if early and (progress := self.overlay.books.progress(coin)):
            blocks, height, time_ns = progress
            return ShownBook(self.overlay.books, sequence + blocks, height, time_ns, True)
        return ShownBook(
            self.state.table, sequence, self.state.height or 0, self.state.time_ns, False
        )

    def mid(self, coin: str) -> str | None:
        """Returns a book's mid price, or None if a side is empty or the book cannot be trusted."""
        if coin not in self._mids:
            self._mids[coin] = None if self.why_withheld(coin) else self._compute_mid(coin)
        return self._mids[coin]

    def _compute_mid(self, coin: str) -> str | None:
        bids, asks = TOP.sides(self.state.table, coin)
        if not (bids and asks):
            return None
        half, is_odd = divmod(bids[0][0] + asks[0][0], 2)
        # Half of an odd sum needs a ninth decimal place, one more than prices have.
        return f"{Decimal(10 * half + 5).scaleb(-9):f}" if is_odd else format_number(half)

    @property
    def height(self) -> int:
        return self.state.height or 0

    @property
    def lag_ms(self) -> int:
        """The age of the last block by the wall clock, or 0 if no block's time is known."""
        return (time.time_ns() - self.state.time_ns) // NS_PER_MS if self.state.time_ns else 0

    @property
    def pause_cause(self) -> str:
        """The reason to give a client while the books are paused."""
        return "the books are loading" if self.monitor.publishing else "the circuit breaker is open"

    def check_coin(self, coin: str) -> str:
        """Returns the coin if a client may subscribe to it, whether or not it is listed yet.

        Raises `ValueError` for a malformed name, and `UnknownCoinError` for a coin outside
        `allowed_coins`.
        """
        longest = self.limits.max_coin_length
        if not (0 < len(coin) <= longest and coin.isprintable()):
            raise ValueError(
                f"coin '{printable(coin, 80)}' is not 1 to {longest} printable characters"
            )
        if not self.limits.allows(coin):
            raise UnknownCoinError(f"{coin} is not among this daemon's allowed_coins")
        return coin

    def check_listed(self, coin: str) -> str:
        """Returns the coin if it is allowed, and is a listed market or has had orders.

        Raises `ValueError` for a malformed name, and `UnknownCoinError` for any other coin.
        """
        self.check_coin(coin)
        if not self.state.table.count(coin) and coin not in (served := self.markets_served()):
            same_but_case = next((each for each in served if each.lower() == coin.lower()), None)
            raise UnknownCoinError(
                f"no market {coin}" + (f"; did you mean {same_but_case}?" if same_but_case else "")
            )
        return coin

    def knows_coin(self, coin: str) -> bool:
        """Returns whether a coin is listed or has resting orders."""
        return coin in self.markets.ids or bool(self.state.table.count(coin))

    def quality(self, coin: str) -> Quality:
        return self.state.qualities.of(coin)

    def why_withheld(self, coin: str | None = None) -> str | None:
        """Returns why a book cannot be trusted, or None if it may be shown.

        Formats that cannot state a book's quality leave such a book out. If `coin` is None, only
        the reasons that hold for every book are checked.
        """
        qualities = self.state.qualities
        quality = qualities.shared if coin is None else qualities.of(coin)
        book = "every book" if coin is None else f"the book of {coin}"
        if quality is Quality.DAMAGED:
            return f"{book} is damaged, and is withheld until it heals"
        if quality is Quality.PARTIAL and self._can_resync:
            return f"{book} is withheld until the node has given a snapshot"
        return f"{book} is withheld: {LAG_CAUSE}" if self.monitor.lagging else None

    def markets_served(self) -> list[str]:
        """Returns, sorted, the coins that have had orders and the allowed coins that are listed."""
        return sorted({*self.state.coins(), *filter(self.limits.allows, self.markets.ids)})
