"""Builds and serves order books from a Hyperliquid node's files.

The public API is this module's `__all__` and `hlingest.client`. All else is internal. To learn the
internals, read docs/architecture.md first, then `cli/run.py`, which starts the daemon.
"""

from hlingest.errors import HlingestError

__version__ = "0.3.0"
__all__ = ["HlingestError", "__version__"]
