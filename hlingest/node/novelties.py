"""Counts and reports the changes in the node's output that an upgrade of the node can bring.

One kind of counter is for fields that the schema does not know. The other is for events that the
compiled scanner left to pydantic, by the field at which it gave up.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

from hlingest.errors import printable

UNKNOWN_FIELD = "unknown_field:"
SLOW_FIELD = "slow_field:"
UNKNOWN_FIELD_WARNING = "the node writes a field that hlingest does not know"
MAX_NAMES = 100  # of each kind; further ones are counted together

_OTHERS = "(others)"
_MAX_NAME_LENGTH = 80
_MOST_SLOW_SHARE = 0.01
_READ_COUNTERS = ("statuses", "diffs", "fills", "filtered")
_SHOWN_FIELDS = 3


def unknown_field(place: str, key: str) -> str:
    """Returns the counter's name for an unknown key. `place` names its object, such as `order`."""
    return f"{UNKNOWN_FIELD}{place}.{printable(key, _MAX_NAME_LENGTH)}"


def slow_field(key: str) -> str:
    """Returns the name of the counter for events that the compiled scanner refused at this key.

    The key is empty for a refusal outside any field.
    """
    return SLOW_FIELD + printable(key, _MAX_NAME_LENGTH)


class BoundedNames:
    """A cap on how many field names get a counter of their own, since input can have any number."""

    def __init__(self) -> None:
        self._names: dict[str, set[str]] = {UNKNOWN_FIELD: set(), SLOW_FIELD: set()}

    def add_counts(self, found: Mapping[str, int], totals: Counter[str]) -> None:
        """Adds the field counters in `found` to `totals`, merging names beyond the cap into one."""
        for counter, count in found.items():
            totals[self._counter_for(counter)] += count

    def _counter_for(self, counter: str) -> str:
        kind = UNKNOWN_FIELD if counter.startswith(UNKNOWN_FIELD) else SLOW_FIELD
        names = self._names[kind]
        if len(names) < MAX_NAMES:
            names.add(counter)
        return counter if counter in names else kind + _OTHERS


def counts_of(kind: str, counts: Mapping[str, int]) -> dict[str, int]:
    """Returns the non-zero counters with the prefix `kind`, keyed by their field's name."""
    return {name.removeprefix(kind): n for name, n in counts.items() if n and name.startswith(kind)}


def is_novelty(counter: str) -> bool:
    """Returns whether a counter counts an unknown field, or one that the scanner refused."""
    return counter.startswith((UNKNOWN_FIELD, SLOW_FIELD))


def events_read(counts: Mapping[str, int]) -> int:
    return sum(counts.get(name, 0) for name in _READ_COUNTERS)


def slow_path_warning(counts: Mapping[str, int]) -> str | None:
    """Returns a warning with the causes if over 1% of events needed pydantic, or else None."""
    by_field, events = counts_of(SLOW_FIELD, counts), events_read(counts)
    if (slow := sum(by_field.values())) <= _MOST_SLOW_SHARE * events:
        return None
    worst = sorted(by_field, key=by_field.__getitem__, reverse=True)[:_SHOWN_FIELDS]
    causes = ", ".join(f"the field '{key}'" if key else "the shape of the line" for key in worst)
    return (
        f"{slow / max(events, slow):.1%} of the events are read by pydantic, which is some ten "
        f"times slower, because the scanner does not take how the node writes {causes}"
    )


def warnings(counts: Mapping[str, int]) -> Iterator[str]:
    """Yields the warnings about unknown fields and slow parsing to show after a run over files."""
    for field, count in sorted(counts_of(UNKNOWN_FIELD, counts).items()):
        yield f"{UNKNOWN_FIELD_WARNING}: {field} ({count:,} in all)"
    if warning := slow_path_warning(counts):
        yield warning
