"""The Python client: books, trades, fills and order updates from a running hlingest.

Use `Client`, or `AsyncClient` with asyncio. Both read from one daemon, from several with failover,
or from NATS. docs/client.md has more examples.

To follow the code, read `_clients.py` first. It does the I/O, `_streams.py` and `_events.py` turn
messages into objects, and `_failover.py` chooses the daemon. `_nats/` reads from NATS instead.
"""

from hlingest.client._book import Book, Level, Order, Quality
from hlingest.client._clients import AsyncClient, Client
from hlingest.client._errors import ClientError
from hlingest.client._events import (
    Fill,
    GapError,
    Liquidation,
    LiquidationTerms,
    OrderUpdate,
    Trade,
)

__all__ = [
    "AsyncClient",
    "Book",
    "Client",
    "ClientError",
    "Fill",
    "GapError",
    "Level",
    "Liquidation",
    "LiquidationTerms",
    "Order",
    "OrderUpdate",
    "Quality",
    "Trade",
]
