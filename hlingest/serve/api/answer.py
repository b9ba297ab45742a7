"""An answer to an info request, from whichever source."""

from typing import NamedTuple

import orjson

from hlingest.errors import HlingestError


class Answer(NamedTuple):
    body: bytes
    source: str = "hlingest"
    is_partial: bool = False  # a source that knows more is asked first
    since_ms: int | None = None  # where the history in it begins, if that is why

    @classmethod
    def of(
        cls, value: object, *, is_partial: bool = False, since_ms: int | None = None
    ) -> "Answer":
        return cls(orjson.dumps(value), "hlingest", is_partial, since_ms if is_partial else None)


class HttpRefusalError(HlingestError):
    def __init__(self, status: int, text: str, source: str = "hlingest") -> None:
        super().__init__(text)
        self.status, self.source = status, source
