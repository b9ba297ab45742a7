"""Writes `--format nautilus`: a NautilusTrader catalog of instruments, order deltas and trades."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from nautilus_trader.model import objects
from nautilus_trader.model.data import OrderBookDelta, TradeTick
from nautilus_trader.model.enums import AggressorSide, BookAction, OrderSide, RecordFlag
from nautilus_trader.model.identifiers import InstrumentId, Symbol, TradeId, Venue
from nautilus_trader.model.instruments import CryptoPerpetual, CurrencyPair
from nautilus_trader.persistence.catalog import ParquetDataCatalog
from numpy.typing import NDArray

from hlingest.backfill.dataset.manifest import Written
from hlingest.backfill.formats.book_rows import ParquetBooks
from hlingest.backfill.formats.fill_rows import ParquetFills
from hlingest.backfill.formats.names import file_stem
from hlingest.backfill.formats.order_level import CoinHour, EventArray, EventKind, export
from hlingest.backfill.job import Job
from hlingest.errors import printable
from hlingest.node.numbers import DECIMALS, SCALE

_RAW = 10 ** (objects.FIXED_PRECISION - DECIMALS)
_LARGEST = int(min(objects.PRICE_MAX, objects.QUANTITY_MAX)) * SCALE
_FILE_ROWS = 1 << 19
_AFTER_TRADES_NS = 100_000
_ACTIONS = {
    EventKind.CLEAR: BookAction.CLEAR,
    EventKind.RESTING: BookAction.ADD,
    EventKind.PLACE: BookAction.ADD,
    EventKind.RESIZE: BookAction.UPDATE,
    EventKind.REMOVE: BookAction.DELETE,
}


def write_catalog(job: Job, part: CoinHour, warnings: list[str]) -> list[Written]:
    """Stages the catalog files for one coin and hour: its instrument, order deltas and trades."""
    is_spot = part.coin[0] in "@#" or "/" in part.coin
    # The library makes folder and table names of an id, and takes one with "_" for a spread.
    is_plain = re.fullmatch("k[A-Z0-9]{1,64}", part.coin)
    stem = part.coin if is_plain else file_stem(part.coin).replace("_", "")
    name = InstrumentId(Symbol(f"{stem}-{'SPOT' if is_spot else 'USD-PERP'}"), Venue("HYPERLIQUID"))
    written = [_write(job, part.coin, [_instrument(name, part.coin, stem, is_spot=is_spot)])]
    # The library orders events by this time alone, so no two may share one.
    times = _rising(part.book["time"] + _AFTER_TRADES_NS)
    is_last = np.append(np.diff(part.book["time"]) != 0, True)
    for at in range(0, len(part.book), _FILE_ROWS):
        some = slice(at, at + _FILE_ROWS)
        deltas = _deltas(name, part.book[some], times[some], is_last[some])
        written.append(_write(job, part.coin, list(deltas)))
    if len(part.trades):
        written.append(_write(job, part.coin, list(_trades(name, part.trades))))
    if any(_is_cut(events["sz"]) for events in (part.book, part.trades)):
        warnings.append(
            f"{printable(part.coin)} has a size above NautilusTrader's limit; it is cut"
        )
    return written


def _write(job: Job, coin: str, items: list[object]) -> Written:
    """Writes items to one staged catalog file, through NautilusTrader's own writer."""
    (folder := job.new_staged()).mkdir()
    ParquetDataCatalog(folder).write_data(items)
    [file] = folder.rglob("*.parquet")
    path: Path = file.relative_to(folder)
    return Written(
        dataset=path.parts[1], path=path.as_posix(), rows=len(items), coin=coin, staged=str(file)
    )


def _instrument(name: InstrumentId, coin: str, stem: str, *, is_spot: bool) -> object:
    """Returns the NautilusTrader instrument for a coin.

    The node's files name no tick or lot size, so both are the finest that the exchange has.
    """
    usdc, step = objects.Currency.from_str("USDC"), f"{1 / SCALE:.{DECIMALS}f}"
    terms = {
        "instrument_id": name,
        "raw_symbol": Symbol(coin if coin.isascii() and coin.strip() else stem),
        "base_currency": objects.Currency.from_str(stem),
        "quote_currency": usdc,
        "price_precision": DECIMALS,
        "size_precision": DECIMALS,
        "price_increment": objects.Price.from_str(step),
        "size_increment": objects.Quantity.from_str(step),
        "ts_event": 0,
        "ts_init": 0,
    }
    if is_spot:
        return CurrencyPair(**terms)
    return CryptoPerpetual(**terms, settlement_currency=usdc, is_inverse=False)


def _deltas(
    name: InstrumentId, events: EventArray, times: NDArray[np.int64], is_last: NDArray[np.bool_]
) -> Iterator[object]:
    flags = (events["kind"] <= EventKind.RESTING) * RecordFlag.F_SNAPSHOT.value
    flags |= is_last * RecordFlag.F_LAST.value
    columns = [events[field].tolist() for field in ("kind", "is_bid", "oid", "height", "time")]
    rest = (_numbers(events["px"]), _numbers(events["sz"]), flags.tolist(), times.tolist())
    for kind, is_bid, oid, height, time, px, sz, flag, init in zip(*columns, *rest, strict=True):
        side = OrderSide.BUY if is_bid else OrderSide.SELL
        side = OrderSide.NO_ORDER_SIDE if kind == EventKind.CLEAR else side
        terms = (px * _RAW, DECIMALS, sz * _RAW, DECIMALS, oid)
        yield OrderBookDelta.from_raw(name, _ACTIONS[kind], side, *terms, flag, height, time, init)


def _trades(name: InstrumentId, events: EventArray) -> Iterator[object]:
    columns = [events[field].tolist() for field in ("is_bid", "tid", "time", "index")]
    rest = (_numbers(events["px"]), _numbers(events["sz"]), _rising(events["time"]).tolist())
    for is_buy, tid, time, index, px, sz, init in zip(*columns, *rest, strict=True):
        side = AggressorSide.BUYER if is_buy else AggressorSide.SELLER
        terms = (px * _RAW, DECIMALS, max(sz, 1) * _RAW, DECIMALS)
        yield TradeTick.from_raw(
            name, *terms, side, TradeId(str(tid or f"{time}-{index}")), time, init
        )


def _rising(times: NDArray[np.int64]) -> NDArray[np.int64]:
    """Returns the times, each raised just enough to be later than the one before it."""
    steps = np.arange(len(times))
    return np.asarray(np.maximum.accumulate(times - steps) + steps)


def _numbers(wide: EventArray) -> list[int]:
    """Converts 128-bit prices or sizes to Python integers, capped at NautilusTrader's maximum."""
    return [min(high << 64 | low, _LARGEST) for low, high in wide.tolist()]


def _is_cut(wide: EventArray) -> bool:
    """Returns whether any of the 128-bit prices or sizes reaches NautilusTrader's maximum."""
    return _LARGEST in _numbers(np.compress(wide["high"] > 0, wide))


# The tasks write Parquet rows, which are converted at the end.
book_sink, fill_sink, finish = ParquetBooks, ParquetFills, partial(export, write_catalog)
