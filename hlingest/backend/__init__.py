"""Holds everything in which the compiled engine and the pure Python one differ.

That is the scanning of lines, the batches of events, and the tables of orders. Read `reference.py`
first: its `Backend` is both the Python engine and the interface that `compiled.py` overrides.
`codec.py` describes how one stream is decoded.
"""

import structlog

from hlingest.backend.reference import Backend
from hlingest.errors import UsageError
from hlingest.node.schema import Limits

__all__ = ["Backend", "choose_backend"]


def choose_backend(engine: str, limits: Limits) -> Backend:
    """Returns the backend that the `engine` setting asks for.

    If the compiled engine is not built, "native" raises `UsageError`, and the automatic choice
    falls back to Python with a warning.
    """
    if engine == "python":
        return Backend(limits)
    try:
        from hlingest.backend.compiled import NativeBackend
    except ImportError as error:
        cause = "the compiled engine is not built; reinstall with a C compiler to get it"
        if engine == "native":
            raise UsageError(f"--engine native: {cause}") from error
        structlog.get_logger().warning(f"using the slower Python engine: {cause}")
        return Backend(limits)
    return NativeBackend(limits)
