"""The compiled hot path. `core.pyi` is its interface; it holds no rules of its own."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hlingest.native import core

    compiled = core
else:
    try:
        from hlingest.native import core as compiled
    except ImportError:  # an install without a compiler
        compiled = None
