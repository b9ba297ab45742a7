"""The daemon's HTTP server: health checks, metrics, the live page, and the routes to the API.

Read `server.py` first, which lists the routes. `/info` and `/ws` are implemented in `serve/api`.
The live page's JSON comes from `page.py`, and its browser code is in `static`.
"""
