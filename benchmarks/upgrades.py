"""What a node upgrade costs: a replay of the same events in other spellings."""

import re

from benchmarks import load
from benchmarks.measure import in_turns, replay, row

BLOCKS = 150
NEW_FIELD = rb'"addedLater":{"level":2,"tag":"abc"},'

# Each is a pattern and what replaces it, in every line of every stream.
SPELLINGS = {
    "today's spelling": (rb"\A", rb""),
    "a new field in each status": (rb'"status":', NEW_FIELD + rb"\g<0>"),
    "a new field in each order, with its own value": (
        rb'"oid":(\d+),"timestamp":',
        rb'"oid":\1,"priority":\1,"timestamp":',
    ),
    "a new field in each diff": (rb'"raw_book_diff":', NEW_FIELD + rb"\g<0>"),
    "a new field in each fill and envelope": (rb'"(?:events|tid)":', NEW_FIELD + rb"\g<0>"),
    "two fields of each order swapped": (rb'("limitPx":"[^"]*"),("sz":"[^"]*")', rb"\2,\1"),
    "no optional field that is null": (rb',"(?:hash|builder|cloid|twapId)":null', rb""),
    "a space after each comma and colon": (rb'(":|,)(?=["{\[\dtfn])', rb"\1 "),
}


def _respelled(number, pattern, replacement):
    source = load.short() / "by_block"

    def build(folder):
        for path in load.files_of(source):
            (target := folder / path.relative_to(source)).parent.mkdir(parents=True)
            with path.open("rb") as lines, target.open("wb") as out:
                for _ in range(BLOCKS):
                    out.write(re.sub(pattern, replacement, next(lines)))

    return load.built(f"spelling-{number}", build)


def upgrades():
    opening = load.short() / "opening.json"
    folders = [_respelled(number, *each) for number, each in enumerate(SPELLINGS.values())]

    def seconds(folder):
        result = replay(folder, "--snapshot", opening, repeats=1)
        assert not result["counters"].get("read_by_pydantic"), result
        return result["loop_s"]

    usual, *others = in_turns(seconds, folders)
    for name, times in zip(list(SPELLINGS)[1:], others, strict=True):
        row(name, f"{min(times) / min(usual):.2f}x today's time", "<= 1.3x")
