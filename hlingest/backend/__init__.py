"""All in which the compiled engine and the Python one differ: scanning, batches, the table."""

import structlog

from hlingest.backend.reference import Backend
from hlingest.errors import UsageError
from hlingest.node.schema import Limits

__all__ = ["Backend", "choose_backend"]


def choose_backend(engine: str, limits: Limits) -> Backend:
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
