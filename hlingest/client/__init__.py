"""Books, trades, fills and order updates from a running hlingest. docs/client.md has examples."""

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
