"""Blocks to updates: books, quality, trades and the circuit breaker. No I/O and no clock."""
