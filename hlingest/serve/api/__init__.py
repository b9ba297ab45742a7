"""Hyperliquid's public API: `/info` and `/ws`."""
