"""The statements that put rows into the index, in any order of time.

Each takes hundreds of rows and does its work inside SQLite. Python would hold the interpreter's
lock meanwhile, and live blocks would wait for it.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal
from itertools import chain
from typing import cast

from hlingest.events.index.rows import IndexRow, TradeRow
from hlingest.events.index.schema import INTERVALS_MS, TRADES_A_COIN, VOLUME_DECIMALS
from hlingest.node.funding import Payment
from hlingest.node.numbers import format_decimal

_ROWS_AT_ONCE = 500
_EXACT = Context(prec=200)
_ONE = 10**VOLUME_DECIMALS
_MAX_INTEGER = (1 << 63) - 1


def _by_value(price: str) -> str:
    """Returns an SQL expression that orders a column of decimal text by its numeric value."""
    # Exact without floats: as the node writes numbers, the longer whole part is the greater.
    return f"(instr({price}, '.'), {price})"


_MERGE_CANDLE = f"""
    ON CONFLICT (coin, interval_ms, start_ms) DO UPDATE SET
    open = CASE WHEN excluded.first_place < first_place THEN excluded.open ELSE open END,
    first_place = min(first_place, excluded.first_place),
    close = CASE WHEN excluded.last_place > last_place THEN excluded.close ELSE close END,
    last_place = max(last_place, excluded.last_place),
    high = CASE WHEN {_by_value("excluded.high")} > {_by_value("high")}
        THEN excluded.high ELSE high END,
    low = CASE WHEN {_by_value("excluded.low")} < {_by_value("low")}
        THEN excluded.low ELSE low END,
    volume_whole = volume_whole + excluded.volume_whole
        + (volume_fraction + excluded.volume_fraction) / {_ONE},
    volume_fraction = (volume_fraction + excluded.volume_fraction) % {_ONE},
    trades = trades + excluded.trades
"""
# A batch's trades become candles of a minute, and only those are added to every interval.
SCRATCH_TABLES = f"""
CREATE TEMP TABLE new_minutes AS SELECT * FROM candles WHERE 0;
CREATE UNIQUE INDEX temp.new_minutes_key ON new_minutes (coin, interval_ms, start_ms);
CREATE TEMP TABLE intervals (ms INTEGER);
INSERT INTO intervals VALUES {", ".join(f"({ms})" for ms in INTERVALS_MS.values())};
"""
_ADD_TO_MINUTES = f"""
    WITH new (coin, place, time_ms, px, whole, fraction) AS (VALUES {{rows}})
    INSERT INTO new_minutes
    SELECT coin, 60000, time_ms - time_ms % 60000, place, px, place, px, px, px, whole, fraction, 1
    FROM new WHERE 1 {_MERGE_CANDLE}
"""
_ADD_MINUTES_TO_CANDLES = f"""
    INSERT INTO candles
    SELECT coin, ms, start_ms - start_ms % ms, first_place, open, last_place, close, high, low,
        volume_whole, volume_fraction, trades
    FROM new_minutes, intervals WHERE 1 {_MERGE_CANDLE}
"""
_DROP_OLDER_TRADES = f"""
    DELETE FROM last_trades WHERE coin IN (SELECT coin FROM new_minutes) AND place < (
        SELECT place FROM last_trades AS newer WHERE newer.coin = last_trades.coin
        ORDER BY place DESC LIMIT 1 OFFSET {TRADES_A_COIN - 1}
    )
"""
_SET_TWAPS = """
    INSERT INTO twaps VALUES {rows} ON CONFLICT (twap_id) DO UPDATE
    SET time_ms = excluded.time_ms, place = excluded.place, is_running = excluded.is_running,
        state = excluded.state
    WHERE excluded.place > place
"""
_ADD_PAYMENTS = f"""
    INSERT OR IGNORE INTO funding
    SELECT ?, {", ".join(f"json_extract(value, '$[{at}]')" for at in range(len(Payment._fields)))}
    FROM json_each(CAST(? AS TEXT)) WHERE type = 'array'
"""


def write_rows(connection: sqlite3.Connection, rows: Mapping[str, list[IndexRow]]) -> None:
    """Inserts the rows of events that are new to the index. `rows` maps each kind to its rows."""
    _insert(connection, "INSERT INTO fills VALUES {rows}", rows["fills"])
    _insert(connection, "INSERT OR IGNORE INTO twap_statuses VALUES {rows}", rows["twap_statuses"])
    _insert(connection, "INSERT INTO ledger VALUES {rows}", rows["ledger"])
    for tx_hash, time_ms, payments in rows["funding"]:
        connection.execute("INSERT OR IGNORE INTO funding_times VALUES (?, ?)", (time_ms, tx_hash))
        connection.execute(_ADD_PAYMENTS, (time_ms, payments))
    _insert(connection, _SET_TWAPS, rows["twaps"])
    if rows["trades"]:
        _write_trades(connection, cast(list[TradeRow], rows["trades"]))
    _add_slices(connection, cast(list[tuple[int, int, str, str]], rows["slices"]))


def _write_trades(connection: sqlite3.Connection, trades: list[TradeRow]) -> None:
    """Adds trades to the candles of every interval, and to each coin's last trades."""
    # A volume beyond 64 bits turns into a float in SQLite, by which its readers know it.
    sizes = [
        (coin, place, time_ms, px, whole if whole <= _MAX_INTEGER else float(whole), fraction)
        for coin, place, time_ms, _, px, whole, fraction in trades
    ]
    _insert(connection, _ADD_TO_MINUTES, sizes)
    connection.execute(_ADD_MINUTES_TO_CANDLES)
    by_coin = defaultdict(list)
    for trade in trades:
        by_coin[trade.coin].append(trade[:4])
    last = [row for of_coin in by_coin.values() for row in sorted(of_coin)[-TRADES_A_COIN:]]
    _insert(connection, "INSERT OR IGNORE INTO last_trades VALUES {rows}", last)
    connection.execute(_DROP_OLDER_TRADES)
    connection.execute("DELETE FROM new_minutes")


def _add_slices(connection: sqlite3.Connection, slices: list[tuple[int, int, str, str]]) -> None:
    """Adds the fills of TWAP slices to each TWAP's executed size and notional."""
    sums: dict[int, tuple[int, Decimal, Decimal]] = {}
    for twap_id, time_ms, px, sz in slices:
        if twap_id not in sums:
            query = "SELECT time_ms, sz, notional FROM twap_slices WHERE twap_id = ?"
            stored = connection.execute(query, (twap_id,)).fetchone() or (0, 0, 0)
            sums[twap_id] = (stored[0], Decimal(stored[1]), Decimal(stored[2]))
        last_ms, done, notional = sums[twap_id]
        notional = _EXACT.fma(Decimal(px), Decimal(sz), notional)
        sums[twap_id] = (max(last_ms, time_ms), _EXACT.add(done, Decimal(sz)), notional)
    rows = [
        (twap_id, time_ms, format_decimal(sz), format_decimal(notional))
        for twap_id, (time_ms, sz, notional) in sums.items()
    ]
    _insert(connection, "INSERT OR REPLACE INTO twap_slices VALUES {rows}", rows)


def _insert(connection: sqlite3.Connection, statement: str, rows: Sequence[IndexRow]) -> None:
    """Runs an INSERT for many rows in batches, with their placeholders in place of `{rows}`."""
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        chunk = rows[start : start + _ROWS_AT_ONCE]
        placeholders = f"({','.join('?' * len(chunk[0]))})"
        text = statement.replace("{rows}", ",".join([placeholders] * len(chunk)))
        connection.execute(text, list(chain.from_iterable(chunk)))
