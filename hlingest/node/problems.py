"""Describes bad input in words and file positions that help an operator to find it."""

from typing import NamedTuple, TypeVar

from pydantic import ValidationError
from pydantic_core import to_json

from hlingest.errors import printable

T = TypeVar("T")


class Problem(NamedTuple):
    """A report of bad input: its kind, where it lies in a file, and its cause.

    It is one entry in the list of recent errors. `kind` is one of a few fixed words, so that it can
    be a metric's label.
    """

    kind: str
    file: str
    offset: int
    cause: str
    excerpt: str = ""

    def __str__(self) -> str:
        place = f"{self.file}, byte {self.offset}: " if self.file else ""
        return place + self.cause + (f": {self.excerpt}" if self.excerpt else "")


class BadEvent(NamedTuple):
    """An event that failed validation, with whatever can still be told about it."""

    cause: str
    excerpt: str
    coin: str | None = None
    oid: int | None = None
    status: str | None = None
    is_trigger: bool | None = None
    user: str | None = None  # in lower case
    is_stray: bool = False  # it does not look like an event at all


def describe(error: ValidationError) -> str:
    """Returns the most informative message in a pydantic validation error, as one line."""
    # A union reports every branch. The deepest went furthest, and the last has our own wording.
    complaints = error.errors(include_url=False)
    first_field = complaints[0]["loc"][:1]
    related = [each for each in complaints if each["loc"][:1] == first_field]
    complaint = max(
        related, key=lambda each: (each["type"] == "value_error", each["type"] != "missing")
    )
    field = ".".join(str(part) for part in complaint["loc"] if _is_field(part))
    message = complaint["msg"].removeprefix("Value error, ")
    if complaint["type"] == "string_pattern_mismatch":
        message = "is not a time" if field.endswith("time") else "has control characters"
    if field and isinstance(complaint["input"], str | int | float):
        field += f" {printable(repr(complaint['input']), 40)}"
    return printable(f"{field}: {message}" if field else message)


def bad_event(value: object, cause: str) -> BadEvent:
    """Builds a `BadEvent` from invalid JSON data, with whichever of its fields are readable."""
    fields = value[-1] if isinstance(value, list) and value else value
    fields = fields if isinstance(fields, dict) else {}
    order = fields["order"] if isinstance(fields.get("order"), dict) else fields

    def known(field: object, kind: type[T]) -> T | None:
        return field if type(field) is kind else None

    coin = known(order.get("coin"), str)
    user = known(value[0] if isinstance(value, list) and value else fields.get("user"), str)
    return BadEvent(
        cause,
        printable(to_json(value)),
        coin if coin and coin.isprintable() else None,
        known(order.get("oid"), int),
        known(fields.get("status"), str),
        known(order.get("isTrigger"), bool),
        user and user.lower(),
        is_stray=not isinstance(value, dict | list),
    )


def _is_field(part: str | int) -> bool:
    """Returns whether part of a pydantic error's location is a field, and not a union's branch."""
    return isinstance(part, int) or (part.isidentifier() and not part[0].isupper())
