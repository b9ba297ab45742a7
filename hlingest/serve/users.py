"""Checks user addresses and picks a user's events out of a block, for every protocol."""

import re
from collections.abc import Container, Iterator
from decimal import Context, Decimal

from hlingest.engine.events import StatusBlock
from hlingest.engine.fills import Fills
from hlingest.errors import printable
from hlingest.node.events import Status
from hlingest.node.numbers import format_decimal
from hlingest.node.schema import ValidFill

_ADDRESS = re.compile("0x[0-9a-f]{40}")
_BARE_ADDRESS = re.compile("[0-9a-f]{40}")
_EXACT = Context(prec=200)


def normal_user(user: str) -> str:
    """Returns a user's address or name in lower case. Raises `ValueError` if it is malformed.

    The short form of order statuses, which hlingest also reads, allows any name as a user. So a
    printable name of up to 128 characters is refused only if it looks like a mistyped address.
    """
    lower = user.lower()
    is_name = (
        0 < len(lower) <= 128
        and lower.isprintable()
        and not (lower[:2] == "0x" and len(lower) > 20)
    )
    if _BARE_ADDRESS.fullmatch(lower) or not (is_name or _ADDRESS.fullmatch(lower)):
        raise _no_address(user)
    return lower


def normal_address(address: str) -> str:
    """Returns an address in lower case. Raises `ValueError` for any other text."""
    if not _ADDRESS.fullmatch(address.lower()):
        raise _no_address(address)
    return address.lower()


def _no_address(text: str) -> ValueError:
    return ValueError(f"'{printable(text, 60)}' is no address: 0x and 40 hexadecimal digits")


def statuses_of(
    block: StatusBlock, users: Container[str], after: int
) -> Iterator[tuple[str, int, Status]]:
    """Yields (user, index, status) for the users' statuses in a block, past index `after`."""
    for row, user in enumerate(block.statuses.users()):
        if user in users and (index := block.index_of(row)) > after:
            yield user, index, block.statuses[row]


def fills_of(
    block: Fills, users: Container[str], after: int
) -> Iterator[tuple[str, int, ValidFill]]:
    """Yields (user, index, fill) for the users' fills in a block, past index `after`."""
    for index, (user, fill) in block.fills.items():
        if index > after and user.lower() in users:
            yield user.lower(), index, fill


def position_after(fill: ValidFill) -> str | None:
    """Returns the user's position after a fill, or None if the fill has no start position."""
    if "startPosition" not in fill:
        return None
    apply_fill = _EXACT.add if fill["side"] == "B" else _EXACT.subtract
    return format_decimal(apply_fill(Decimal(fill["startPosition"]), Decimal(fill["sz"])))
