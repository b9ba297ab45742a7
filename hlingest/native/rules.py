"""The scanner's way to the schema, which alone defines what is valid."""

import re

from pydantic import ValidationError

from hlingest.node.convert import to_diff, to_status
from hlingest.node.events import Diff, Status
from hlingest.node.numbers import SCALE
from hlingest.node.schema import Limits, Schema
from hlingest.node.times import TIME_PATTERN, parse_time

_TIME = re.compile(TIME_PATTERN.encode())


class Rules:
    def __init__(self, limits: Limits, schema: Schema) -> None:
        self.max_price = _scaled_down(*limits.max_price.as_integer_ratio())
        self.max_size = _scaled_down(*limits.max_size.as_integer_ratio())
        self._limits = limits
        self._schema = schema

    def allows(self, coin: str) -> bool | None:
        """None if it is no valid coin."""
        try:
            return self._limits.allows(self._schema.coin.validate_python(coin))
        except ValidationError:
            return None

    def second_ns(self, text: bytes) -> int:
        """Of a time without its fraction; -1 if it is none."""
        return parse_time(text.decode()) if _TIME.fullmatch(text) else -1

    def status(self, text: bytes) -> list[Status] | None:
        """The status; nothing if its coin is filtered out; None if it is invalid."""
        try:
            status = to_status(self._schema.statuses.event.validate_json(text))
        except ValidationError:
            return None
        return [status] if self._limits.allows(status.order.coin) else []

    def diff(self, text: bytes) -> list[Diff] | None:
        try:
            diff = to_diff(self._schema.diffs.event.validate_json(text))
        except ValidationError:
            return None
        return [diff] if self._limits.allows(diff.coin) else []


def _scaled_down(numerator: int, denominator: int) -> int:
    return numerator * SCALE // denominator
