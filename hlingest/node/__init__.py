"""Describes what a Hyperliquid node writes and answers, in types that all other packages share.

Read `paths.py` first, for the streams and their file layouts. `schema.py` defines a valid line,
`events.py` the typed orders, statuses and diffs, and `convert.py` goes between the two. `cursor.py`
and `gap.py` name positions and holes in a stream, and `info.py` asks the node's info server.
"""
