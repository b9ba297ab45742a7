"""Feeds line readers from a running node's files, for the books and for the events alike.

Read `node_files` first, which joins a file follower to a reader. `driver` is the step that keeps
the readers fed, and `backlog` tells old lines from those that are sent as live.
"""
