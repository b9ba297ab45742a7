"""The compiled (Cython) hot path: the line scanner, the order tables and the message encoders.

Read `core.pyi` first: it is the interface. `core.pyx` includes the `.pxi` files and explains the
terms that they share. This package holds no rules of its own: validity comes from `node.schema`,
and unusual events go to the Python code. `compiled` is None if the extension was not built.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hlingest.native import core

    compiled = core
else:
    try:
        from hlingest.native import core as compiled
    except ImportError:  # an install without a compiler
        compiled = None
