"""Writes `--format tardis`: a CSV file for each coin and day, of level-2 changes or of trades.

Each task appends to partial files of its own, since a thousand open gzip streams would take too
much memory. `tardis_days` joins them.
"""

import re
import sys
from collections import Counter, defaultdict
from functools import lru_cache

from hlingest.backend.changes import touched_levels
from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.names import file_stem
from hlingest.backfill.formats.sinks import BlockContext, Finished, Staged
from hlingest.backfill.formats.tardis_days import join_parts
from hlingest.backfill.job import Job
from hlingest.backfill.runner import Runner
from hlingest.book.depth import DepthShape, Sides, levels_at
from hlingest.engine.books import Update
from hlingest.engine.fills import Fills, Trade
from hlingest.engine.state import State
from hlingest.files import sync
from hlingest.node.numbers import format_number
from hlingest.node.times import NS_PER_DAY, format_date
from hlingest.tail.compression import zstd

_BUFFER_CHARACTERS = 32 << 20
_ALL_LEVELS = DepthShape(sys.maxsize)
_EMPTY_SNAPSHOT = ["true,bid,0.0,0.0"]  # an empty book needs a row to say that it is empty


@lru_cache(maxsize=4096)
def _symbol(coin: str) -> str:
    """Returns a coin's name as a CSV field that is safe to open in a spreadsheet."""
    if re.fullmatch("[A-Za-z][A-Za-z0-9]*", coin):
        return coin
    # A spreadsheet would run these as formulas. No real coin has such a name; `@107` is harmless.
    is_formula = re.match(r"\s*([=+-]|@(?![0-9]+$))", coin)
    prefix = "'" if is_formula else ""
    return '"' + prefix + coin.replace('"', '""') + '"'


class _Parts:
    """One task's partial CSV files for one table, with a file for each day and coin."""

    def __init__(self, job: Job, dataset: str) -> None:
        self._dataset = dataset
        self._folder = job.new_staged()
        self._folder.mkdir()
        self._lines: defaultdict[tuple[int, str], list[str]] = defaultdict(list)
        self._rows: Counter[tuple[int, str]] = Counter()
        self._characters = 0
        self._last_local_us: Counter[tuple[int, str]] = Counter()

    def add(self, coin: str, time_ns: int, local_ns: int, ends: list[str]) -> None:
        """Buffers a coin's rows for one block. `ends` has each row's text after the two timestamps.

        `time_ns` is the block time, and `local_ns` the node's clock, or 0 if that is unknown.
        """
        if not ends:
            return
        # Backtesters replay by the local time, so it must not fall when the node's clock does.
        key = (time_ns // NS_PER_DAY, coin)
        local_us = max((local_ns or time_ns) // 1000, self._last_local_us[key])
        self._last_local_us[key] = local_us
        start = f"hyperliquid,{_symbol(coin)},{time_ns // 1000},{local_us},"
        text = "".join([f"{start}{end}\n" for end in ends])
        self._lines[key].append(text)
        self._rows[key] += len(ends)
        self._characters += len(text)
        if self._characters > _BUFFER_CHARACTERS:
            self._flush()

    def close(self) -> list[Written]:
        self._flush()
        for key in self._rows:
            sync(self._folder / _name(*key))
        return [
            Written(
                dataset=self._dataset,
                path=f"{self._dataset}/{_name(*key)}",
                staged=str(self._folder / _name(*key)),
                rows=rows,
                coin=key[1],
                last_local_us=self._last_local_us[key],
            )
            for key, rows in self._rows.items()
        ]

    def _flush(self) -> None:
        for key, lines in self._lines.items():
            path = self._folder / _name(*key)
            path.parent.mkdir(exist_ok=True)
            with path.open("ab") as file:
                file.write(zstd.compress("".join(lines).encode(), 1))
        self._lines.clear()
        self._characters = 0


def _name(day: int, coin: str) -> str:
    return f"{format_date(day)}/{file_stem(coin)}.csv.gz"


class TardisBooks:
    """The `BookSink` that writes Tardis's `incremental_book_L2` rows."""

    def __init__(self, job: Job, state: State) -> None:
        self._parts = _Parts(job, "incremental_book_L2")
        self._table = state.table
        self._filled = set(filter(state.table.count, state.table.coins()))

    def before_block(self, context: BlockContext) -> bool:
        return False

    def add(self, update: Update, context: BlockContext) -> None:
        table, coins, shown = self._table, update.touched, set()
        if context.opens(NS_PER_DAY):
            shown, self._filled = {*self._filled, *context.emptied}, set()
            coins = sorted({*table.coins(), *shown})
        changes = update.changes.by_coin()
        for coin in coins:
            # A book that begins, or was empty, comes as a snapshot.
            is_snapshot = coin not in self._filled
            sides = (
                _ALL_LEVELS.sides(table, coin)
                if is_snapshot
                else levels_at(table, coin, touched_levels(changes[coin]))
            )
            rows = _level_rows(sides, is_snapshot)
            if not rows and coin in shown:
                rows = _EMPTY_SNAPSHOT
            self._parts.add(coin, update.time_ns, update.local_ns, rows)
            if table.count(coin):
                self._filled.add(coin)
            else:
                self._filled.discard(coin)

    def close(self) -> list[Written]:
        return self._parts.close()


def _level_rows(sides: Sides, is_snapshot: bool) -> list[str]:
    flag = "true" if is_snapshot else "false"
    rows = [
        (side, px, sz)
        for side, levels in zip(("bid", "ask"), sides, strict=True)
        for px, sz, _ in levels
    ]
    # Deletions first, so that a reader's book is never crossed half-way through a block.
    rows.sort(key=lambda row: row[2] > 0)
    return [f"{flag},{side},{format_number(px)},{format_number(sz)}" for side, px, sz in rows]


class TardisTrades:
    """The `FillSink` that writes Tardis's `trades` rows."""

    def __init__(self, job: Job) -> None:
        self._parts = _Parts(job, "trades")

    def add(self, block: Fills, trades: dict[int, Trade]) -> None:
        for (_, taker), _ in trades.values():
            side = "buy" if taker["side"] == "B" else "sell"
            row = f"{taker.get('tid', '')},{side},{taker['px']},{taker['sz']}"
            self._parts.add(taker["coin"], block.time_ns, block.local_ns, [row])

    def close(self) -> list[Written]:
        return self._parts.close()


def book_sink(
    job: Job, shard: int, state: State, next_seq: dict[str, dict[str, int]]
) -> TardisBooks:
    return TardisBooks(job, state)


def fill_sink(job: Job, warnings: list[str]) -> TardisTrades:
    return TardisTrades(job)


def finish(job: Job, runner: Runner, staged: Staged) -> Finished:
    return join_parts(runner, staged)
