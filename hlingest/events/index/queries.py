"""The queries on the history index. Each runs on the index's thread, and most return ready JSON.

SQLite joins the rows itself: for each row that it handed to Python, the thread would have to take
the interpreter's lock from the event loop.
"""

import sqlite3
from enum import Enum
from typing import NamedTuple

import orjson

from hlingest.events.errors import UncoveredError
from hlingest.events.index.schema import INTERVALS_MS, IS_SLICE, VOLUME_DECIMALS
from hlingest.node.schema import ValidFill
from hlingest.node.twaps import WAITING, TwapState, TwapStatus

_MAX_TWAP_STATUSES = 2000
_MAX_RUNNING_TWAPS = 50_000
_OVERDUE_MS = 5 * 60_000
_CANDLES = f"""
    SELECT CAST(group_concat(json, ',') AS BLOB), min(is_exact) FROM (
        SELECT typeof(volume_whole) = 'integer' AS is_exact, printf(
            '{{"t":%d,"T":%d,"s":%s,"i":"%s","o":"%s","c":"%s","h":"%s","l":"%s",'
                || '"v":"%d.%s","n":%d}}',
            start_ms, start_ms + interval_ms - 1, :quoted_coin, :interval, open, close, high, low,
            volume_whole,
            CASE volume_fraction WHEN 0 THEN '0'
                ELSE rtrim(printf('%0{VOLUME_DECIMALS}d', volume_fraction), '0') END,
            trades
        ) AS json
        FROM candles
        WHERE coin = :coin AND interval_ms = :interval_ms AND start_ms BETWEEN :first AND :last
        ORDER BY start_ms LIMIT :limit
    )
"""


class RunningTwap(NamedTuple):
    """A TWAP order that has not ended, with its latest state."""

    twap_id: int
    state: TwapState  # includes the amounts that its slices in the index have executed
    is_waiting: bool  # its trigger price has not been reached yet


class PageRequest(NamedTuple):
    """A request for up to `limit` of a user's rows in a range of time: the oldest or the newest."""

    user: str
    times_ms: range
    limit: int
    is_newest: bool


class FillKind(Enum):
    """A choice of fills: all, only TWAP slices, or all others. Each value is an SQL condition."""

    ALL = "1"
    NO_SLICES = f"NOT ({IS_SLICE})"
    SLICES = IS_SLICE

    def has(self, fill: ValidFill) -> bool:
        """Returns whether a fill is of this kind."""
        return self is FillKind.ALL or bool(fill.get("twapId")) == (self is FillKind.SLICES)


def fills(
    connection: sqlite3.Connection,
    user: str,
    times_ms: range,
    limit: int,
    kind: FillKind,
    *,
    newest: bool,
) -> list[bytes]:
    """Returns up to `limit` of a user's fills in a range of time, as JSON and oldest first.

    With `newest` they are the last fills of the range, and otherwise the first.
    """
    order = "time_ms DESC, place DESC" if newest else "time_ms, place"
    index = "slices_by_user" if kind is FillKind.SLICES else "fills_by_user"
    query = f"""
        SELECT json FROM fills INDEXED BY {index}
        WHERE user = ? AND time_ms >= ? AND time_ms < ? AND {kind.value}
        ORDER BY {order} LIMIT ?
    """
    return _page_of(connection, query, PageRequest(user, times_ms, limit, newest))


def funding(connection: sqlite3.Connection, page: PageRequest) -> list[bytes]:
    """Returns a page of a user's funding payments as JSON, oldest first."""
    direction = "DESC" if page.is_newest else "ASC"
    query = f"""
        SELECT json_object('time', times.time_ms, 'hash', hash, 'delta', json_object(
            'type', 'funding', 'coin', coin, 'usdc', amount, 'szi', szi, 'fundingRate', rate,
            'nSamples', NULL
        )) AS json
        FROM funding_times AS times CROSS JOIN funding ON funding.time_ms = times.time_ms
        WHERE user = ? AND times.time_ms >= ? AND times.time_ms < ?
        ORDER BY times.time_ms {direction}, coin {direction} LIMIT ?
    """
    return _page_of(connection, query, page)


