"""Checks the daemon's host: its folders, ports, file descriptors, inotify and compiled engine."""

import contextlib
import fcntl
import os
import sys
from pathlib import Path

import aiohttp

from hlingest.config import Settings
from hlingest.doctor.finding import Finding
from hlingest.errors import HlingestError, cause_of
from hlingest.native import compiled
from hlingest.node.markets import read_markets
from hlingest.serve.access import Access
from hlingest.serve.descriptors import LEAST_DESCRIPTORS, descriptors_needed, raise_descriptor_limit
from hlingest.serve.listening import check_free, listen_on
from hlingest.tail.appends import HAS_INOTIFY, INOTIFY_CURE

_INOTIFY_INSTANCES = 8


async def examine(settings: Settings) -> list[Finding]:
    return [
        _own_files(settings),
        await _ports(settings),
        _descriptors(settings),
        _inotify(settings),
        _engine(settings),
    ]


def _own_files(settings: Settings) -> Finding:
    """Checks that the market lists (`--meta`) are readable, and the daemon's folders writable.

    It warns if no `state_dir` is set.
    """
    try:
        if settings.meta:
            read_markets(settings.meta)
    except HlingestError as error:
        return Finding("own files", "fail", str(error), "correct or unset meta")
    for folder in filter(None, (settings.state_dir, settings.snapshot_dir)):
        existing = next(filter(os.path.exists, (folder, *folder.absolute().parents)))
        if not (Path(existing).is_dir() and os.access(existing, os.W_OK)):
            cure = "give that folder to hlingest's user, and run doctor as that user"
            return Finding("own files", "fail", f"cannot write {folder}", cure)
    if not settings.state_dir:
        return Finding("own files", "warn", "each restart needs a new snapshot", "set state_dir")
    return Finding("own files", "ok", f"checkpoints go to {settings.state_dir}")


async def _ports(settings: Settings) -> Finding:
    """Checks that the daemon's ports are free, or are held by a running hlingest.

    It also fails if the settings for who may connect are invalid, or if a daemon on other ports has
    locked `state_dir`.
    """
    try:
        Access(settings)
    except HlingestError as error:
        return Finding("ports", "fail", str(error), "correct the access settings")
    both = f"{settings.grpc} and {settings.http}"
    try:
        with contextlib.ExitStack() as stack:
            for listener in listen_on(settings.grpc, "--grpc"):
                stack.enter_context(listener)
            check_free(settings.http, "--http")
    except HlingestError as error:
        if "in use" in str(error) and await _is_running(settings):
            return Finding("ports", "ok", f"hlingest is running on {both}")
        return Finding("ports", "fail", str(error), "choose another address, or free this one")
    if settings.state_dir and _is_locked(settings.state_dir / "lock"):
        detail = f"{both} are free, but a daemon on other ports holds {settings.state_dir}"
        return Finding("ports", "fail", detail, "give each daemon a state_dir of its own")
    return Finding("ports", "ok", f"{both} are free")


def _is_locked(path: Path) -> bool:
    try:
        with path.open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


async def _is_running(settings: Settings) -> bool:
    """Returns whether an hlingest daemon answers at the configured HTTP address."""
    url = f"{'https' if settings.tls_cert else 'http'}://{settings.http.to_reach()}/healthz"
    with contextlib.suppress(aiohttp.ClientError, TimeoutError):
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=2)) as session,
            session.get(url, ssl=False, allow_redirects=False) as response,
        ):
            return await response.content.read(6) == b"alive;"
    return False


def _descriptors(settings: Settings) -> Finding:
    limit, needed = raise_descriptor_limit(settings), descriptors_needed(settings)
    if limit >= needed:
        return Finding("descriptors", "ok", f"{needed:,} are needed, and may be open")
    cure = f"raise LimitNOFILE or ulimit -n to {needed}"
    if limit < LEAST_DESCRIPTORS:
        return Finding("descriptors", "fail", f"only {limit} may be open", cure)
    detail = f"{limit:,} may be open, so fewer than max_connections are taken"
    return Finding("descriptors", "warn", detail, cure)


def _inotify(settings: Settings) -> Finding:
    if settings.docker or not HAS_INOTIFY:
        return Finding("inotify", "skip", "it is not used here")
    from inotify_simple import INotify, flags

    try:
        with contextlib.ExitStack() as stack:
            for _ in range(_INOTIFY_INSTANCES):
                stack.enter_context(INotify()).add_watch(sys.executable, flags.MODIFY)
    except OSError as error:
        return Finding("inotify", "warn", f"files would be polled: {cause_of(error)}", INOTIFY_CURE)
    return Finding("inotify", "ok", "it is available")


def _engine(settings: Settings) -> Finding:
    slow = "the Python engine may not keep up with mainnet"
    cure = "install a wheel, or install again with a C compiler"
    if settings.engine == "python":
        return Finding("engine", "warn", slow, "unset engine")
    if compiled:
        return Finding("engine", "ok", "compiled")
    if settings.engine == "native":
        return Finding("engine", "fail", "the compiled engine is not built", cure)
    return Finding("engine", "warn", slow, cure)
