"""`hlingest publish`: copies a daemon's books and trades into a NATS JetStream stream.

Read `run.py` first. Two feeds follow the daemon, and hand each message to the writer of its
subject, which stores one at a time through the `Broker`. Several publishers can share a stream:
they give a message the same id, and learn of each other from the progress reports that they store.
"""
