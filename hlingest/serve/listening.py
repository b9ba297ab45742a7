"""Says why an address cannot be listened on, which gRPC itself only logs."""

import socket

from hlingest.config import Address
from hlingest.errors import UsageError


def check_free(address: Address, flag: str) -> None:
    try:
        family, kind, _, _, where = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(where)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise UsageError(f"cannot listen on {address} ({flag}): {cause}") from error
