"""The last minutes of a ladder's prices in the terminal: a character for each price and moment."""

import time
from collections import deque
from collections.abc import Sequence
from decimal import Decimal

from rich.text import Text

from hlingest.cli.display.ladder import LadderRow

_STEP_S = 5
_COLUMNS = 60
_SHADES = "·░▒▓█"
LIQUIDATION_MARK = "◆"
LIQUIDATION_STYLE = "bold magenta"


class TerminalHeatMap:
    def __init__(self) -> None:
        self._columns: deque[tuple[dict[Decimal, Decimal], dict[Decimal, Text]]] = deque(
            maxlen=_COLUMNS
        )
        self._next_at = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_at

    def add(self, levels: Sequence[LadderRow]) -> None:
        self._next_at = time.monotonic() + _STEP_S
        self._columns.append(({px: sz for px, sz, _ in levels}, {}))

    def add_trade(self, px: Decimal, *, is_buy: bool, is_liquidation: bool) -> None:
        if not self._columns:
            return
        marks = self._columns[-1][1]
        if is_liquidation:
            marks[px] = Text(LIQUIDATION_MARK, f"not dim {LIQUIDATION_STYLE}")
        elif px not in marks or marks[px].plain != LIQUIDATION_MARK:
            marks[px] = Text("●", "not dim green" if is_buy else "not dim red")

    def render(self, prices: Sequence[Decimal | None], width: int) -> Text:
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
