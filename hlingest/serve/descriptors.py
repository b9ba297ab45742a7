"""Keeps clients from taking the file descriptors that ingest needs."""

import contextlib
import resource

from hlingest.config import Settings

SPARE_CONNECTIONS = 16  # beyond max_connections, so that health checks get through
LEAST_DESCRIPTORS = 100
# For files, inotify, docker's pipes, a second engine, and connections being turned away.
_DAEMON_DESCRIPTORS = 150
_DESCRIPTORS_PER_REPLAY = 10


def descriptors_needed(settings: Settings) -> int:
    """Returns how many file descriptors the daemon needs with `max_connections` on each port.

    The two ports are those of gRPC and HTTP.
    """
    return 2 * settings.max_connections + _reserved(settings)


def raise_descriptor_limit(settings: Settings) -> int:
    """Raises the process's limit on open files as far as needed and allowed, and returns it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = descriptors_needed(settings)
    if soft == resource.RLIM_INFINITY:
        return wanted
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    with contextlib.suppress(OSError, ValueError):  # a sandbox may forbid it
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, allowed), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def connections_within(limit: int, settings: Settings) -> int:
    """Returns how many connections each port (gRPC, HTTP) may accept with `limit` open files."""
    return max(1, min(settings.max_connections, (limit - _reserved(settings)) // 2))


def _reserved(settings: Settings) -> int:
    """Returns how many file descriptors are kept back from ordinary client connections."""
    return _DAEMON_DESCRIPTORS + _DESCRIPTORS_PER_REPLAY * settings.max_replays + SPARE_CONNECTIONS
