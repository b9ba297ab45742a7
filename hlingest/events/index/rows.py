"""Turns blocks into the index's rows. That is done block by block, on the event loop."""

import contextlib
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import orjson

from hlingest.engine.events import EventBlock
from hlingest.engine.fills import Fills
from hlingest.engine.misc_events import MiscBlock
from hlingest.engine.twaps import TwapBlock
from hlingest.events.coverage import HeldRange
from hlingest.events.index.schema import VOLUME_DECIMALS
from hlingest.node.cursor import Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS, parse_time
from hlingest.node.twaps import RUNNING

IndexRow = tuple[object, ...]

_MAX_HEIGHT = (1 << 48) - 1
_ROWS_A_FUNDING_BATCH = 25


@dataclass(slots=True)
class IndexEntry:
    """A unit of writing to the index: a range of a stream's events, with its rows and gaps."""

    stream: Stream
    span: HeldRange
    gaps: list[Gap]
    # The rows by kind. Each comes with its event's index in the block at which the range ends.
    rows: dict[str, list[tuple[int, IndexRow]]] = field(default_factory=dict)

    def __len__(self) -> int:
        """Returns the entry's approximate cost in memory and work, counted in rows."""
        funding_rows = _ROWS_A_FUNDING_BATCH * len(self.rows.get("funding", ()))
        return 1 + sum(map(len, self.rows.values())) + funding_rows


class TradeRow(NamedTuple):
    """A trade as the index needs it for the candles and for a coin's last trades."""

    coin: str
    place: bytes
    time_ms: int
    json: bytes
    px: str
    sz_whole: int
    sz_fraction: int


def entry_of(stream: Stream, after: Cursor, block: EventBlock, coins: frozenset[str]) -> IndexEntry:
    """Makes a block's index entry: its rows, its gaps, and the range from `after` to its end.

    `coins` is the `allowed_coins` setting under which the block was read.
    """
    rows = defaultdict[str, list[tuple[int, IndexRow]]](list)
    if isinstance(block, Fills):
        _add_fills(block, rows)
    elif isinstance(block, TwapBlock):
        _add_twap_statuses(block, rows)
    elif isinstance(block, MiscBlock):
        _add_misc_events(block, rows)
    return IndexEntry(stream, HeldRange(after, Cursor.after(block), coins), block.gaps, rows)


def _add_fills(block: Fills, rows: dict[str, list[tuple[int, IndexRow]]]) -> None:
    for index, (user, fill) in block.fills.items():
        time_ms = fill["time"]
        row = (user.lower(), time_ms, _place(block, index, time_ms), _json(fill))
        rows["fills"].append((index, row))
        if twap_id := fill.get("twapId"):
            rows["slices"].append((index, (twap_id, time_ms, fill["px"], fill["sz"])))
    for index, trade in block.trades.items():
        leg = trade.taker[1]
        whole, _, fraction = leg["sz"].partition(".")
        sz = int(whole), int(fraction[:VOLUME_DECIMALS].ljust(VOLUME_DECIMALS, "0"))
        when = (_place(block, index, leg["time"]), leg["time"])
        rows["trades"].append(
            (index, TradeRow(leg["coin"], *when, _json(trade.public()), leg["px"], *sz))
        )


def _add_twap_statuses(block: TwapBlock, rows: dict[str, list[tuple[int, IndexRow]]]) -> None:
    for index, status in block.statuses.items():
        twap_id, state = status["twap_id"], status["state"]
        name = status["status"] if isinstance(status["status"], str) else "error"
        time_ms = block.time_ns // NS_PER_MS
        with contextlib.suppress(KeyError, ValueError):
            time_ms = min(time_ms, max(parse_time(status["time"]), 0) // NS_PER_MS)
        where = (state["user"].lower(), time_ms, _place(block, index, time_ms))
        rows["twap_statuses"].append((index, (twap_id, name, *where, _json(status))))
        rows["twaps"].append((index, (twap_id, *where, name in RUNNING, _json(state))))


def _add_misc_events(block: MiscBlock, rows: dict[str, list[tuple[int, IndexRow]]]) -> None:
    for index, update in block.ledger.items():
        place, json = _place(block, index, update.time_ms), _json(update.public())
        rows["ledger"] += [(index, (user, update.time_ms, place, json)) for user in update.users]
    for first_index, batch in block.funding.items():
        # A batch stays packed, and SQLite makes its rows. No range ever ends inside a batch.
        rows["funding"].append((first_index, (batch.hash, batch.time_ms, batch.payments.json)))


def _place(block: EventBlock, index: int, event_ms: int) -> bytes:
    """Returns the bytes that sort an event by its time, then its height, then its index."""
    # The earlier time counts, or one wrong time would make an event the newest for ever.
    time_ms = min(event_ms, block.time_ns // NS_PER_MS)
    return (time_ms << 72 | min(block.height, _MAX_HEIGHT) << 24 | index).to_bytes(15)


def _json(value: object) -> bytes:
    return bytes(memoryview(orjson.dumps(value)))  # a copy, since orjson's keeps kilobytes spare
