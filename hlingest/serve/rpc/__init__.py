"""Serves the gRPC API that `proto/hlingest/v1/orderbook.proto` defines.

Read `service.py` first: it has one method for each call. `server.py` runs the server, `requests.py`
checks requests, and most other files hold the channels that encode one kind of stream.
"""
