"""An account's events, for every protocol."""

import re
from collections.abc import Container, Iterator
from decimal import Context, Decimal

from hlingest.engine.fills import Fills
from hlingest.errors import printable
from hlingest.node.batches import Statuses
from hlingest.node.events import Status
from hlingest.node.numbers import spell_decimal
from hlingest.node.schema import ValidFill

_ADDRESS = re.compile("0x[0-9a-f]{40}")
_BARE_ADDRESS = re.compile("[0-9a-f]{40}")
_EXACT = Context(prec=200)


def normal_user(user: str) -> str:
    """In lower case. Short statuses allow any name, so only near-addresses are refused."""
    lower = user.lower()
    is_name = (
        0 < len(lower) <= 128
        and lower.isprintable()
        and not (lower[:2] == "0x" and len(lower) > 20)
    )
    if _BARE_ADDRESS.fullmatch(lower) or not (is_name or _ADDRESS.fullmatch(lower)):
        raise ValueError(f"'{printable(user, 60)}' is no address: 0x and 40 hexadecimal digits")
    return lower


def statuses_of(statuses: Statuses, users: Container[str]) -> Iterator[tuple[str, Status]]:
    for index, user in enumerate(statuses.users()):
        if user in users:
            yield user, statuses[index]


def fills_of(fills: Fills, users: Container[str]) -> Iterator[tuple[str, ValidFill]]:
    return ((user.lower(), fill) for user, fill in fills.fills if user.lower() in users)


def position_after(fill: ValidFill) -> str | None:
    if "startPosition" not in fill:
        return None
    move = _EXACT.add if fill["side"] == "B" else _EXACT.subtract
    return spell_decimal(move(Decimal(fill["startPosition"]), Decimal(fill["sz"])))
