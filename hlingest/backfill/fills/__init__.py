"""Writes the rows of a backfill that need no books: fills, trades, liquidations and funding.

Each hour is a task of its own. Read `tasks.py` first, and then `hours.py`, which decides which
blocks belong to each task.
"""
