from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    verdict: Literal["ok", "skip", "warn", "fail"]  # with a failure, books would not be exact
    detail: str
    cure: str = ""
