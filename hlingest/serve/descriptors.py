"""Keeps clients from taking the file descriptors that ingest needs."""

import contextlib
import resource

from hlingest.config import Settings

SPARE_CONNECTIONS = 16  # beyond max_connections, so that health checks get through
LEAST_DESCRIPTORS = 100
_OWN = 150  # files, inotify, docker's pipes, a second engine, and connections being turned away
_PER_REPLAY = 10


def descriptors_needed(settings: Settings) -> int:
    return 2 * settings.max_connections + _reserved(settings)


def raise_descriptor_limit(settings: Settings) -> int:
    """As far as is needed and allowed. Returns the limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = descriptors_needed(settings)
    if soft == resource.RLIM_INFINITY:
        return wanted
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    with contextlib.suppress(OSError, ValueError):  # a sandbox may forbid it
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, allowed), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def connections_within(limit: int, settings: Settings) -> int:
    """For each of the two ports."""
    return max(1, min(settings.max_connections, (limit - _reserved(settings)) // 2))


def _reserved(settings: Settings) -> int:
    return _OWN + _PER_REPLAY * settings.max_replays + SPARE_CONNECTIONS
