"""What the NATS publisher (`hlingest.publish`) and the client's NATS reader share.

Read `layout.py` first: it defines the subjects, message ids and headers of the JetStream stream.
`connection.py` connects, `stream.py` looks up stored messages, and `errors.py` sorts error codes.
"""
