"""The daemon behind `hlingest run`, which connects the engine to files, sockets and the clock.

It follows a running node's files, applies each block and hands the result to the servers. Read
`app.py` first, which puts the parts together. `feed.py` is the ingest loop, `supervisor.py` decides
which books that loop follows, and `recovery` saves and repairs the books.
"""
