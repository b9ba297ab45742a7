"""The answer to an info request, and the error that refuses a request."""

from typing import NamedTuple

import orjson

from hlingest.errors import HlingestError


class Answer(NamedTuple):
    """The JSON answer to an info request, with its source and whether it may be incomplete."""

    body: bytes
    source: str = "hlingest"
    is_partial: bool = False  # if so, it is used only when no other source answers
    since_ms: int | None = None  # where its history begins, if that is why it is partial

    @classmethod
    def of(
        cls, value: object, *, is_partial: bool = False, since_ms: int | None = None
    ) -> "Answer":
        """Encodes a value as an answer from hlingest itself."""
        return cls(orjson.dumps(value), "hlingest", is_partial, since_ms if is_partial else None)


class HttpRefusalError(HlingestError):
    """A refusal of an info request, with its HTTP status and the source that refused."""

    def __init__(self, status: int, text: str, source: str = "hlingest") -> None:
        super().__init__(text)
        self.status, self.source = status, source
