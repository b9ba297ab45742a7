"""Shows one market live: drawn in a terminal, or printed as JSON lines to a pipe."""

import asyncio
import sys
import time
from collections import deque
from contextlib import aclosing
from dataclasses import asdict
from decimal import Decimal
from itertools import chain, islice
from typing import Any, NamedTuple

import orjson
from rich.console import Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from hlingest.cli.display.heat import LIQUIDATION_STYLE, LIQUIDATION_SYMBOL, TerminalHeatMap
from hlingest.cli.display.ladder import LadderRow, ladder, merged
from hlingest.cli.display.terminal import err, out
from hlingest.client import AsyncClient, Book, ClientError, GapError, Level, Trade
from hlingest.errors import printable
from hlingest.signals import until_signalled

_FRAME_S = 0.1
_KEPT_TRADES = 100
_LADDER_AND_TAPE_WIDTH = 82
_HEAT_LEVELS = 100
_STYLES = {
    "exact": "green",
    "approximate": "yellow",
    "partial": "yellow",
    "damaged": "bold white on red",
}


class DisplayOptions(NamedTuple):
    """The options for showing a market: its depth, price grouping, size unit and name."""

    depth: int
    step: Decimal | None = None
    in_dollars: bool = False
    name: str = ""
    is_listed: bool = True  # when the command began

    def is_unlisted(self, book: Book) -> bool:
        """Returns whether the book is empty and its coin was not among the daemon's markets.

        The daemon's markets are checked only when the command starts, so the coin may appear later.
        """
        return not (self.is_listed or book.bids(1) or book.asks(1))

    def sides(self, book: Book, depth: int) -> tuple[list[LadderRow], list[LadderRow]]:
        """Returns the book's best `depth` bids and asks, merged by the price step if one is set."""
        if (step := self.step) is None:
            return list(book.bids(depth)), list(book.asks(depth))
        bids, asks = merged(book.bids(), step, is_bid=True), merged(book.asks(), step, is_bid=False)
        return list(islice(bids, depth)), list(islice(asks, depth))


class _JsonLinesView:
    """A printer of a market's book updates and trades as JSON lines, for output to a pipe."""

    def __init__(self, display: DisplayOptions) -> None:
        self._display = display
        self._has_warned = False

    def on_book(self, book: Book) -> None:
        sides = zip(("bids", "asks"), self._display.sides(book, self._display.depth), strict=True)
        levels = {name: [Level(*each)._asdict() for each in side] for name, side in sides}
        facts = {name: getattr(book, name) for name in ("coin", "height", "quality", "stale")}
        flags = {"provisional": True} if book.provisional else {}
        if self._display.is_unlisted(book):
            flags["unlisted"], facts["quality"] = True, "partial"
            if not self._has_warned:
                err.print(f"warning: no market {printable(book.coin)} yet; a coin's case matters")
            self._has_warned = True
        self._print({"type": "book", **facts, **flags, **levels})

    def on_trade(self, trade: Trade) -> None:
        self._print({"type": "trade", **asdict(trade)})

    def on_no_trades(self, cause: str) -> None:
        err.print(f"warning: no trades: {cause}")

    def _print(self, fields: dict[str, Any]) -> None:
        print(orjson.dumps(fields, default=lambda decimal: f"{decimal:f}").decode(), flush=True)