def ledger_updates(connection: sqlite3.Connection, page: PageRequest) -> list[bytes]:
    """Returns a page of a user's ledger updates as JSON, oldest first."""
    direction = "DESC" if page.is_newest else "ASC"
    query = f"""
        SELECT json FROM ledger INDEXED BY ledger_by_user
        WHERE user = ? AND time_ms >= ? AND time_ms < ?
        ORDER BY time_ms {direction}, place {direction} LIMIT ?
    """
    return _page_of(connection, query, page)


def last_trades(connection: sqlite3.Connection, coin: str) -> list[bytes]:
    """Returns a coin's last few trades, newest first."""
    query = "SELECT json FROM last_trades WHERE coin = ? ORDER BY place DESC LIMIT 100"
    return _lines(connection, query, coin)


def candles(connection: sqlite3.Connection, coin: str, interval: str, starts_ms: range) -> bytes:
    """Returns a coin's candles that begin in a range of time, as JSON objects joined by commas.

    Raises an `UncoveredError` if a candle's volume is too large to be exact.
    """
    values = {
        "coin": coin,
        "quoted_coin": orjson.dumps(coin).decode(),
        "interval": interval,
        "interval_ms": INTERVALS_MS[interval],
        "first": starts_ms.start,
        "last": starts_ms.stop - 1,
        "limit": 1 + len(starts_ms) // INTERVALS_MS[interval],
    }
    joined, is_exact = connection.execute(_CANDLES, values).fetchone()
    if joined and not is_exact:
        raise UncoveredError(f"a candle of {coin} has a volume of more than 18 digits")
    return joined or b""


def twap_statuses(connection: sqlite3.Connection, user: str) -> list[TwapStatus]:
    """Returns the latest statuses of a user's TWAPs, oldest first."""
    query = "SELECT json FROM twap_statuses WHERE user = ? ORDER BY place DESC LIMIT ?"
    return [
        orjson.loads(each) for each in _lines(connection, query, user, _MAX_TWAP_STATUSES)[::-1]
    ]


def running_twaps(
    connection: sqlite3.Connection, user: str | None, now_ms: int
) -> list[RunningTwap]:
    """Returns the TWAPs that have not ended: those of `user`, or everybody's if `user` is None.

    A TWAP whose duration ran out over five minutes before `now_ms` counts as ended, even if no
    status that says so was seen, unless it still waits for its trigger price.
    """
    query = f"""
        SELECT printf('[%d,%s,"%s","%s",%d,%d]', twap_id, state, sz, notional, since_ms, EXISTS (
            SELECT 1 FROM twap_statuses AS last WHERE last.twap_id = twaps.twap_id
                AND last.status = '{WAITING}' AND last.place = twaps.place
        )) AS json
        FROM (SELECT *, time_ms AS since_ms FROM twaps) AS twaps
        LEFT JOIN twap_slices USING (twap_id)
        WHERE is_running AND {"user = ?" if user else "? IS NULL"} ORDER BY +twap_id LIMIT ?
    """
    running = []
    for line in _lines(connection, query, user, _MAX_RUNNING_TWAPS):
        twap_id, state, sz, notional, since_ms, is_waiting = orjson.loads(line)
        executed = {"executedSz": sz, "executedNtl": notional} if sz else {}
        if is_waiting or now_ms < since_ms + 60_000 * state["minutes"] + _OVERDUE_MS:
            running.append(RunningTwap(twap_id, state | executed, bool(is_waiting)))
    return running


def _page_of(connection: sqlite3.Connection, query: str, page: PageRequest) -> list[bytes]:
    user, times_ms, limit, is_newest = page
    found = _lines(connection, query, user, times_ms.start, times_ms.stop, limit)
    return found[::-1] if is_newest else found


def _lines(connection: sqlite3.Connection, query: str, *values: object) -> list[bytes]:
    """Runs a query and returns each row's `json` column.

    The query needs a LIMIT, which makes SQLite keep the order of its rows.
    """
    joined = f"SELECT CAST(group_concat(json, char(10)) AS BLOB) FROM ({query})"
    text: bytes | None = connection.execute(joined, values).fetchone()[0]
    return text.split(b"\n") if text else []
