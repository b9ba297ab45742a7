"""Detects command-line arguments that would make the node exit.

The node kills itself when it finds its name in another process's command line.
"""

from collections.abc import Iterable

_FORBIDDEN = ("hl-node", "hl-visor")


def forbidden_word(arguments: Iterable[str]) -> str | None:
    """Returns `hl-node` or `hl-visor` if command-line arguments contain it, or else None."""
    line = " ".join(arguments)
    return next((word for word in _FORBIDDEN if word in line), None)
