"""The simulated node, which runs the rest of this package to make blocks and snapshots."""

import json
from collections.abc import Mapping
from pathlib import Path
from random import Random
from typing import Any

from hlingest.sim.exchange import Exchange
from hlingest.sim.flow import OrderFlow
from hlingest.sim.formatting import NS_PER_SECOND
from hlingest.sim.info import SimInfo
from hlingest.sim.journal import Journal, SimBlock
from hlingest.sim.ledger import Ledger
from hlingest.sim.misc_events import MiscEvents
from hlingest.sim.opening import empty_books, fill_books
from hlingest.sim.profile import PROFILES, Profile
from hlingest.sim.snapshot import snapshot_chunks
from hlingest.sim.takeovers import Takeovers
from hlingest.sim.traders import Traders

BLOCK_INTERVAL_NS = round(NS_PER_SECOND / 14.5)
DEFAULT_START_NS = 1_777_982_400 * NS_PER_SECOND  # 2026-05-05 12:00 UTC
_HOUR_NS = 3600 * NS_PER_SECOND


class SimNode:
    """A simulated node that makes one block at a time.

    The same seed and profile give the same bytes.
    """

    def __init__(
        self,
        seed: int = 0,
        profile: Profile = PROFILES["small"],
        *,
        height: int = 1000,
        start_ns: int = DEFAULT_START_NS,
    ) -> None:
        """Builds the opening books, as they stand at block `height` and time `start_ns`."""
        rng = Random(seed)
        self._journal = Journal(height, start_ns)
        ledger = Ledger(self._journal, rng)
        self._traders = Traders(profile, ledger, rng)
        self._exchange = Exchange(profile, self._journal, ledger, rng)
        self._books = empty_books(profile, ledger, rng)
        fill_books(self._books, self._traders, self._journal.time_ms)
        self._flow = OrderFlow(profile, self._books, self._exchange, self._traders, ledger, rng)
        self._info = SimInfo(self._books, ledger)
        self._has_account_events = profile.account_events
        # Account events have their own generator, so that they take no draws from the orders.
        account_rng = Random(f"accounts {seed}")
        self._misc_events = MiscEvents(self._books, self._journal, ledger, account_rng)
        self._takeovers = Takeovers(self._books, self._journal, ledger, self._traders, account_rng)

    @property
    def height(self) -> int:
        return self._journal.block.height

    @property
    def time_ns(self) -> int:
        return self._journal.block.time_ns

    def next_block(self, time_ns: int | None = None) -> SimBlock:
        """Simulates and returns the next block.

        `time_ns` is its block time, by default one block interval after the last block's.
        """
        if time_ns is None:
            time_ns = self.time_ns + BLOCK_INTERVAL_NS
        begins_hour = time_ns // _HOUR_NS > self.time_ns // _HOUR_NS
        self._journal.begin(self.height + 1, time_ns)
        self._traders.now_ms = self._journal.time_ms
        self._exchange.write_late_removes()
        if self._has_account_events:
            if begins_hour:
                self._misc_events.pay_funding()
            self._misc_events.run_block()
            self._takeovers.run_block()
        self._flow.run_block()
        return self._journal.block

    def listing(self) -> dict[str, list[tuple[str, str, int, str]]]:
        """Returns each coin's resting orders as tuples of side, price, oid and size.

        Bids come before asks, with the best price first and each price in queue order.
        """
        return {
            book.market.coin: [
                (order.side, order.px_text, order.oid, order.sz_text)
                for side in book.sides.values()
                for order in side
            ]
            for book in self._books
            if book.quotes.orders or book.depth.orders
        }

    def stop_oids(self) -> set[int]:
        return set(self.stop_coins())

    def stop_coins(self) -> dict[int, str]:
        """Returns the coin of each untriggered stop, by the stop's oid."""
        return {stop.oid: book.market.coin for book in self._books for stop in book.stops.orders}

    def info(self, request: Mapping[str, Any]) -> object:
        """Returns the node's answer to an info request.

        Raises KeyError for an unknown type or dex, or a missing field.
        """
        return self._info.answer(request, self._journal.time_ms)

    def write_snapshot(self, path: str | Path, *, with_height: bool = True) -> None:
        with Path(path).open("w", encoding="ascii") as file:
            file.writelines(snapshot_chunks(self._books, self.height if with_height else None))

    def write_meta(self, directory: str | Path) -> None:
        """Writes the market lists (meta.json and the like) to a folder, as `--meta` reads them."""
        Path(directory).mkdir(parents=True, exist_ok=True)
        for name in ("meta", "spotMeta", "perpDexs", "allPerpMetas"):
            answer = json.dumps(self.info({"type": name}), separators=(",", ":"))
            Path(directory, f"{name}.json").write_text(answer, encoding="ascii")
