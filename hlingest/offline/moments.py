"""Parses the block heights and times that users give to flags such as `--from` and `--until`."""

import contextlib
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from hlingest.errors import UsageError, printable
from hlingest.inputs.archive import Archive
from hlingest.node.times import NS_PER_DAY, NS_PER_S, format_time
from hlingest.tail.archive import first_key
from hlingest.tail.locate import height_key, time_key

_LOWEST_EPOCH_MS = 10**12  # no height is this large, and no time in milliseconds smaller
_EPOCH_SECONDS = range(1_600_000_000, 4_100_000_000)
_COMPACT_TIMES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_TIME = re.compile(r"(.*?:\d\d:\d\d)[.,](\d+)(.*)")
_DATE = re.compile(r"\d{4}([-/]?)\d\d\1\d\d")
_BLOCKS_A_DAY = 1_300_000


class Moment(NamedTuple):
    """A point in the chain's history, given as a block height or as a block time in nanoseconds."""

    value: int
    is_height: bool

    def of(self, height: int, time_ns: int) -> int:
        """Returns `height` if this moment is given as a height, and otherwise `time_ns`."""
        return height if self.is_height else time_ns

    def formatted(self) -> int | str:
        return self.value if self.is_height else format_time(self.value) + "Z"


class Extent(NamedTuple):
    """The lowest and highest heights and times that some data is known to hold; 0 if unknown."""

    heights: tuple[int, int]
    times_ns: tuple[int, int]

    def is_near(self, moment: Moment) -> bool:
        """Returns whether a height or time lies within the data's range, give or take a day."""
        low, high = self.heights if moment.is_height else self.times_ns
        day = _BLOCKS_A_DAY if moment.is_height else NS_PER_DAY
        return bool(high) and low - day <= moment.value <= high + day


def extent_of(archive: Archive) -> Extent:
    """Estimates an archive's range of heights and times from its streams' first and last files."""
    ends = [file for files in archive.kinds.values() for file in (files[0], files[-1])]
    heights, times = (
        [value for file in ends if (value := first_key(file, key, archive.open))] or [0]
        for key in (height_key, time_key)
    )
    return Extent((min(heights), max(heights)), (min(times), max(times)))


def parse_moment(
    text: str, flag: str, extent: Callable[[], Extent], *, is_end: bool = False
) -> Moment:
    """Parses a flag's value as a height or a time, using the data's range to resolve ambiguity.

    Digits such as 20260701 could be either, and mean whichever lies within a day of the range that
    `extent` returns, or a time if neither does. Raises `UsageError` if that leaves several
    meanings. With `is_end`, a date means the end of that day.
    """
    text = text.strip()
    moment, times = literal_moment(text, flag), _times_in_digits(text)
    if times:
        known = extent()
        readings = [each for each in (moment, *times) if known.is_near(each)] or times
        if len(readings) > 1:
            choices = " or ".join(
                f"height {each.value:,}" if each.is_height else str(each.formatted())
                for each in readings
            )
            raise UsageError(f"{flag} {text} is ambiguous: write {choices.removeprefix('height ')}")
        [moment] = readings
    if is_end and not moment.is_height and _DATE.fullmatch(text):
        return Moment(moment.value + NS_PER_DAY - 1, is_height=False)
    return moment


def literal_moment(text: str, flag: str) -> Moment:
    """Parses a height, an ISO 8601 time (UTC by default), or an epoch time in ms, µs or ns."""
    text = text.strip()
    digits = re.sub(r"[_,]", "", text)
    if digits.isascii() and digits.isdigit() and len(digits) < 20:
        if int(digits) < _LOWEST_EPOCH_MS:
            return Moment(int(digits), is_height=True)
        # The length tells the unit: about 13 digits are ms, 16 are µs and 19 are ns.
        ns_per_unit = 1000 ** ((19 - len(digits) + 2) // 3)
        return Moment(int(digits) * ns_per_unit, is_height=False)
    if seconds := re.fullmatch(r"([0-9]{10})\.([0-9]+)", text):
        return Moment(int(seconds[1] + seconds[2][:9].ljust(9, "0")), is_height=False)
    formatted, fraction = re.sub(r"\s*(UTC|z)$", "Z", text).replace("/", "-"), ""
    if match := _TIME.fullmatch(formatted):  # datetime would drop the nanoseconds
        formatted, fraction = match[1] + match[3], match[2]
    try:
        time = datetime.fromisoformat(formatted)
    except ValueError:
        cause = "is neither a height nor a time such as 2026-05-05T17:39:13"
        raise UsageError(f"{flag} {printable(text)} {cause}") from None
    return Moment(_nanoseconds(time) + int(fraction[:9].ljust(9, "0")), is_height=False)


def _times_in_digits(text: str) -> list[Moment]:
    """Returns the times that bare digits could mean, as epoch seconds or as a compact date."""
    if not (text.isascii() and text.isdigit() and len(text) in _COMPACT_TIMES):
        return []
    times = [int(text) * NS_PER_S] if int(text) in _EPOCH_SECONDS else []
    if "2020" <= text[:4] < "2100":
        with contextlib.suppress(ValueError):
            times.append(_nanoseconds(datetime.strptime(text, _COMPACT_TIMES[len(text)])))
    return [Moment(each, is_height=False) for each in times]


def _nanoseconds(time: datetime) -> int:
    return int(time.replace(tzinfo=time.tzinfo or UTC).timestamp()) * NS_PER_S
