"""Opens listening sockets, and reports why a port cannot be used, which gRPC itself only logs."""

import errno
import socket

from hlingest.config import Address
from hlingest.errors import HlingestError, UsageError

_BACKLOG = 1024
# These errors can mean that the host's network is not up yet. They are not reported as a wrong
# setting, so that systemd starts the daemon again.
_TRANSIENT_ERRORS = (errno.EADDRNOTAVAIL, socket.EAI_AGAIN, socket.EAI_NONAME)


def listen_on(address: Address, flag: str) -> list[socket.socket]:
    """Opens a listening socket on each usable IP address of a host, all with the same port.

    `flag` is the command-line option to name in an error.
    """
    listeners: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        for family, socket_address in dict.fromkeys((each[0], each[4]) for each in found):
            port = listeners[0].getsockname()[1] if listeners else address.port
            try:
                listeners.append(_listener(family, (socket_address[0], port, *socket_address[2:])))
            except OSError as error:
                all_have_failed = not listeners and socket_address == found[-1][4]
                if error.errno == errno.EADDRINUSE or all_have_failed:
                    raise
    except (OSError, UnicodeError) as error:
        for listener in listeners:
            listener.close()
        cause = getattr(error, "strerror", None) or error
        kind = HlingestError if getattr(error, "errno", 0) in _TRANSIENT_ERRORS else UsageError
        raise kind(f"cannot listen on {address} ({flag}): {cause}") from error
    return listeners


def check_free(address: Address, flag: str) -> None:
    """Raises an error that gives the cause if the daemon could not listen on an address."""
    for listener in listen_on(address, flag):
        listener.close()


def _listener(family: int, socket_address: tuple[object, ...]) -> socket.socket:
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(socket_address)
        listener.listen(_BACKLOG)
    except OSError:
        listener.close()
        raise
    listener.setblocking(False)
    return listener
