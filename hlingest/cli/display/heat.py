"""Draws a terminal heat map of a book's last minutes, with a character for each price and time."""

import time
from collections import deque
from collections.abc import Sequence
from decimal import Decimal

from rich.text import Text

from hlingest.cli.display.ladder import LadderRow

_STEP_S = 5
_COLUMNS = 60
_SHADES = "·░▒▓█"
LIQUIDATION_SYMBOL = "◆"
LIQUIDATION_STYLE = "bold magenta"


class TerminalHeatMap:
    """A scrolling chart of resting sizes and trades, with a new column every few seconds."""

    def __init__(self) -> None:
        # Each column holds the resting size and the symbol of a trade, both by price.
        self._columns: deque[tuple[dict[Decimal, Decimal], dict[Decimal, Text]]] = deque(
            maxlen=_COLUMNS
        )
        self._next_at = 0.0

    @property
    def is_due(self) -> bool:
        """Returns whether it is time to add the next column."""
        return time.monotonic() >= self._next_at

    def add(self, levels: Sequence[LadderRow]) -> None:
        """Starts a new column with the sizes of these price levels."""
        self._next_at = time.monotonic() + _STEP_S
        self._columns.append(({px: sz for px, sz, _ in levels}, {}))

    def add_trade(self, px: Decimal, *, is_buy: bool, is_liquidation: bool) -> None:
        """Draws a trade in the newest column. An ordinary trade never hides a liquidation."""
        if not self._columns:
            return
        symbols = self._columns[-1][1]
        if is_liquidation:
            symbols[px] = Text(LIQUIDATION_SYMBOL, f"not dim {LIQUIDATION_STYLE}")
        elif px not in symbols or symbols[px].plain != LIQUIDATION_SYMBOL:
            symbols[px] = Text("●", "not dim green" if is_buy else "not dim red")

    def render(self, prices: Sequence[Decimal | None], width: int) -> Text:
        """Returns the chart's last `width` columns as text, with a row for each of `prices`.

        A None in `prices` gives a blank row.
        """
        columns = list(self._columns)[-width:]
        largest = max((sizes.get(px, 0) for sizes, _ in columns for px in prices if px), default=0)
        text = Text(f"a column is {_STEP_S} s"[:width], "dim", no_wrap=True)
        for px in prices:
            text.append("\n")
            for sizes, trades in columns:
                if px in trades:
                    text.append(trades[px])
                elif px in sizes and largest:
                    text.append(_SHADES[round(4 * (sizes[px] / largest).sqrt())], "not dim blue")
                else:
                    text.append(" ")
        return text
