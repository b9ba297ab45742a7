"""Restores the books at start-up and after damage, from checkpoints and snapshots.

A checkpoint is the daemon's own saved state (`checkpoints.py`). A snapshot is a list of all orders,
from the operator or the node (`snapshots.py`). Read `resync.py` first, which uses the node's
snapshots to repair and audit the live books.
"""
