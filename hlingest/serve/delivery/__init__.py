"""Gets messages from channels to their subscribers, whatever the protocol.

A *channel* says how one kind of stream is encoded, and its *topic* holds the subscribers. A
*subject* is the coin or user that a message is about, and a *payload* is an encoded part of a
message. Read `topic.py` first, then `subscriber.py`. `latest.py`, `changes.py`, `events.py`,
`queried.py` and `pushes.py` each hold one kind of channel, for the protocols to subclass.
"""
