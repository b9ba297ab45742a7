"""The last minutes of a ladder's prices in the terminal: a character for each price and moment."""

import time
from collections import deque
from collections.abc import Sequence
from decimal import Decimal

from rich.text import Text

from hlingest.cli.display.ladder import Row

_STEP_S = 5
_COLUMNS = 60
_SHADES = "·░▒▓█"


class Heat:
    def __init__(self) -> None:
        self._columns: deque[tuple[dict[Decimal, Decimal], dict[Decimal, bool]]] = deque(
            maxlen=_COLUMNS
        )
        self._next_at = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_at

    def add(self, levels: Sequence[Row]) -> None:
        self._next_at = time.monotonic() + _STEP_S
        self._columns.append(({px: sz for px, sz, _ in levels}, {}))

    def add_trade(self, px: Decimal, *, is_buy: bool) -> None:
        if self._columns:
            self._columns[-1][1][px] = is_buy

    def render(self, prices: Sequence[Decimal | None], width: int) -> Text:
        columns = list(self._columns)[-width:]
        largest = max((sizes.get(px, 0) for sizes, _ in columns for px in prices if px), default=0)
        text = Text(f"a column is {_STEP_S} s"[:width], "dim", no_wrap=True)
        for px in prices:
            text.append("\n")
            for sizes, trades in columns:
                if px in trades:
                    text.append("●", "not dim green" if trades[px] else "not dim red")
                elif px in sizes and largest:
                    text.append(_SHADES[round(4 * (sizes[px] / largest).sqrt())], "not dim blue")
                else:
                    text.append(" ")
        return text
