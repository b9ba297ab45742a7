"""Serves the books and events to clients.

The hub hands each block to the topics in `delivery`, which queue messages for their subscribers.
`rpc` (gRPC), `api` (Hyperliquid's own API) and `web` (the HTTP server and the page) are thin
adapters on that. Read `hub.py` first.
"""
