"""Serves Hyperliquid's public API, `/info` and `/ws`, from hlingest's own state.

What hlingest cannot answer goes to the node's info server or to "upstream", the API at the
operator's `upstream_url`. Read `info.py` first for `/info`, and `websocket.py` and then `choice.py`
for `/ws`.
"""
