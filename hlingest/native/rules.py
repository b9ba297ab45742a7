"""Gives the compiled scanner its limits and validity checks, all taken from `node.schema`."""

import re

from pydantic import ValidationError

from hlingest.node import novelties
from hlingest.node.numbers import SCALE
from hlingest.node.schema import Limits, Schema
from hlingest.node.times import TIME_PATTERN, parse_time

_TIME = re.compile(TIME_PATTERN.encode())
_KEY = re.compile(rb'"([^"\n]*)')


class Rules:
    """The limits and validity checks that the compiled scanner calls back into Python for."""

    unknown_note = staticmethod(novelties.unknown_field)

    def __init__(self, limits: Limits, schema: Schema) -> None:
        self.max_price = _scaled_down(*limits.max_price.as_integer_ratio())
        self.max_size = _scaled_down(*limits.max_size.as_integer_ratio())
        self._limits = limits
        self._schema = schema

    def allows(self, coin: str) -> bool | None:
        """Returns whether the settings let a coin's events in. Returns None for an invalid name."""
        try:
            return self._limits.allows(self._schema.coin.validate_python(coin))
        except ValidationError:
            return None

    def second_ns(self, text: bytes) -> int:
        """Returns a timestamp of whole seconds as Unix nanoseconds. Returns -1 if it is invalid."""
        return parse_time(text.decode()) if _TIME.fullmatch(text) else -1

    def slow_note(self, field: bytes) -> str:
        """Returns the name of the counter for events that the scanner gave up on at a JSON field.

        `field` is the line's text from that field's key on.
        """
        key = _KEY.match(field)
        return novelties.slow_field(key[1].decode(errors="replace") if key else "")


def _scaled_down(numerator: int, denominator: int) -> int:
    """Converts a fraction to a fixed-point integer (times `SCALE`), rounding down."""
    return numerator * SCALE // denominator
