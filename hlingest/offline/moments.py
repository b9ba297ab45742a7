"""Heights and times as people give them."""

import re
from datetime import UTC, datetime
from typing import NamedTuple

from hlingest.errors import UsageError, printable
from hlingest.node.times import NS_PER_S

_LOWEST_EPOCH_MS = 10**12  # no height is this large, and no time in milliseconds smaller
_TIME = re.compile(r"(.*?:\d\d:\d\d)[.,](\d+)(.*)")


class Moment(NamedTuple):
    """A height or a time."""

    value: int
    is_height: bool

    def of(self, height: int, time_ns: int) -> int:
        return height if self.is_height else time_ns


def parse_moment(text: str, flag: str) -> Moment:
    """A height, an ISO 8601 time (UTC unless it says otherwise), or epoch ms, µs or ns."""
    text = text.strip()
    digits = re.sub(r"[_,]", "", text)
    if digits.isascii() and digits.isdigit() and len(digits) < 20:
        if int(digits) < _LOWEST_EPOCH_MS:
            return Moment(int(digits), is_height=True)
        return Moment(int(digits) * 1000 ** ((19 - len(digits) + 2) // 3), is_height=False)
    spelled, fraction = re.sub(r"\s*(UTC|z)$", "Z", text).replace("/", "-"), ""
    if match := _TIME.fullmatch(spelled):  # datetime would drop the nanoseconds
        spelled, fraction = match[1] + match[3], match[2]
    try:
        time = datetime.fromisoformat(spelled)
    except ValueError:
        cause = "is neither a height nor a time such as 2026-05-05T17:39:13"
        raise UsageError(f"{flag} {printable(text)} {cause}") from None
    seconds = int(time.replace(tzinfo=time.tzinfo or UTC).timestamp())
    return Moment(seconds * NS_PER_S + int(fraction[:9].ljust(9, "0")), is_height=False)