class _TerminalView:
    """A live terminal view of a market: a heat map, a price ladder and the latest trades."""

    def __init__(self, coin: str, display: DisplayOptions, spare_lines: int) -> None:
        self._coin = printable(coin if display.name in ("", coin) else f"{display.name} ({coin})")
        self._display = display
        self._heat = TerminalHeatMap()
        self._spare_lines = spare_lines
        self._book: Book | None = None
        self._trades: deque[Trade] = deque(maxlen=_KEPT_TRADES)
        self._note = ""

    def on_book(self, book: Book) -> None:
        self._book = book

    def on_trade(self, trade: Trade) -> None:
        self._trades.appendleft(trade)
        level = (trade.px, trade.sz, 1)
        if self._display.step:
            [level] = merged([level], self._display.step, is_bid=not trade.is_buy)
        self._heat.add_trade(level[0], is_buy=trade.is_buy, is_liquidation=bool(trade.liquidation))

    def on_no_trades(self, cause: str) -> None:
        self._note = f"No trades: {cause}"

    async def draw(self) -> None:
        """Redraws the screen ten times a second, until cancelled."""
        with Live(console=out, auto_refresh=False) as live:
            while True:
                live.update(self._render(), refresh=True)
                await asyncio.sleep(_FRAME_S)

    def _render(self) -> RenderableType:
        if (book := self._book) is None:
            return Text(f"{self._coin}: waiting for the book")
        depth = max(1, min(self._display.depth, (out.height - self._spare_lines - 5) // 2))
        bids, asks = self._display.sides(book, depth)
        if self._heat.is_due:
            is_sound = not (book.stale or book.quality == "damaged")
            self._heat.add([*chain(*self._display.sides(book, _HEAT_LEVELS))] if is_sound else [])
        is_unlisted = self._display.is_unlisted(book)
        label = ("not listed", "yellow") if is_unlisted else (book.quality, _STYLES[book.quality])
        title = Text.assemble((self._coin, "bold"), f"  height {book.height}  ", label)
        if book.stale:
            title.append("  ").append(" STALE ", "bold black on yellow")
        sides = Table.grid(padding=(0, 2))
        best = [level.px for level in (*book.bids(1), *book.asks(1))]
        panes = [
            ladder(bids, asks, best, in_dollars=self._display.in_dollars),
            self._tape(2 * depth + 1),
        ]
        # The heat map has a row for each row of the ladder.
        prices: list[Decimal | None] = [px for px, _, _ in asks[::-1]]
        if len(best) == 2:
            prices.append(None)  # the spread's row
        prices += [px for px, _, _ in bids]
        width = out.width - _LADDER_AND_TAPE_WIDTH
        heat_map = [self._heat.render(prices, width)] if width >= 10 else []
        sides.add_row(*heat_map, *panes)
        has_liquidation = any(trade.liquidation for trade in self._trades)
        legend = f"{LIQUIDATION_SYMBOL} liquidation" if has_liquidation else ""
        note = (self._note or legend) if bids or asks else "No orders. A coin's case matters."
        return Group(title, sides, Text(note, "dim"))

    def _tape(self, count: int) -> Table:
        """Returns a table of the latest `count` trades, newest first."""
        table = Table(box=None, pad_edge=False)
        for heading in ("trade, UTC", "price", "size"):
            table.add_column(heading, justify="right", no_wrap=True)
        for trade in list(self._trades)[:count]:
            when = time.strftime("%H:%M:%S", time.gmtime(trade.time_ms // 1000))
            style = "green" if trade.is_buy else "red"
            if trade.liquidation:
                when, style = f"{LIQUIDATION_SYMBOL} {when}", LIQUIDATION_STYLE
            table.add_row(when, f"{trade.px:f}", f"{trade.sz:f}", style=style)
        return table


async def show_market(
    client: AsyncClient,
    coin: str,
    display: DisplayOptions,
    seconds: float | None,
    spare_lines: int = 0,
    *,
    early: bool = False,
) -> None:
    """Shows a coin's live book and trades until a signal comes or `seconds` have passed.

    `spare_lines` is how many lines of the terminal to leave for the caller's own output.
    """
    view = (
        _TerminalView(coin, display, spare_lines)
        if sys.stdout.isatty()
        else _JsonLinesView(display)
    )
    has_book = asyncio.Event()

    async def follow_book() -> None:
        async with aclosing(client.books(coin, early=early)) as books:
            async for book in books:
                has_book.set()
                view.on_book(book)

    async def follow_trades() -> None:
        after = None
        while True:
            try:
                async with aclosing(client.trades(coin, after=after)) as trades:
                    async for trade in trades:
                        view.on_trade(trade)
            except GapError as gap:
                view.on_no_trades(str(gap))
                after = gap.cursor
            except ClientError as error:
                await has_book.wait()  # if the book fails too, only its error is shown
                view.on_no_trades(str(error))
                await asyncio.Future()

    jobs = [until_signalled(), follow_book(), follow_trades()]
    if isinstance(view, _TerminalView):
        jobs.append(view.draw())
    tasks = [asyncio.create_task(job) for job in jobs]
    done, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
