"""Keeps the index within `index_bytes`: the oldest fills go first, and candles last."""

import sqlite3

from hlingest.events.index.schema import INTERVALS_MS, MAX_CANDLES, Progress

_FILLS_AT_ONCE = 5000
_MAX_FILLS = 200_000  # a commit, so that questions get their turn while a lowered bound is reached
_PAGES_AT_ONCE = 25_000
_CANDLE_SHARE = 10  # one step deletes a tenth of the time that is left
_DELETE_CANDLES = """
    DELETE FROM candles
    WHERE coin IN (SELECT coin FROM last_trades) AND interval_ms = ? AND start_ms <= ?
"""


def make_room(connection: sqlite3.Connection, progress: Progress, max_bytes: int) -> None:
    """Deletes a bounded amount if the tables are too large, and notes it in the progress."""
    if _used_bytes(connection) > max_bytes:
        ranges = [held for each in progress.streams.values() for held in each.ranges]
        oldest_ms = min((held.after.time_ms for held in ranges), default=0)
        newest_ms = max((held.until.time_ms for held in ranges), default=0)
        fills_left = _MAX_FILLS
        while fills_left > 0 and _used_bytes(connection) > max_bytes:
            if not (deleted := _delete_oldest_fills(connection, progress, max_bytes)):
                _delete_oldest_candles(connection, progress, oldest_ms, newest_ms)
            fills_left -= deleted or _MAX_FILLS // _CANDLE_SHARE


def shrink(connection: sqlite3.Connection, max_bytes: int) -> None:
    """Gives free pages back, if the file is over the bound. Below it, they are used again."""
    excess = _pragma(connection, "page_count") - max_bytes // _pragma(connection, "page_size")
    if excess > 0:
        connection.executescript(f"PRAGMA incremental_vacuum({min(excess, _PAGES_AT_ONCE)})")


def delete_unreachable_candles(connection: sqlite3.Connection, newest_ms: int) -> None:
    """Deletes the candles that are too many intervals back for any request to reach."""
    for interval_ms in INTERVALS_MS.values():
        connection.execute(
            _DELETE_CANDLES, (interval_ms, newest_ms - 2 * MAX_CANDLES * interval_ms)
        )


def _delete_oldest_fills(connection: sqlite3.Connection, progress: Progress, max_bytes: int) -> int:
    """Returns how many have gone."""
    count = min(_FILLS_AT_ONCE, 1 + max_bytes // 20_000)  # some 3% of a small index
    query = "SELECT max(time_ms) FROM (SELECT time_ms FROM fills ORDER BY time_ms LIMIT ?)"
    if (last_ms := connection.execute(query, (count,)).fetchone()[0]) is None:
        return 0
    progress.fills_since_ms = max(progress.fills_since_ms, last_ms + 1)
    return connection.execute("DELETE FROM fills WHERE time_ms <= ?", (last_ms,)).rowcount


def _delete_oldest_candles(
    connection: sqlite3.Connection, progress: Progress, oldest_ms: int, newest_ms: int
) -> None:
    since_ms = max(progress.candles_since_ms, oldest_ms)
    since_ms += (newest_ms - since_ms) // _CANDLE_SHARE
    for interval_ms in INTERVALS_MS.values():
        connection.execute(_DELETE_CANDLES, (interval_ms, since_ms - interval_ms))
    for table in ("twap_statuses", "twaps", "twap_slices"):
        connection.execute(f"DELETE FROM {table} WHERE time_ms < ?", (since_ms,))
    progress.candles_since_ms = since_ms


def _used_bytes(connection: sqlite3.Connection) -> int:
    pages = _pragma(connection, "page_count") - _pragma(connection, "freelist_count")
    return pages * _pragma(connection, "page_size")


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchone()[0])
