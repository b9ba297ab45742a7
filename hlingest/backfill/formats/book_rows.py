"""Writes the Parquet tables that come from the books: orders, stops, depth, bbo and statuses."""

from collections.abc import Iterator

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.sinks import BlockContext, intervals_ns
from hlingest.backfill.formats.table_writer import TableRow, TableWriter, file_period_ns
from hlingest.backfill.job import Job
from hlingest.book.quality import Quality
from hlingest.book.table import ChangeKind
from hlingest.engine.books import Update
from hlingest.engine.state import State
from hlingest.node.convert import side_letter
from hlingest.node.events import Order

_NO_TOP = (None,) * 6
_LABELS = {quality: quality.label for quality in Quality}


class ParquetBooks:
    """The `BookSink` that writes each block's changes, and copies of the books, as Parquet."""

    def __init__(
        self, job: Job, shard: int, state: State, next_seq: dict[str, dict[str, int]]
    ) -> None:
        names = ["orders", "order_events", "bbo"]  # all that the order-level exports need
        if job.request.format == "parquet":
            names += ["depth", "stops", "stop_events"]
            if job.request.statuses:
                names.append("statuses")
        self._datasets = {
            name: TableWriter(job, name, shard, next_seq.setdefault(name, {})) for name in names
        }
        self._state = state
        self._depth = job.settings.depth
        self._intervals, self._period_ns = intervals_ns(job), file_period_ns(job)
        coins = state.table.coins()
        self._tops = dict(zip(coins, state.table.tops(coins), strict=True))
        self._restarted: set[str] = set()
        self._columns = {}
        if job.engine == "native":
            from hlingest.backfill.formats.order_columns import OrderColumns

            for name in ("orders", "order_events"):
                self._columns[name] = OrderColumns(self._datasets[name], state.qualities)

    def before_block(self, context: BlockContext) -> bool:
        opens = context.opens(self._intervals.orders) or context.opens(self._intervals.day)
        if opens or context.opens(self._period_ns):
            self._cut()
        if context.restarts:
            table = self._state.table
            self._tops.clear()
            self._restarted = {*context.emptied, *filter(table.count, table.coins())}
        if opens:
            self._store_books(context)
        return opens

    def add(self, update: Update, context: BlockContext) -> None:
        head, datasets = _head(context), self._datasets
        datasets["bbo"].add_rows(list(self._bbo(head, update)))
        if self._columns:
            self._columns["order_events"].add(update)
        else:
            datasets["order_events"].add_rows(list(self._orders(head, update)))
        if "stop_events" in datasets:
            datasets["stop_events"].add_rows(list(self._stops(head, update)))
        if "depth" in datasets and context.opens(self._intervals.depth):
            datasets["depth"].add_rows(list(self._levels(head)))
        if "statuses" in datasets:
            datasets["statuses"].add_rows(list(_statuses(head, update)))

    def close(self) -> list[Written]:
        self._cut()
        return [written for dataset in self._datasets.values() for written in dataset.close()]

    def _cut(self) -> None:
        """Ends every table's current file, so that later rows go into new files."""
        for columns in self._columns.values():
            columns.flush()
        for dataset in self._datasets.values():
            dataset.cut()

    def _store_books(self, context: BlockContext) -> None:
        """Writes a full copy of the resting orders and stops as they stand before a block."""
        table, stops = self._state.table, self._state.stops

        def quality(coin: str) -> str:
            return Quality.DAMAGED.label if context.follows_gap else self._quality(coin)

        for coin in sorted(filter(table.count, table.coins())):
            start, orders = (*_head(context), coin, quality(coin)), table.freeze(coin)
            if self._columns:
                self._columns["orders"].add_book(context, orders, table.count(coin))
            else:
                rows = [(*start, *_order(o, o.sz), o.timestamp) for o in orders if o.sz]
                self._datasets["orders"].add_rows(rows)
        if self._columns:
            self._columns["orders"].flush()
        if "stops" not in self._datasets:
            return
        for coin in stops.coins():
            start = (*_head(context), coin, quality(coin))
            self._datasets["stops"].add_rows(
                [
                    (*start, *_order(stop, stop.sz or None), *_trigger(stop), stop.timestamp)
                    for stop in stops.of_coin(coin)
                ]
            )

    def _quality(self, coin: str) -> str:
        return _LABELS[self._state.qualities.of(coin)]

    def _bbo(self, head: TableRow, update: Update) -> Iterator[TableRow]:
        """Yields a row for each coin whose best bid, best ask or quality the block changed.

        At the first block, and after a snapshot has repaired the books, every book gets a row. The
        best prices are remembered for the next block. `head` has the block's times and height.
        """
        table, tops = self._state.table, self._tops
        named = table.coins() if None in update.lowered else update.lowered
        forced = {coin for coin in named if coin and table.count(coin)} | self._restarted
        self._restarted = set()
        coins = forced.union(update.touched) if forced else update.touched
        for coin, top in zip(coins, table.tops(coins), strict=True):
            if top != tops.get(coin, _NO_TOP) or coin in forced:
                tops[coin] = top
                yield (*head, coin, self._quality(coin), *top)

    def _levels(self, head: TableRow) -> Iterator[TableRow]:
        table = self._state.table
        for coin in table.coins():
            for is_bid in (True, False):
                start = (*head, coin, self._quality(coin), side_letter(is_bid))
                for rank, level in enumerate(table.levels(coin, is_bid, self._depth)):
                    yield (*start, rank, *level)

    def _orders(self, head: TableRow, update: Update) -> Iterator[TableRow]:
        endings = update.statuses.endings()
        for kind, order, before_oid in update.changes:
            cause = endings.get(order.oid) if kind == ChangeKind.REMOVE else None
            start = (*head, order.coin, self._quality(order.coin), kind.name.lower())
            yield (*start, *_order(order, order.sz), before_oid, cause)

    def _stops(self, head: TableRow, update: Update) -> Iterator[TableRow]:
        for added, stop, cause in update.stop_changes:
            start = (
                *head,
                stop.coin,
                self._quality(stop.coin),
                "add" if added else "remove",
                cause,
            )
            yield (*start, *_order(stop, stop.sz or None), *_trigger(stop))


def _head(context: BlockContext) -> TableRow:
    """Returns the first columns of every row of a block: block time, node's clock and height."""
    return context.time_ns, context.local_ns or None, context.height or None


def _statuses(head: TableRow, update: Update) -> Iterator[TableRow]:
    for name, _, order, tx_hash, builder, _ in update.statuses:
        rest = (order.is_trigger, order.timestamp, tx_hash, *(builder or (None, None)))
        yield (*head, order.coin, name, *_order(order, order.sz), *_trigger(order), *rest)


def _order(order: Order, sz: int | None) -> TableRow:
    terms = (
        order.oid,
        side_letter(order.is_bid),
        order.px,
        sz,
        order.orig_sz if sz is not None else None,
    )
    texts = (order.user or None, order.cloid or None, order.tif or None, order.order_type or None)
    return (*terms, *texts, order.reduce_only)


def _trigger(order: Order) -> TableRow:
    return order.trigger_px or None, order.trigger_condition, order.is_position_tpsl
