"""A book as a ladder in the terminal."""

from collections.abc import Sequence
from decimal import Decimal

from rich.table import Table
from rich.text import Text

Row = tuple[Decimal, Decimal, int]  # px, sz, number of orders

_BAR_WIDTH = 12


def ladder(bids: Sequence[Row], asks: Sequence[Row]) -> Table:
    table = Table(box=None, pad_edge=False)
    for heading in ("price", "size", "orders"):
        table.add_column(heading, justify="right", min_width=9 if heading != "orders" else 6)
    table.add_column(min_width=_BAR_WIDTH)
    rows = [*bids, *asks]
    largest = max((sz for _, sz, _ in rows), default=1)
    px_places, sz_places = _places([px for px, _, _ in rows]), _places([sz for _, sz, _ in rows])

    def add(levels: Sequence[Row], colour: str) -> None:
        for px, sz, count in levels:
            bar = Text("█" * int(_BAR_WIDTH * sz / largest) or "▏", colour)
            table.add_row(
                Text(f"{px:.{px_places}f}", colour), f"{sz:.{sz_places}f}", str(count), bar
            )

    add(asks[::-1], "red")
    if bids and asks:
        spread, mid = asks[0][0] - bids[0][0], (asks[0][0] + bids[0][0]) / 2
        basis_points = f"{spread / mid * 10_000:.2f} bp"
        table.add_row(f"{spread:.{px_places}f}", basis_points, "spread", style="dim")
    add(bids, "green")
    return table


def _places(numbers: list[Decimal]) -> int:
    return max((len(f"{each:f}".partition(".")[2].rstrip("0")) for each in numbers), default=0)
