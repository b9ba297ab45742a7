"""Chooses between the compiled engine and the Python one."""

import structlog

from hlingest.errors import UsageError
from hlingest.ingest.backend import Backend
from hlingest.node.schema import Limits


def choose_backend(engine: str, limits: Limits) -> Backend:
    if engine == "python":
        return Backend(limits)
    try:
        from hlingest.ingest.native import NativeBackend
    except ImportError as error:
        cause = "the compiled engine is not built; reinstall with a C compiler to get it"
        if engine == "native":
            raise UsageError(f"--engine native: {cause}") from error
        structlog.get_logger().warning(f"using the slower Python engine: {cause}")
        return Backend(limits)
    return NativeBackend(limits)
