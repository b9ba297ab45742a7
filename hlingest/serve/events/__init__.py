"""Trades, fills, statuses and taker orders: each delivered once, from memory or the files."""
