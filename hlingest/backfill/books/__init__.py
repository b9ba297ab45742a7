"""Rebuilds the order books for a backfill, and hands each block to the output format.

The work is divided into block ranges at each snapshot, and if need be into shards by coin. Read
`build.py` first, and then `shard.py`, which runs the engine.
"""
