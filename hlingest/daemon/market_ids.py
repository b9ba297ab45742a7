"""Keeps the list of markets, with each coin's numeric id, up to date from the node."""

import asyncio
import time

import structlog

from hlingest.backoff import Backoff
from hlingest.errors import InputError
from hlingest.node.info import InfoClient
from hlingest.serve.view import View

log = structlog.get_logger()

_RETRY_S = 5


async def refresh_markets(view: View, info: InfoClient, interval_s: float) -> None:
    """Fetches the node's list of markets every `interval_s` seconds, until cancelled.

    It asks sooner when an unknown coin appears in the books, and after a failure if it has no ids
    yet.
    """
    known: set[str] = set()
    due = asked_at = 0.0
    backoff = Backoff.steady(_RETRY_S)
    while True:
        coins, now = set(view.books.state.table.coins()), time.monotonic()
        has_new_coin = now - asked_at > _RETRY_S and coins - known - view.markets.ids.keys()
        if now >= due or has_new_coin:
            known, asked_at = coins, now
            try:
                view.markets.replace_with(await info.markets())
                due = now + interval_s
            except InputError as error:
                log.warning("cannot refresh the market ids", cause=str(error))
                due = now + (interval_s if view.markets.ids else backoff.next_pause_s())
        await asyncio.sleep(min(1, interval_s))
