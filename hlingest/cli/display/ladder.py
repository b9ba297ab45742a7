"""Draws an order book in the terminal as a price ladder, with the asks above the bids."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from itertools import groupby

from rich.table import Table
from rich.text import Text

LadderRow = tuple[Decimal, Decimal, int]  # px, sz, number of orders

_BAR_WIDTH = 12


def merged(levels: Iterable[LadderRow], step: Decimal, *, is_bid: bool) -> Iterator[LadderRow]:
    """Merges price levels into multiples of `step`, rounding bids down and asks up."""

    def bucket(level: LadderRow) -> Decimal:
        return (level[0] / step).to_integral_value(ROUND_FLOOR if is_bid else ROUND_CEILING) * step

    for px, group in groupby(levels, bucket):
        _, sizes, counts = zip(*group, strict=True)
        yield px, Decimal(sum(sizes)), int(sum(counts))


def ladder(
    bids: Sequence[LadderRow],
    asks: Sequence[LadderRow],
    best: Sequence[Decimal] = (),
    *,
    in_dollars: bool = False,
) -> Table:
    """Returns a table of the asks, the spread and the bids, with a bar for each level's size.

    `best` is the true best bid and ask, for the spread, since merged levels have rounded prices.
    """
    table = Table(box=None, pad_edge=False)
    for heading in ("price", "size", "orders"):
        table.add_column(heading, justify="right", min_width=9 if heading != "orders" else 6)
    table.add_column(min_width=_BAR_WIDTH)
    rows = [*bids, *asks]
    largest = max((sz for _, sz, _ in rows), default=1)
    px_places, sz_places = _places([px for px, _, _ in rows]), _places([sz for _, sz, _ in rows])

    def add(levels: Sequence[LadderRow], colour: str) -> None:
        for px, sz, count in levels:
            bar = Text("█" * int(_BAR_WIDTH * sz / largest) or "▏", colour)
            size = f"${px * sz:,.0f}" if in_dollars else f"{sz:.{sz_places}f}"
            table.add_row(Text(f"{px:.{px_places}f}", colour), size, str(count), bar)

    add(asks[::-1], "red")
    if bids and asks:
        bid, ask = best or (bids[0][0], asks[0][0])
        spread, mid = ask - bid, (ask + bid) / 2
        basis_points = f"{spread / mid * 10_000:.2f} bp"
        table.add_row(
            f"{spread:.{max(px_places, _places([spread]))}f}", basis_points, "spread", style="dim"
        )
    add(bids, "green")
    return table


def _places(numbers: list[Decimal]) -> int:
    """Returns how many decimal places are needed to show all these numbers exactly."""
    return max((len(f"{each:f}".partition(".")[2].rstrip("0")) for each in numbers), default=0)
