"""Snapshots, dumps and checkpoints, and comparing them."""
