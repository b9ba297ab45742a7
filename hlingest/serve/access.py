"""Decides who may connect, by TLS, client certificates and bearer tokens."""

import hashlib
import hmac
import ipaddress
import socket
import ssl
from typing import NamedTuple

import structlog

from hlingest.config import AccessSettings, Address
from hlingest.credentials import read_secret, read_tokens
from hlingest.errors import UsageError


class Tls(NamedTuple):
    """The server's TLS files as PEM bytes for gRPC, and as an SSL context for HTTP."""

    cert: bytes
    key: bytes
    client_ca: bytes | None
    context: ssl.SSLContext


class Access:
    """The TLS setup and the tokens that both servers check their clients against.

    Raises `UsageError` if a port would be open to other hosts without authentication, unless
    `allow_unauthenticated` is set.
    """

    def __init__(self, settings: AccessSettings) -> None:
        self.settings = settings
        self.tls = _tls(settings)
        self.needs_token = settings.token_file is not None
        self.needs_certificate = settings.tls_client_ca is not None
        tokens = read_tokens(settings.token_file) if settings.token_file else []
        self._digests = [_digest(token) for token in tokens]
        for flag, address in (("--grpc", settings.grpc), ("--http", settings.http)):
            if is_loopback(address):
                continue
            if not (self.needs_token or self.needs_certificate or settings.allow_unauthenticated):
                raise UsageError(
                    f"{flag} {address} is open to other hosts; set token_file or tls_client_ca, "
                    "or else allow_unauthenticated = true"
                )
            if self.needs_token and not self.tls:
                structlog.get_logger().warning(f"without TLS, tokens reach {address} in the clear")

    def accepts(self, token: str) -> bool:
        """Returns whether a bearer token is valid, or no token is required.

        The check takes the same time whichever token matches, and however nearly.
        """
        given = _digest(token)
        matches = [hmac.compare_digest(given, digest) for digest in self._digests]
        return not self.needs_token or any(matches)


def bearer_token(authorization: str) -> str:
    """Returns the token in an Authorization header, or "" if its scheme is not Bearer."""
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def is_loopback(address: Address) -> bool:
    """Returns whether a listening address can be reached only from this host."""
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return True  # nothing can listen there, which is reported when that is tried
    return all(ipaddress.ip_address(each[4][0]).is_loopback for each in found)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="backslashreplace")).digest()


def _tls(settings: AccessSettings) -> Tls | None:
    """Loads the certificate files that the settings name. Returns None if TLS is off."""
    cert, key, client_ca = settings.tls_cert, settings.tls_key, settings.tls_client_ca
    if not (cert or key or client_ca):
        return None
    if not (cert and key):
        raise UsageError("TLS needs both tls_cert and tls_key")
    pems = read_secret(cert), read_secret(key), read_secret(client_ca) if client_ca else None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, password="")
    except ssl.SSLError as error:
        cause = f"{cert} and {key} are not a PEM certificate and its unencrypted key"
        raise UsageError(cause) from error
    if client_ca:
        try:
            context.load_verify_locations(client_ca)
        except ssl.SSLError as error:
            raise UsageError(f"{client_ca} holds no PEM certificate") from error
        context.verify_mode = ssl.CERT_OPTIONAL  # every route but the health checks demands one
    return Tls(*pems, context)
