"""Reads `node_trades`, the public archive's only record of trades before the fills began."""

from collections.abc import Iterator
from itertools import chain, groupby
from typing import Annotated, Literal, NotRequired, cast

from pydantic import StringConstraints, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from hlingest.engine.fills import Fills, Trade
from hlingest.errors import printable
from hlingest.node.paths import Break, Chunk, FilePosition
from hlingest.node.problems import Problem, describe
from hlingest.node.schema import Amount, Fill, FillNumber, Limits, Text, Time, Whole
from hlingest.node.times import NS_PER_MS, parse_time
from hlingest.read.lines import LineBuffer
from hlingest.read.tally import Tally


class _Side(TypedDict):
    user: Text
    start_pos: NotRequired[Amount | None]
    oid: Whole
    twap_id: NotRequired[Whole | None]
    cloid: NotRequired[Text | None]


class _Trade(TypedDict):
    coin: Annotated[Text, StringConstraints(min_length=1, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
    side: Literal["B", "A"]
    time: Time
    px: FillNumber
    sz: FillNumber
    hash: NotRequired[Text | None]
    side_info: tuple[_Side, _Side]  # the buyer and the seller


_TRADE = TypeAdapter(_Trade)


def read_old_trades(
    chunks: Iterator[Chunk | Break], limits: Limits, tally: Tally, *, more_follows: bool
) -> Iterator[Fills]:
    """Yields the trades in `node_trades` files as blocks of fills, two fills for each trade.

    These fills have no `tid`, fees or direction, since the files lack them.
    """
    newest_ns, taken = 0, 0
    trades = _trades(_lines(chunks, limits, tally, more_follows), tally)
    for time_ns, group in groupby(trades, lambda trade: parse_time(trade["time"])):
        if time_ns < newest_ns:  # a restarted node writes its last blocks again
            continue
        allowed = [trade for trade in group if limits.allows(trade["coin"])]
        first = taken if time_ns == newest_ns else 0
        newest_ns, taken = time_ns, max(first, len(allowed))
        block = Fills(0, time_ns, 2 * taken - 1, [], FilePosition(0, 0), 0, {}, {})
        for index, trade in enumerate(allowed[first:], first):
            buy, sell = (_fill(trade, side, time_ns) for side in "BA")
            block.fills |= {2 * index: buy, 2 * index + 1: sell}
            is_buy = trade["side"] == "B"
            block.trades[2 * index + 1] = Trade(buy, sell) if is_buy else Trade(sell, buy)
        yield block


def _lines(
    chunks: Iterator[Chunk | Break], limits: Limits, tally: Tally, more_follows: bool
) -> Iterator[tuple[str, int, bytes]]:
    """Yields each line that is not blank, with its file's path and its offset."""
    lines = LineBuffer(limits.max_line_bytes)
    for chunk in chain(chunks, [None]):
        if chunk:
            lines.feed(chunk)
        elif not more_follows:
            lines.end_file()
        while lines.spans:
            span = lines.spans.popleft()
            if isinstance(span, Break):
                tally.report(Problem("bad_file", span.file.path, span.offset, span.cause))
                continue
            offset = span.offset(span.start)
            for line in span.data[span.start : span.end].split(b"\n"):
                if line.strip():
                    yield span.file.path, offset, line
                offset += len(line) + 1


def _trades(lines: Iterator[tuple[str, int, bytes]], tally: Tally) -> Iterator[_Trade]:
    for path, offset, line in lines:
        try:
            yield _TRADE.validate_json(line)
        except ValidationError as error:
            tally.report(Problem("bad_line", path, offset, describe(error), printable(line)))


def _fill(trade: _Trade, side: str, time_ns: int) -> Fill:
    """Returns the buyer's ("B") or the seller's ("A") side of a trade as a fill."""
    party = trade["side_info"][side == "A"]
    leg = {
        **{name: trade.get(name) for name in ("coin", "px", "sz", "hash")},
        "side": side,
        "time": time_ns // NS_PER_MS,
        "oid": party["oid"],
        "crossed": side == trade["side"],
        "startPosition": party.get("start_pos"),
        "cloid": party.get("cloid"),
        "twapId": party.get("twap_id"),
    }
    return cast(Fill, (party["user"], leg))
