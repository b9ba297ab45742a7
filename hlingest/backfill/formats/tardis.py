"""Tardis's daily CSV files for each coin.

Each task appends gzip members to parts of its own, and the parts are joined at the end: a
thousand open gzip streams would take too much memory.
"""

import gzip
import hashlib
import re
import shutil
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import groupby

from hlingest.backend.changes import places_of
from hlingest.backfill.job import Job
from hlingest.backfill.outcome import Written
from hlingest.book.depth import DepthShape, Sides, levels_at
from hlingest.engine.books import Update
from hlingest.engine.fills import Trade
from hlingest.engine.state import State
from hlingest.files import publish, sync, unfinished_path
from hlingest.node.numbers import spell
from hlingest.node.times import NS_PER_DAY, spell_date

_COLUMNS = "exchange,symbol,timestamp,local_timestamp,{},side,price,amount"
_HEADERS = {"incremental_book_L2": _COLUMNS.format("is_snapshot"), "trades": _COLUMNS.format("id")}
_BUFFER_CHARACTERS = 32 << 20
_ALL_LEVELS = DepthShape(sys.maxsize)


def file_stem(coin: str) -> str:
    """Safe in any path, and distinct even where case is ignored."""
    if re.fullmatch("[A-Z0-9]{1,64}", coin):
        return coin
    return (
        f"{re.sub('[^A-Za-z0-9]', '_', coin)[:64]}_{hashlib.sha256(coin.encode()).hexdigest()[:10]}"
    )


@lru_cache(maxsize=4096)
def _symbol(coin: str) -> str:
    if re.fullmatch("[A-Za-z][A-Za-z0-9]*", coin):
        return coin
    # A spreadsheet would run these as formulas. No real coin is spelled so; `@107` is harmless.
    is_formula = re.match(r"\s*([=+-]|@(?![0-9]+$))", coin)
    return '"' + "'" * bool(is_formula) + coin.replace('"', '""') + '"'


class _Parts:
    def __init__(self, job: Job, dataset: str, name: str) -> None:
        self._dataset = dataset
        # A task that is run again must not append to what its first run left.
        self._folder = unfinished_path(job.work / f"{dataset}-{name}")
        self._folder.mkdir()
        self._lines: defaultdict[tuple[int, str], list[str]] = defaultdict(list)
        self._rows: Counter[tuple[int, str]] = Counter()
        self._characters = 0

    def add(self, coin: str, time_ns: int, local_ns: int, ends: list[str]) -> None:
        if not ends:
            return
        start = f"hyperliquid,{_symbol(coin)},{time_ns // 1000},{(local_ns or time_ns) // 1000},"
        text = "".join([f"{start}{end}\n" for end in ends])
        self._lines[time_ns // NS_PER_DAY, coin].append(text)
        self._rows[time_ns // NS_PER_DAY, coin] += len(ends)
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
                path=f"{self._folder.name}/{_name(*key)}",
                rows=rows,
                coin=key[1],
            )
            for key, rows in self._rows.items()
        ]

    def _flush(self) -> None:
        for key, lines in self._lines.items():
            path = self._folder / _name(*key)
            path.parent.mkdir(exist_ok=True)
            with path.open("ab") as file:
                file.write(gzip.compress("".join(lines).encode(), 3, mtime=0))
        self._lines.clear()
        self._characters = 0


def _name(day: int, coin: str) -> str:
    return f"{spell_date(day)}/{file_stem(coin)}.csv.gz"


def join_parts(job: Job, parts: Iterable[Written]) -> list[Written]:
    """The parts come in order of time."""

    def final_path(part: Written) -> str:
        return f"{part.dataset}/{part.path.partition('/')[2]}"

    joined = []
    for path, group in groupby(sorted(parts, key=final_path), final_path):
        pieces, unfinished = list(group), unfinished_path(job.work / "joined")
        with unfinished.open("wb") as file:
            file.write(gzip.compress(f"{_HEADERS[pieces[0].dataset]}\n".encode(), mtime=0))
            for piece in pieces:
                with (job.work / piece.path).open("rb") as part:
                    shutil.copyfileobj(part, file)
        (job.request.out / path).parent.mkdir(parents=True, exist_ok=True)
        publish(unfinished, job.request.out / path)
        joined.append(
            pieces[0].model_copy(update={"path": path, "rows": sum(each.rows for each in pieces)})
        )
    return joined


class TardisBooks:
    def __init__(self, job: Job, name: str, state: State) -> None:
        self._parts = _Parts(job, "incremental_book_L2", name)
        self._table = state.table
        self._day = state.time_ns // NS_PER_DAY
        self._filled = {coin for coin in state.table.coins() if state.table.count(coin)}

    def add(self, update: Update, is_first: bool) -> None:
        table, coins = self._table, update.touched
        if is_first or update.time_ns // NS_PER_DAY != self._day:
            self._day, coins = update.time_ns // NS_PER_DAY, table.coins()
            self._filled.clear()
        changes = update.changes.by_coin()
        for coin in coins:
            # A book that begins, or was empty, comes as a snapshot.
            is_snapshot = coin not in self._filled
            sides = (
                _ALL_LEVELS.sides(table, coin)
                if is_snapshot
                else levels_at(table, coin, places_of(changes[coin]))
            )
            self._parts.add(coin, update.time_ns, update.local_ns, _level_rows(sides, is_snapshot))
            (self._filled.add if table.count(coin) else self._filled.discard)(coin)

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
    return [f"{flag},{side},{spell(px)},{spell(sz)}" for side, px, sz in rows]


class TardisTrades:
    def __init__(self, job: Job, name: str) -> None:
        self._parts = _Parts(job, "trades", name)

    def add(self, trade: Trade, height: int, index: int, time_ns: int, local_ns: int) -> None:
        taker = trade.taker[1]
        side = "buy" if taker["side"] == "B" else "sell"
        self._parts.add(
            trade.coin, time_ns, local_ns, [f"{taker['tid']},{side},{taker['px']},{taker['sz']}"]
        )

    def close(self) -> list[Written]:
        return self._parts.close()
