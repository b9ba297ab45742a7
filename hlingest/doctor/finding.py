"""Defines the result that each of the doctor's checks returns."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """The result of one check: its name, its verdict, what was seen, and how to cure a fault."""

    check: str
    verdict: Literal["ok", "skip", "warn", "fail"]  # with a failure, books would not be exact
    detail: str
    cure: str = ""
