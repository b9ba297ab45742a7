"""The client's books and trades, read from the NATS stream that `hlingest publish` writes.

Read `feed.py` first. `reading.py` delivers the stream's messages in order across reconnections, and
the handlers in `books.py` and `trades.py` turn them into what the client yields.
"""
