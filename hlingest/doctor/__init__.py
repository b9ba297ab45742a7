"""Checks a host and its settings, and says what would keep `run` from giving exact books.

Read `examination.py` first: it runs the checks of the other files, which return `Finding`s.
"""
