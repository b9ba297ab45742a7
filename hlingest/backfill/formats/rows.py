"""The rows of the Parquet datasets."""

from collections.abc import Iterator
from typing import Any

from hlingest.backfill.formats.parquet import Dataset
from hlingest.backfill.formats.schemas import SCHEMAS
from hlingest.backfill.job import BOOK_DATASETS, Job
from hlingest.backfill.outcome import Written
from hlingest.book.quality import Quality
from hlingest.book.table import ChangeKind
from hlingest.engine.books import Update
from hlingest.engine.fills import Trade
from hlingest.engine.state import State
from hlingest.node.convert import side_letter
from hlingest.node.events import Order
from hlingest.node.times import NS_PER_S

Row = tuple[Any, ...]

_NO_LEVEL = [(None, None, None)]
_NO_TOP = (None,) * 6
_LABELS = {quality: quality.label for quality in Quality}


class ParquetBooks:
    def __init__(
        self, job: Job, name: str, state: State, rows_by_coin: dict[str, dict[str, int]]
    ) -> None:
        names = [*BOOK_DATASETS, "statuses"] if job.request.statuses else BOOK_DATASETS
        self._datasets = {
            each: Dataset(job, each, name, SCHEMAS[each], rows_by_coin.setdefault(each, {}))
            for each in names
        }
        self._state = state
        self._depth = job.request.settings.depth
        self._interval_ns = max(round(job.request.settings.depth_interval_s * NS_PER_S), 1)
        self._time_ns = state.time_ns
        self._tops = {coin: self._top(coin) for coin in state.table.coins()}
        self._columns = None
        if job.engine == "native":
            from hlingest.backfill.formats.order_columns import OrderColumns

            self._columns = OrderColumns(self._datasets["order_events"], state.qualities)

    def add(self, update: Update, is_first: bool) -> None:
        head = (update.time_ns, update.local_ns or None, update.height or None)
        rows = {"bbo": self._bbo(head, update, is_first), "stop_events": self._stops(head, update)}
        if is_first or update.time_ns // self._interval_ns != self._time_ns // self._interval_ns:
            rows["depth"] = self._levels(head)
        if "statuses" in self._datasets:
            rows["statuses"] = _statuses(head, update)
        if self._columns:
            self._columns.add(update)
        else:
            rows["order_events"] = self._orders(head, update)
        for name, each in rows.items():
            self._datasets[name].add_rows(update.time_ns, list(each))
        self._time_ns = update.time_ns

    def close(self) -> list[Written]:
        if self._columns:
            self._columns.flush()
        return [written for dataset in self._datasets.values() for written in dataset.close()]

    def _quality(self, coin: str) -> str:
        return _LABELS[self._state.qualities.of(coin)]

    def _top(self, coin: str) -> Row:
        levels = self._state.table.levels
        return (levels(coin, True, 1) or _NO_LEVEL)[0] + (levels(coin, False, 1) or _NO_LEVEL)[0]

    def _bbo(self, head: Row, update: Update, is_first: bool) -> Iterator[Row]:
        """A row for each change of the top or of its quality."""
        table, tops = self._state.table, self._tops
        if is_first:
            tops.clear()
        named = table.coins() if is_first or None in update.lowered else update.lowered
        forced = {coin for coin in named if coin and table.count(coin)}
        for coin in forced.union(update.touched) if forced else update.touched:
            top = self._top(coin)
            if top != tops.get(coin, _NO_TOP) or coin in forced:
                tops[coin] = top
                yield (*head, coin, self._quality(coin), *top)

    def _levels(self, head: Row) -> Iterator[Row]:
        table = self._state.table
        for coin in table.coins():
            for is_bid in (True, False):
                start = (*head, coin, self._quality(coin), side_letter(is_bid))
                for rank, level in enumerate(table.levels(coin, is_bid, self._depth)):
                    yield (*start, rank, *level)

    def _orders(self, head: Row, update: Update) -> Iterator[Row]:
        endings = update.statuses.endings()
        for kind, order, before_oid in update.changes:
            cause = endings.get(order.oid) if kind == ChangeKind.REMOVE else None
            start = (*head, order.coin, self._quality(order.coin), kind.name.lower())
            yield (*start, *_order(order, order.sz), before_oid, cause)

    def _stops(self, head: Row, update: Update) -> Iterator[Row]:
        for added, stop, cause in update.stop_changes:
            start = (
                *head,
                stop.coin,
                self._quality(stop.coin),
                "add" if added else "remove",
                cause,
            )
            yield (*start, *_order(stop, stop.sz or None), *_trigger(stop))


def _statuses(head: Row, update: Update) -> Iterator[Row]:
    for name, _, order, tx_hash, builder in update.statuses:
        rest = (order.is_trigger, order.timestamp, tx_hash, *(builder or (None, None)))
        yield (*head, order.coin, name, *_order(order, order.sz), *_trigger(order), *rest)


def _order(order: Order, sz: int | None) -> Row:
    terms = (
        order.oid,
        side_letter(order.is_bid),
        order.px,
        sz,
        order.orig_sz if sz is not None else None,
    )
    texts = (order.user or None, order.cloid or None, order.tif or None, order.order_type or None)
    return (*terms, *texts, order.reduce_only)


def _trigger(order: Order) -> Row:
    return order.trigger_px or None, order.trigger_condition, order.is_position_tpsl


class ParquetTrades:
    def __init__(self, job: Job, name: str) -> None:
        self._dataset = Dataset(job, "trades", name, SCHEMAS["trades"], None)

    def add(self, trade: Trade, height: int, index: int, time_ns: int, local_ns: int) -> None:
        (taker_user, taker), (maker_user, maker) = trade
        liquidation = taker.get("liquidation") or maker.get("liquidation")
        row = (
            *(time_ns, local_ns or None, height or None, trade.coin, index, taker["tid"]),
            *(taker["side"], taker["px"], taker["sz"]),
            *(taker_user, taker["oid"], maker_user, maker["oid"], taker.get("hash")),
            *(
                (liquidation.get("liquidatedUser"), liquidation["method"])
                if liquidation
                else (None, None)
            ),
        )
        self._dataset.add_rows(time_ns, [row])

    def close(self) -> list[Written]:
        return self._dataset.close()
