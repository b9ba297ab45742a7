"""The rows of the Parquet datasets that come from the fills."""

from collections.abc import Mapping

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.parquet import Dataset, Row, file_period_ns
from hlingest.backfill.job import Job
from hlingest.engine.fills import Fills, Trade
from hlingest.node.schema import Fill

# The node's names of the columns that follow `user`.
_FIELDS = (
    *("side", "px", "sz", "oid", "tid", "crossed", "dir", "startPosition", "closedPnl", "fee"),
    *("feeToken", "builder", "builderFee", "deployerFee", "priorityGas", "cloid", "twapId", "hash"),
)
_NO_LIQUIDATION = (None, None, None)


class ParquetFills:
    def __init__(self, job: Job, warnings: list[str]) -> None:
        names = ["trades", "fills"] if job.request.format == "parquet" else ["trades"]
        self._datasets = {name: Dataset(job, name) for name in names}
        self._warnings = warnings
        self._period_ns, self._period = file_period_ns(job), -1

    def add(self, block: Fills, fills: dict[int, Fill], trades: dict[int, Trade]) -> None:
        if block.time_ns // self._period_ns != self._period:
            self._period = block.time_ns // self._period_ns
            for dataset in self._datasets.values():
                dataset.cut()
        head = (block.time_ns, block.local_ns or None, block.height or None)
        self._datasets["trades"].add_rows([head + _trade(*each) for each in trades.items()])
        if "fills" in self._datasets:
            self._datasets["fills"].add_rows([head + _fill(*each) for each in fills.items()])

    def close(self) -> list[Written]:
        written = [each for dataset in self._datasets.values() for each in dataset.close()]
        if any(dataset.has_cut_digits for dataset in self._datasets.values()):
            self._warnings.append("a number in the fills has more than 12 decimals, and was cut")
        return written


def _trade(index: int, trade: Trade) -> Row:
    (taker_user, taker), (maker_user, maker) = trade
    liquidation = _liquidation(trade.taker if taker.get("liquidation") else trade.maker)
    return (
        *(taker["coin"], index, taker.get("tid"), taker["side"], taker["px"], taker["sz"]),
        *(taker_user, taker["oid"], maker_user, maker["oid"], taker.get("hash"), *liquidation[:2]),
    )


def _fill(index: int, fill: Fill) -> Row:
    leg: Mapping[str, object] = fill[1]
    return (leg["coin"], index, fill[0], *map(leg.get, _FIELDS), *_liquidation(fill))


def _liquidation(fill: Fill) -> Row:
    if not (found := fill[1].get("liquidation")):
        return _NO_LIQUIDATION
    return found.get("liquidatedUser"), found["method"], found["markPx"]
