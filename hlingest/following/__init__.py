"""Feeds readers from a running node's files, for the books and for the events alike.

`node_files` joins a follower to a reader, and `driver` is the loop that keeps them fed.
"""
