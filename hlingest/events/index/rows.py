"""Turns blocks into the index's rows. That is done block by block, on the event loop."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import orjson

from hlingest.engine.events import EventBlock
from hlingest.engine.fills import Fills
from hlingest.engine.twaps import TwapBlock
from hlingest.events.coverage import HeldRange
from hlingest.events.index.schema import VOLUME_DECIMALS
from hlingest.node.cursor import Cursor
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream

Row = tuple[object, ...]

_RUNNING = ("activated", "waitingForTrigger")
_MAX_HEIGHT = (1 << 48) - 1


@dataclass(slots=True)
class Entry:
    """A step of a stream's log: the range that it covers, with the rows and gaps in it."""

    stream: Stream
    span: HeldRange
    gaps: list[Gap]
    # By kind, each with its event's index in the block at which the range ends.
    rows: dict[str, list[tuple[int, Row]]] = field(default_factory=dict)

    def __len__(self) -> int:
        return 1 + sum(map(len, self.rows.values()))


class TradeRow(NamedTuple):
    coin: str
    place: bytes
    time_ms: int
    json: bytes
    px: str
    sz_whole: int
    sz_fraction: int


def entry_of(
    stream: Stream,
    after: Cursor,
    block: EventBlock,
    coins: frozenset[str],
    numbered: Iterable[Cursor],
) -> Entry:
    """Makes a block's rows. One without a height goes after the older ones of `numbered`."""
    end, rows = Cursor.after(block), defaultdict[str, list[tuple[int, Row]]](list)
    if block.height:
        order = min(block.height, _MAX_HEIGHT) << 72
    else:
        height_before = max(
            (each.height for each in numbered if each.time_ns <= block.time_ns), default=0
        )
        order = min(height_before, _MAX_HEIGHT) << 72 | end.time_ms << 24
    if isinstance(block, Fills):
        _add_fills(block, order, rows)
    elif isinstance(block, TwapBlock):
        _add_twap_statuses(block, order, rows)
    return Entry(stream, HeldRange(after, end, coins), block.gaps, rows)


def _add_fills(block: Fills, order: int, rows: dict[str, list[tuple[int, Row]]]) -> None:
    for index, (user, fill) in block.fills.items():
        time_ms = fill["time"]
        row = (user.lower(), time_ms, _place(order, index), _json(fill))
        rows["fills"].append((index, row))
        if twap_id := fill.get("twapId"):
            rows["slices"].append((index, (twap_id, time_ms, fill["px"], fill["sz"])))
    for index, trade in block.trades.items():
        leg = trade.taker[1]
        whole, _, fraction = leg["sz"].partition(".")
        sz = int(whole), int(fraction[:VOLUME_DECIMALS].ljust(VOLUME_DECIMALS, "0"))
        when = (_place(order, index), leg["time"])
        rows["trades"].append(
            (index, TradeRow(leg["coin"], *when, _json(trade.public()), leg["px"], *sz))
        )


def _add_twap_statuses(
    block: TwapBlock, order: int, rows: dict[str, list[tuple[int, Row]]]
) -> None:
    for index, status in block.statuses.items():
        twap_id, state = status["twap_id"], status["state"]
        name = status["status"] if isinstance(status["status"], str) else "error"
        where = (state["user"].lower(), Cursor.after(block).time_ms, _place(order, index))
        rows["twap_statuses"].append((index, (twap_id, name, *where, _json(status))))
        rows["twaps"].append((index, (twap_id, *where, name in _RUNNING, _json(state))))


def _place(block_order: int, index: int) -> bytes:
    return (block_order | index).to_bytes(15)


def _json(value: object) -> bytes:
    return bytes(memoryview(orjson.dumps(value)))  # a copy, since orjson's keeps kilobytes spare
