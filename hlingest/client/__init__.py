"""Keeps local books from a running hlingest. docs/client.md has examples."""

from hlingest.client._book import Book, Level, Order, Quality
from hlingest.client._clients import AsyncClient, Client
from hlingest.client._connection import ClientError
from hlingest.client._streams import Trade

__all__ = ["AsyncClient", "Book", "Client", "ClientError", "Level", "Order", "Quality", "Trade"]
