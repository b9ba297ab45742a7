"""Serves the live page: its static files, and the JSON that it polls."""

import asyncio
import contextlib
import re
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from importlib import resources
from itertools import accumulate, islice
from typing import Any

import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from hlingest.book.depth import TOP, grouped
from hlingest.book.table import Level
from hlingest.node.numbers import format_number, scaled
from hlingest.node.times import NS_PER_MS
from hlingest.read.tally import events_in
from hlingest.serve.hub import Hub
from hlingest.serve.pacing import paced
from hlingest.serve.served_books import UnknownCoinError
from hlingest.serve.status import status_of
from hlingest.serve.web.page_chart import SPANS_BPS, chart_of
from hlingest.serve.web.page_heat import PageHeatMap

_HISTORY_S = 300
_LADDER_DEPTH = 12
_TRADES = 40
_ERRORS = 100
_SPANS = {"auto": None} | {str(span): span for span in SPANS_BPS}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",  # the address may hold a token
    "Cache-Control": "no-store",
}


class LivePage:
    """The HTTP handlers of the browser page that shows the daemon's health and books."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._view = hub.view
        self.heat = PageHeatMap(hub.view)
        # Each sample has the time in ms, events a second, and the lag in ms once there is a block.
        self._history: deque[tuple[int, int, int | None]] = deque(maxlen=_HISTORY_S)

    def routes(self) -> dict[str, Handler]:
        routes: dict[str, Handler] = {
            "/page/status": self._status,
            "/page/markets": self._markets,
            "/page/book": self._book,
            "/page/chart": self._chart,
            "/page/heat": self._heat,
        }
        for file in (resources.files(__package__) / "static").iterdir():
            if content_type := _TYPES.get(file.name.rpartition(".")[2]):
                path = "/" if file.name == "index.html" else f"/static/{file.name}"
                routes[path] = partial(_file, file.read_bytes(), content_type)
        return routes

    async def keep_history(self) -> None:
        """Samples the event rate and lag every second for the page's graphs, until cancelled."""
        view = self._view
        while True:
            began, before = time.monotonic(), events_in(view.monitor.counts)
            await asyncio.sleep(1)
            rate = (events_in(view.monitor.counts) - before) / (time.monotonic() - began)
            lag_ms = view.books.lag_ms if view.books.state.time_ns else None
            self._history.append((time.time_ns() // NS_PER_MS, round(rate), lag_ms))

    async def _status(self, request: web.Request) -> web.Response:
        view, status = self._view, status_of(self._hub)
        return _json(
            status
            | {
                "errors": status["errors"][-_ERRORS:],
                "condition": view.monitor.condition,
                "stale_after_s": view.monitor.stale_after_s,
                "history": list(self._history),
            }
        )

    async def _markets(self, request: web.Request) -> web.Response:
        view, table = self._view, self._view.books.state.table
        return _json(
            [
                {
                    "coin": coin,
                    "name": view.markets.names.get(coin, coin),
                    "quality": view.books.quality(coin).label,
                    "orders": table.count(coin),
                }
                async for coin in paced(view.books.markets_served())
            ]
        )

    async def _book(self, request: web.Request) -> web.Response:
        """Answers with a coin's quality, best prices, top levels and recent trades."""
        view, coin = self._view, self._coin(request)
        if early := "early" in request.query:
            self._hub.subscriptions.poll_early(coin)
        table = view.books.shown_book(coin, early=early).levels
        trades = (trade for trade in reversed(view.events.recent_trades) if trade.coin == coin)
        step = _number(request, "step", scaled)
        bids, asks = grouped(table, coin, _LADDER_DEPTH, step)
        return _json(
            {
                "quality": view.books.quality(coin).label,
                "best": [format_number(side[0][0]) for side in TOP.sides(table, coin) if side],
                "bids": _ladder_rows(bids),
                "asks": _ladder_rows(asks),
                "trades": [trade._asdict() for trade in islice(trades, _TRADES)],
            }
        )

    async def _chart(self, request: web.Request) -> web.Response:
        coin, span = self._coin(request), request.query.get("span", "auto")
        if span not in _SPANS:
            raise web.HTTPBadRequest(text=f"span is one of {', '.join(_SPANS)}\n", headers=_HEADERS)
        return _json(await chart_of(self._view.books.state, coin, _SPANS[span]))

    async def _heat(self, request: web.Request) -> web.Response:
        return _json(self.heat.since(self._coin(request), _number(request, "since", int)))

    def _coin(self, request: web.Request) -> str:
        """Returns the coin that a request names.

        Raises 503 if the books are paused, and 404 if the coin is unknown.
        """
        if self._view.books.paused:
            raise web.HTTPServiceUnavailable(
                text=f"{self._view.books.pause_cause}\n", headers=_HEADERS
            )
        try:
            return self._view.books.check_listed(request.query.get("coin", ""))
        except (UnknownCoinError, ValueError) as error:
            raise web.HTTPNotFound(text=f"{error}\n", headers=_HEADERS) from None


async def _file(body: bytes, content_type: str, request: web.Request) -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8", headers=_HEADERS)


def _number(request: web.Request, name: str, parse: Callable[[str], int]) -> int:
    """Parses a numeric query parameter, which is 0 if absent. Raises 400 if it is malformed."""
    text = request.query.get(name, "0")
    if re.fullmatch(r"[0-9]{1,13}(\.[0-9]{1,8})?", text):
        with contextlib.suppress(ValueError):
            return parse(text)
    raise web.HTTPBadRequest(text=f"{name} is not a number\n", headers=_HEADERS)


def _json(value: object) -> web.Response:
    return web.Response(body=orjson.dumps(value), content_type="application/json", headers=_HEADERS)


def _ladder_rows(levels: list[Level]) -> list[dict[str, Any]]:
    """Formats one side's levels as rows of the page's price ladder, with cumulative sizes."""
    totals = accumulate(sz for _, sz, _ in levels)
    return [
        {
            "px": format_number(px),
            "sz": format_number(sz),
            "total": format_number(total),
            "orders": orders,
        }
        for (px, sz, orders), total in zip(levels, totals, strict=True)
    ]
