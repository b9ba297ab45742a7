"""Deletes old history to keep the index within the `index_bytes` setting.

The oldest fills go first, with the funding and ledger updates of their time, and candles last.
"""

import sqlite3

from hlingest.events.index.schema import INTERVALS_MS, MAX_CANDLES, IndexProgress

_KEPT_WITH_FILLS = ("fills", "funding", "ledger")
_FILLS_AT_ONCE = 5000
# The most that one commit deletes, so that queries get their turn while a lowered bound is reached.
_MAX_FILLS = 200_000
_PAGES_AT_ONCE = 25_000
_RESERVE_BYTES_A_FILL = 4000  # so the reserve is about an eighth of a small index
_MAX_RESERVED_FILLS = 200_000
_CANDLE_SHARE = 10  # one step deletes a tenth of the time that is left
_DELETE_CANDLES = """
    DELETE FROM candles
    WHERE coin IN (SELECT coin FROM last_trades) AND interval_ms = ? AND start_ms <= ?
"""


def make_room(
    connection: sqlite3.Connection, progress: IndexProgress, max_bytes: int, held_ms: range
) -> None:
    """Deletes a bounded number of old rows if the tables take more than `max_bytes`.

    It records in `progress` up to when rows were deleted. `held_ms` is the range of block times
    that the index holds.
    """
    fills_left = _MAX_FILLS
    reserve = min(max_bytes // _RESERVE_BYTES_A_FILL, _MAX_RESERVED_FILLS)
    while fills_left > 0 and _used_bytes(connection) > max_bytes:
        # Without a reserve, candles would in time crowd out even the last few minutes' fills.
        is_down_to_reserve = _has_fewer_rows(connection, reserve)
        if is_down_to_reserve and _delete_oldest_candles(connection, progress, held_ms):
            fills_left -= _MAX_FILLS // _CANDLE_SHARE
        else:
            count = min(_FILLS_AT_ONCE, 1 + max_bytes // 20_000)  # some 3% of a small index
            fills_left -= _delete_oldest_fills(connection, progress, count, held_ms) or _MAX_FILLS


def shrink(connection: sqlite3.Connection, max_bytes: int) -> None:
    """Gives SQLite's free pages back to the file system if the file exceeds `max_bytes`.

    In a smaller file they stay, and are reused.
    """
    excess = _pragma(connection, "page_count") - max_bytes // _pragma(connection, "page_size")
    if excess > 0:
        connection.executescript(f"PRAGMA incremental_vacuum({min(excess, _PAGES_AT_ONCE)})")


def delete_unreachable_candles(connection: sqlite3.Connection, newest_ms: int) -> None:
    """Deletes the candles that are too old to be requested.

    A request can go back `MAX_CANDLES` intervals. Twice as many are kept, counted back from the
    block time `newest_ms`.
    """
    for interval_ms in INTERVALS_MS.values():
        connection.execute(
            _DELETE_CANDLES, (interval_ms, newest_ms - 2 * MAX_CANDLES * interval_ms)
        )


def _has_fewer_rows(connection: sqlite3.Connection, count: int) -> bool:
    """Returns whether the fills, ledger updates and funding payments are fewer than `count`.

    The three are added up. The newest hour's payments do not count, since they alone can outnumber
    the rows that `make_room` tries to keep.
    """
    for table in ("fills", "ledger"):
        query = f"SELECT (SELECT max(rowid) FROM {table}) - (SELECT min(rowid) FROM {table})"
        count -= connection.execute(query).fetchone()[0] or 0
    query = """
        SELECT count(*) FROM (
            SELECT 1 FROM funding WHERE time_ms < (SELECT max(time_ms) FROM funding_times) LIMIT ?
        )
    """
    return count > 0 and connection.execute(query, (count,)).fetchone()[0] < count


def _delete_oldest_fills(
    connection: sqlite3.Connection, progress: IndexProgress, count: int, held_ms: range
) -> int:
    """Deletes about `count` of the oldest fills, with the funding and ledger updates of their time.

    Returns how many rows were deleted.
    """
    ends_ms = [_end_of_oldest(connection, table, count, held_ms) for table in _KEPT_WITH_FILLS]
    if (last_ms := min((each for each in ends_ms if each is not None), default=None)) is None:
        return 0
    progress.fills_since_ms = max(progress.fills_since_ms, last_ms + 1)
    return sum(
        connection.execute(f"DELETE FROM {table} WHERE time_ms <= ?", (last_ms,)).rowcount
        for table in (*_KEPT_WITH_FILLS, "funding_times")
    )


def _end_of_oldest(
    connection: sqlite3.Connection, table: str, count: int, held_ms: range
) -> int | None:
    """Returns the latest time among a table's `count` oldest rows, or None if it has no rows.

    Rows later than `held_ms`, the block times that the index holds, are ignored.
    """
    query = f"""
        SELECT max(time_ms) FROM (
            SELECT time_ms FROM {table} WHERE time_ms < ? ORDER BY time_ms LIMIT ?
        )
    """
    last_ms: int | None = connection.execute(query, (held_ms.stop, count)).fetchone()[0]
    return last_ms


def _delete_oldest_candles(
    connection: sqlite3.Connection, progress: IndexProgress, held_ms: range
) -> bool:
    """Deletes the oldest candles and TWAPs: a tenth of the span of time for which they are kept.

    Returns False, and deletes nothing, if that tenth is less than a minute.
    """
    since_ms = max(progress.candles_since_ms, held_ms.start)
    if (step_ms := (held_ms.stop - since_ms) // _CANDLE_SHARE) < INTERVALS_MS["1m"]:
        return False
    progress.candles_since_ms = since_ms = since_ms + step_ms
    for interval_ms in INTERVALS_MS.values():
        connection.execute(_DELETE_CANDLES, (interval_ms, since_ms - interval_ms))
    for table in ("twap_statuses", "twaps", "twap_slices"):
        connection.execute(f"DELETE FROM {table} WHERE time_ms < ?", (since_ms,))
    return True


def _used_bytes(connection: sqlite3.Connection) -> int:
    pages = _pragma(connection, "page_count") - _pragma(connection, "freelist_count")
    return pages * _pragma(connection, "page_size")


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchone()[0])
