"""Opens a listening socket, or says why that fails, which gRPC itself only logs."""

import errno
import socket

from hlingest.config import Address
from hlingest.errors import HlingestError, UsageError

_BACKLOG = 1024
# The host's network may not be up yet. These are no wrong setting, so systemd starts us again.
_PASSING = (errno.EADDRNOTAVAIL, socket.EAI_AGAIN, socket.EAI_NONAME)


def listen_on(address: Address, flag: str) -> list[socket.socket]:
    """A socket for each of the host's addresses that works, all with one port."""
    listeners: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        for family, where in dict.fromkeys((each[0], each[4]) for each in found):
            port = listeners[0].getsockname()[1] if listeners else address.port
            try:
                listeners.append(_listener(family, (where[0], port, *where[2:])))
            except OSError as error:
                if error.errno == errno.EADDRINUSE or (not listeners and where == found[-1][4]):
                    raise
    except (OSError, UnicodeError) as error:
        for listener in listeners:
            listener.close()
        cause = getattr(error, "strerror", None) or error
        kind = HlingestError if getattr(error, "errno", 0) in _PASSING else UsageError
        raise kind(f"cannot listen on {address} ({flag}): {cause}") from error
    return listeners


def check_free(address: Address, flag: str) -> None:
    for listener in listen_on(address, flag):
        listener.close()


def _listener(family: int, where: tuple[object, ...]) -> socket.socket:
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(where)
        listener.listen(_BACKLOG)
    except OSError:
        listener.close()
        raise
    listener.setblocking(False)
    return listener
