"""Order books from a Hyperliquid node's files.

The public API is this module's `__all__` and `hlingest.client`. All else is internal.
"""

from hlingest.errors import HlingestError

__version__ = "0.3.0"
__all__ = ["HlingestError", "__version__"]
