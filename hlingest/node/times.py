"""Converts between the node's time strings and UTC nanoseconds since the epoch."""

import calendar
import time
from functools import lru_cache

NS_PER_MS = 1_000_000
NS_PER_S = 1_000_000_000
NS_PER_DAY = 86_400 * NS_PER_S

TIME_PATTERN = (
    r"^(19[7-9][0-9]|2[01][0-9]{2})-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])"
    r"T([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](\.[0-9]{1,9})?Z?$"
)


@lru_cache(maxsize=256)
def parse_time(text: str) -> int:
    """Returns the nanoseconds since the epoch of a time string that matches `TIME_PATTERN`."""
    fields = (text[:4], text[5:7], text[8:10], text[11:13], text[14:16], text[17:19])
    seconds = calendar.timegm(tuple(map(int, fields)))
    return seconds * NS_PER_S + int(text[20:].rstrip("Z").ljust(9, "0"))


@lru_cache(maxsize=256)
def format_time(time_ns: int) -> str:
    """Formats nanoseconds since the epoch as the node does, with nine decimals and no zone."""
    seconds, fraction = divmod(time_ns, NS_PER_S)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(seconds))}.{fraction:09d}"


def format_date(day: int) -> str:
    """Formats a number of days since the epoch as YYYY-MM-DD."""
    return format_time(day * NS_PER_DAY)[:10]
