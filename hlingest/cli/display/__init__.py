"""Draws what the commands show in a terminal.

Read `terminal.py` first: it has the output that all commands share. `screen.py` is the live view of
`watch` and `demo`, which it builds from `ladder.py` and `heat.py`.
"""
