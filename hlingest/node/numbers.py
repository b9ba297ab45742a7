"""Converts prices and sizes between the node's decimal strings and integers scaled by 10^8."""

import math
import re
from decimal import Decimal
from functools import lru_cache

DECIMALS = 8
SCALE = 100_000_000
MAX_NUMBER_LENGTH = 64

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")


@lru_cache(maxsize=1 << 10)
def scaled(text: str) -> int:
    """Converts a plain decimal string with at most eight decimals to an integer scaled by 10^8."""
    whole, _, fraction = text.partition(".")
    return int(whole + fraction.ljust(DECIMALS, "0"))


@lru_cache(maxsize=1 << 13)
def format_number(value: int) -> str:
    """Formats an integer scaled by 10^8 as the node writes numbers: `81307.0`, `0.00033`."""
    digits = str(value).rjust(DECIMALS + 1, "0")
    return f"{digits[:-DECIMALS]}.{digits[-DECIMALS:].rstrip('0') or '0'}"


def format_decimal(value: Decimal) -> str:
    """Formats a `Decimal` as the node writes numbers: no exponent, and at least one decimal."""
    whole, _, fraction = f"{value:f}".partition(".")
    return f"{whole if value else '0'}.{fraction.rstrip('0') or '0'}"


def to_decimal(value: object) -> Decimal:
    """Converts a JSON string or number to a finite `Decimal`, or raises `ValueError`."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("is not a number")
    text = str(value)
    if len(text) > MAX_NUMBER_LENGTH:
        raise ValueError(f"is longer than {MAX_NUMBER_LENGTH} characters")
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a finite number")
    return Decimal(text)


def format_book_number(number: Decimal) -> str:
    """Formats a price or size with at most eight decimals, removing the node's float noise.

    Raises `ValueError` if the number really has more decimals.
    """
    text = format_decimal(number)
    if _decimals(text) > DECIMALS:
        nearest = float(number)
        text = format_decimal(Decimal(repr(nearest)))
        if _decimals(text) > DECIMALS:
            text = format_decimal(Decimal(f"{nearest:.{DECIMALS}f}"))
        if not math.isclose(float(text), nearest, rel_tol=1e-15) or not nearest:
            raise ValueError(f"has more than {DECIMALS} decimals")
    return text


def same_as_floats(first: int, second: int) -> bool:
    """Returns whether two scaled numbers are equal once both are rounded to 64-bit floats.

    The node passes diffs through such floats, so a huge size can differ from its exact value.
    """
    return first / SCALE == second / SCALE


def _decimals(text: str) -> int:
    return len(text.partition(".")[2])
