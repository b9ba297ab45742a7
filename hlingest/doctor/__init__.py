"""Checks a host and its settings, and says what would keep `run` from giving exact books."""
