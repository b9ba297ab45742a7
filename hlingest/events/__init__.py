"""Reads, remembers and replays the node's events: statuses, fills, TWAP statuses and misc_events.

Read `store` first, which puts the parts together. `reader` alone decides what a stream's files
hold, and yields blocks and gaps. The live `feed` appends them to the stream's `log`, which each
consumer reads from a cursor: subscribers, who go back to the files through `replays`, and the
history `index`. `coverage` decides whether an answer is complete.
"""
