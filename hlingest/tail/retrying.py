"""Waits out a file system or a container that is unavailable for a while."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import structlog

from hlingest.backoff import Backoff

log = structlog.get_logger()

T = TypeVar("T")
_RETRY_S = 0.5


async def retrying(attempt: Callable[[], Awaitable[T]]) -> T:
    """Calls a function again and again until it raises no `OSError`, and returns its result."""
    last_cause, backoff = "", Backoff.steady(_RETRY_S)
    while True:
        try:
            return await attempt()
        except OSError as error:
            if str(error) != last_cause:
                last_cause = str(error)
                log.warning("cannot read the node's files; trying again", cause=last_cause)
        await backoff.pause()
