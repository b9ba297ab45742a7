"""Reads, writes and compares saved books: the node's snapshots, our dumps and checkpoints.

Read `snapshot.py` first: it loads a snapshot into the engine's state. `dump.py` writes the same
format, and `checkpoint.py` adds a header from which the daemon can resume.
"""
