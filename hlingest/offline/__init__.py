"""Runs the engines over finished files, for the `replay` and `backfill` commands.

Read `drive.py` first: it is the loop that feeds an engine. `replay.py` builds the replay on that
loop, and the other files load snapshots and checkpoints and parse heights and times.
"""
