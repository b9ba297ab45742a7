"""Driving the engines over finished files, for `replay` and `backfill`."""
