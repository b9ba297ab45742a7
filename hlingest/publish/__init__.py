"""`hlingest publish`: copies a daemon's books and trades into a NATS JetStream stream.

Read `run.py` first. Two feeds subscribe to the daemon, one for books and one for trades. They hand
each message to the writer of its NATS subject, which stores one at a time through the `Broker`.

Several publishers can share a stream, because they give the same message the same id. Each stores a
progress report (`PublisherMark`) about twice a second, from which its peers and consumers learn how
far it has got. A publisher that must store an unscheduled snapshot first takes a lock on the coin
by listing it in the report's `claims` field, and its peers wait.
"""
