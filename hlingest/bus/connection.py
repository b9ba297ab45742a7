"""Connects to the servers of a NATS cluster, trying the next server on each call.

The NATS library's own reconnecting is off, since it would send what it had buffered, however old,
and hide the lost connection from its caller.
"""

import asyncio
import contextlib
import random
import ssl
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import nats
from nats.aio.client import Client

from hlingest.credentials import read_secret, read_tokens
from hlingest.errors import HlingestError, UsageError, cause_of, printable

File = str | PathLike[str]

FAILURES = (nats.errors.Error, OSError)  # a timeout is an OSError
TIMEOUT_S = 3


class RefusedError(HlingestError):
    """A refusal by NATS that trying again cannot mend, such as a wrong password."""


class Servers:
    """The addresses of a NATS cluster, with the credentials and TLS files to connect with."""

    def __init__(
        self,
        urls: Sequence[str],
        *,
        token: str | None = None,
        credentials: File | None = None,
        ca: File | None = None,
        cert: File | None = None,
        key: File | None = None,
    ) -> None:
        self._urls = [_checked(each.strip()) for url in urls for each in url.split(",")]
        random.shuffle(self._urls)
        self._options: dict[str, Any] = (
            _login(Path(credentials)) if credentials else {"token": token}
        )
        if ca or cert or key:
            self._options["tls"] = _tls(ca, cert, key)

    def __len__(self) -> int:
        return len(self._urls)

    def __str__(self) -> str:
        """Returns the host and port of the server that was tried last, without any password."""
        return printable(urlsplit(self._urls[-1]).netloc.rpartition("@")[2])

    async def connect(self, name: str) -> Client:
        """Connects to the next server in turn, under a client name that the server shows.

        Raises `RefusedError` if the login or TLS fails, and `ConnectionError` for other failures.
        """
        self._urls.append(self._urls.pop(0))
        client, causes = Client(), list[Exception]()

        async def note(error: Exception) -> None:
            causes[:] = [error]

        try:
            await client.connect(
                self._urls[-1],
                name=name,
                error_cb=note,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=1,
                pending_size=64 << 20,
                skip_subject_validation=True,  # our subjects are already escaped
                **self._options,
            )
        except (*FAILURES, ValueError) as error:
            cause = causes[0] if causes else error
            await close(client)
            is_login_refused = "authorization" in str(cause).lower()
            if is_login_refused or isinstance(cause, ssl.SSLError | ValueError):
                raise RefusedError(f"NATS at {self} refuses: {cause_of(cause)}") from None
            raise ConnectionError(cause_of(cause) or "no answer") from None
        return client


async def close(client: Client) -> None:
    """Closes a NATS connection in any state, waiting a second at most and ignoring failures."""
    # A client that never connected lacks much of what `close` uses.
    with contextlib.suppress(*FAILURES, AttributeError, AssertionError):
        await asyncio.wait_for(client.close(), 1)


def raise_if_cancelled() -> None:
    """Raises `CancelledError` if the current task was cancelled but has kept running.

    The NATS library waits with `asyncio.wait_for`. Before Python 3.12, that swallows a cancellation
    that comes together with the answer.
    """
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _checked(url: str) -> str:
    """Returns a NATS URL unchanged, or raises `UsageError` if it is malformed."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("nats", "tls") and parts.hostname and parts.port != 0:
            return url
    raise UsageError("a NATS address is nats://HOST:PORT or tls://HOST:PORT")


def _login(path: Path) -> dict[str, Any]:
    """Reads a credentials file, and returns the NATS library's options for logging in with it.

    The file is a .creds file, or holds an NKey seed, `user:password` or a token.
    """
    if b"BEGIN NATS USER JWT" in read_secret(path):
        return {"user_credentials": str(path)}
    secret = read_tokens(path)[0]
    if secret.startswith("SU") and len(secret) == 58:
        return {"nkeys_seed_str": secret}
    user, colon, password = secret.partition(":")
    return {"user": user, "password": password} if colon else {"token": secret}


def _tls(ca: File | None, cert: File | None, key: File | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert or key:
            context.load_cert_chain(cert or "", key)
    except OSError as error:
        files = ", ".join(str(each) for each in (ca, cert, key) if each)
        raise UsageError(f"cannot use {files} for TLS: {cause_of(error)}") from error
    return context
