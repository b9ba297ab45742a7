"""Reads the events that run beside the books: fills, and replays from a cursor."""
