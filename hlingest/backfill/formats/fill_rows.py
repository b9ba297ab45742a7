"""Writes the Parquet tables of trades, fills, liquidations and funding."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from itertools import starmap

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.schemas import FILL_NUMBER
from hlingest.backfill.formats.table_writer import TableRow, TableWriter, file_period_ns
from hlingest.backfill.job import Job
from hlingest.engine.fills import Fills, Trade
from hlingest.engine.liquidations import LiquidationTrade
from hlingest.engine.misc_events import MiscBlock
from hlingest.node.schema import Fill

# The node's names of the columns that follow `user`.
_FIELDS = (
    *("side", "px", "sz", "oid", "tid", "crossed", "dir", "startPosition", "closedPnl", "fee"),
    *("feeToken", "builder", "builderFee", "deployerFee", "priorityGas", "cloid", "twapId", "hash"),
)
_NO_LIQUIDATION = (None, None, None)


class _BlockTables:
    """A group of Parquet tables whose rows begin with a block's times and height.

    All the tables start new files together, at each new day or hour (see `file_period_ns`).
    """

    def __init__(self, job: Job, names: list[str], warnings: list[str]) -> None:
        self._datasets = {name: TableWriter(job, name) for name in names}
        self._warnings = warnings
        self._period_ns, self._period = file_period_ns(job), -1

    def _add_rows(self, name: str, block: Fills | MiscBlock, rows: Iterable[TableRow]) -> None:
        if block.time_ns // self._period_ns != self._period:
            self._period = block.time_ns // self._period_ns
            for dataset in self._datasets.values():
                dataset.cut()
        if name in self._datasets:
            head = (block.time_ns, block.local_ns or None, block.height or None)
            self._datasets[name].add_rows([head + row for row in rows])

    def close(self) -> list[Written]:
        written = [each for dataset in self._datasets.values() for each in dataset.close()]
        if any(dataset.has_cut_digits for dataset in self._datasets.values()):
            self._warnings.append("a number in the fills has more than 12 decimals, and was cut")
        return written


class ParquetFills(_BlockTables):
    """The `FillSink` that writes the `trades`, `fills` and `liquidations` tables."""

    def __init__(self, job: Job, warnings: list[str]) -> None:
        others = ["fills", "liquidations"] if job.request.format == "parquet" else []
        super().__init__(job, ["trades", *others], warnings)

    def add(self, block: Fills, trades: dict[int, Trade]) -> None:
        self._add_rows("trades", block, starmap(_trade, trades.items()))
        self._add_rows("fills", block, starmap(_fill, block.fills.items()))
        self._add_rows("liquidations", block, map(_liquidated_fill, block.liquidations.values()))


class ParquetFunding(_BlockTables):
    """The writer of the `funding` table, with one row for each payment."""

    def __init__(self, job: Job, warnings: list[str]) -> None:
        super().__init__(job, ["funding"], warnings)

    def add(self, block: MiscBlock) -> None:
        rows = (
            (coin, index, user, *map(_rounded, numbers))
            for index, _, (user, coin, *numbers) in block.payments()
        )
        self._add_rows("funding", block, rows)


def _rounded(number: str) -> str:
    """Rounds a number to the decimals that its column holds.

    The node leaves floating-point noise in the last digits of some positions.
    """
    if len(number) - number.index(".") - 1 <= FILL_NUMBER.scale:
        return number
    return f"{Decimal(number):.{FILL_NUMBER.scale}f}"


def _liquidated_fill(liquidation: LiquidationTrade) -> TableRow:
    counterparty = liquidation.counterparty[0] if liquidation.counterparty else None
    return (*_fill(liquidation.fill_index, liquidation.fill), liquidation.kind.value, counterparty)


def _trade(index: int, trade: Trade) -> TableRow:
    (taker_user, taker), (maker_user, maker) = trade
    liquidation = _liquidation(trade.taker if taker.get("liquidation") else trade.maker)
    return (
        *(taker["coin"], index, taker.get("tid"), taker["side"], taker["px"], taker["sz"]),
        *(taker_user, taker["oid"], maker_user, maker["oid"], taker.get("hash"), *liquidation[:2]),
    )


def _fill(index: int, fill: Fill) -> TableRow:
    leg: Mapping[str, object] = fill[1]
    return (leg["coin"], index, fill[0], *map(leg.get, _FIELDS), *_liquidation(fill))


def _liquidation(fill: Fill) -> TableRow:
    """Returns a fill's liquidated user, liquidation method and mark price, or three nulls."""
    if not (found := fill[1].get("liquidation")):
        return _NO_LIQUIDATION
    return found.get("liquidatedUser"), found["method"], found["markPx"]
