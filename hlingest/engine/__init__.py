"""Applies blocks to the order books and numbers the events, with no I/O and no clock.

Read `books.py` first: its `Engine` turns each block into an `Update` of the `State`, with
`checks.py` finding inconsistencies and `damage.py` lowering the quality of the affected books.
Fills, TWAP statuses and `misc_events` have engines of their own, built on `numbering.py`.
`breaker.py` is the circuit breaker.
"""
