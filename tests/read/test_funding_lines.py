"""Funding lines that arrive in pieces, against `json.loads` of the whole lines."""

import json
import random
from itertools import accumulate, groupby

import pytest

from hlingest.backend import choose_backend
from hlingest.engine.misc_events import MiscEventEngine
from hlingest.node.paths import Chunk, HourFile, Layout
from hlingest.node.schema import Limits
from hlingest.read.heights import Start
from tests.support.misc_events import deposit, funding, lines_of, numbered, payment, row_of

LAYOUTS = [each.value for each in Layout]
FILE = HourFile(2026102220, "misc_events/hourly/20261022/20")
START_NS, BLOCK_NS, FIRST_HEIGHT = 1792699200 * 10**9, 70 * 10**6, 100
COINS = ("BTC", "ETH", "xyz:TSLA")
BOM = b"\xef\xbb\xbf"
UNKNOWN_VALUES = (1, "}]", {"a": {"b": 1}}, [{"a": 1}], funding([payment(1, "BTC")]))


class Reading:
    """All that an engine makes of some bytes. Blocks are known by their time in ms."""

    def __init__(self, layout, chunks, **limits):
        codec = choose_backend("python", Limits(**limits)).misc_events
        self.engine = MiscEventEngine(codec, Layout(layout), Start())
        self.payments, self.ledger, self.gaps, self.ends = [], [], [], {}
        offset = 0
        for data in chunks:
            self.engine.reader.lines.feed(Chunk(FILE, offset, data))
            offset += len(data)
            self._take_blocks()
        self.engine.reader.finish()
        self._take_blocks()
        self.counts, self.problems = self.engine.tally.drain()

    def _take_blocks(self):
        while (block := self.engine.next()) is not None:
            time_ms = block.time_ns // 10**6
            self.payments += [(at_ms, index, tuple(row)) for index, at_ms, row in block.payments()]
            self.ledger += [(time_ms, i, json.loads(u.delta)) for i, u in block.ledger.items()]
            self.gaps += [(time_ms, gap.coin, gap.user) for gap in block.gaps]
            if len(block):
                self.ends[time_ms] = block.end.offset


def time_ms_of(number):
    return (START_NS + number * BLOCK_NS) // 10**6


def block_lines(layout, number, contents, **options):
    height, time_ns = FIRST_HEIGHT + number, START_NS + number * BLOCK_NS
    return lines_of(layout, height, time_ns, contents, **options)


def pieces(data, rng):
    longest = rng.choice([7, 300, 5000, 200_000] if len(data) < 10_000 else [300, 5000, 200_000])
    start = 0
    while start < len(data):
        end = start + rng.randint(1, longest)
        yield data[start:end]
        start = end


def random_payment(rng, oddness):
    value = payment(rng.randrange(10**5), rng.choice(COINS))
    if rng.random() >= oddness:
        return value
    return rng.choice(
        [
            dict(rng.sample(sorted(value.items()), len(value))),
            value | {"user": "0x" + "AB" * 20},
            value | {"new": rng.choice(UNKNOWN_VALUES)},
            {"new": rng.choice(UNKNOWN_VALUES)} | value,
            value | {"szi": None},
            {"user": value["user"]},
            rng.choice([None, 7, "text", []]),
        ]
    )


def random_contents(rng):
    contents = [deposit(rng.randrange(10**5))]
    for _ in range(rng.randrange(3)):
        count = rng.choice([0, 1, 3, 3, 20, 20, 20, 1100])
        oddness = rng.choice([0, min(4 / (count + 1), 0.5)])
        contents.append(funding([random_payment(rng, oddness) for _ in range(count)]))
    if rng.random() < 0.3:
        contents.append(rng.choice(contents))  # written twice
    if rng.random() < 0.2:
        delta = {"type": "new", "new": rng.choice(UNKNOWN_VALUES)}
        contents.append({"LedgerUpdate": {"users": [], "delta": delta}})
    return rng.sample(contents, len(contents))


def model(lines, coins, layout="streaming"):
    """The payments, ledger updates and gaps in some whole lines, none of them written again."""
    values = map(json.loads, lines)
    events = [event for value in values for event in value.get("events", [value])]
    payments, ledger, gaps = [], [], set()
    for number, (_, block) in enumerate(groupby(events, lambda event: event["time"])):
        time_ms = time_ms_of(number)
        for index, value in numbered([event["inner"] for event in block], layout):
            fields = value if isinstance(value, dict) else {}
            coin = fields.get("coin")
            if "LedgerUpdate" in fields:
                ledger.append((time_ms, index, value["LedgerUpdate"]["delta"]))
            elif "Funding" in fields or (coins and coin and coin not in coins):
                continue
            elif row := row_of(value):
                payments.append((time_ms, index, row))
            else:
                gaps.add((time_ms, coin, fields.get("user")))
    return payments, ledger, gaps


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_chunking_gives_the_payments_of_the_whole_lines(layout):
    for seed in range(25):
        rng = random.Random(seed)
        separators = rng.choice([(",", ":"), (",", ":"), (", ", ": "), (" \t, ", "  :  ")])
        blocks = [
            block_lines(layout, number, random_contents(rng), separators=separators)
            for number in range(4)
        ]
        coins = frozenset(rng.choice([(), ("BTC",)]))
        payments, ledger, gaps = model([line for block in blocks for line in block], coins, layout)
        order = rng.choice([(0, 1, 2, 3), (0, 1, 2, 1, 2, 3)])  # with a rewind
        written = [b"".join(blocks[number]) for number in order]
        written[0] = rng.choice([b"", BOM]) + written[0]
        written[-1] = written[-1].removesuffix(rng.choice([b"", b"\n"]))

        read = Reading(layout, pieces(b"".join(written), rng), allowed_coins=coins)
        assert read.payments == payments, seed
        assert (read.ledger, set(read.gaps)) == (ledger, gaps), seed
        line_ends = {number: set() for number in order}  # a rewind can replace an open block
        for number, end in zip(order, accumulate(map(len, written)), strict=True):
            later_sizes = accumulate(map(len, blocks[number][:0:-1]), initial=0)
            line_ends[number] |= {end - size for size in later_sizes}
        for number in range(3):
            assert read.ends[time_ms_of(number)] in line_ends[number], seed


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("following", [[], [deposit(1)], [funding([payment(7, "ETH")])]])
def test_a_torn_line_gives_no_payment_and_spares_the_line_joined_to_it(layout, following):
    payments = [payment(number, "BTC") for number in range(2)]
    [first] = block_lines(layout, 0, [deposit(0)])
    [torn] = block_lines(layout, 1, [funding(payments)])
    [last] = block_lines(layout, 3, [funding(payments)])
    rest = b"".join(block_lines(layout, 2, following)) + last
    expected = [(time_ms_of(3), index, row_of(each)) for index, each in enumerate(payments)]
    if following and "Funding" in following[0]:
        expected.insert(0, (time_ms_of(2), 0, row_of(payment(7, "ETH"))))
    rng = random.Random(1)
    for cut in range(torn.index(b"deltas"), len(torn) - 1):
        if torn[cut - 1 : cut].isalnum() and cut % 16:
            continue
        data = first + torn[:cut] + rest
        read = Reading(layout, pieces(data, rng))
        assert read.payments == expected, cut
        assert len(read.ledger) == 1 + (following == [deposit(1)]), cut
        assert [each.offset for each in read.problems if each.kind == "bad_line"] == [len(first)]
        assert read.gaps and read.ends[time_ms_of(3)] == len(data), cut


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_line_over_the_limit_is_a_gap_and_the_next_is_read(layout):
    [first], [long], [last] = (
        block_lines(layout, number, [funding([payment(each, "BTC") for each in range(count)])])
        for number, count in enumerate([1, 100, 2])
    )
    for seed in range(5):
        chunks = pieces(first + long + last, random.Random(seed))
        read = Reading(layout, chunks, max_line_bytes=len(long) - 1)
        places = [(time_ms_of(0), 0), (time_ms_of(2), 0), (time_ms_of(2), 1)]
        assert [each[:2] for each in read.payments] == places
        assert read.gaps and read.problems[0].offset == len(first)
        assert read.ends[time_ms_of(2)] == len(first + long + last)


def test_events_of_other_coins_take_the_same_indexes_however_they_are_cut():
    others = [payment(number, "ETH") for number in range(3)]
    others[1]["new"] = [{"a": 1}]  # where cutting stops
    alike = [each | {"szi": "9.0"} for each in others]
    contents = [funding(others), funding(others), funding(alike), funding([payment(9, "BTC")])]
    [line] = block_lines("by_block", 0, contents)
    for cut in range(0, len(line), 20):
        read = Reading("by_block", [line[:cut], line[cut:]], allowed_coins=frozenset({"BTC"}))
        assert [index for _, index, _ in read.payments] == [6], cut


def test_payments_are_packed_as_they_arrive():
    [line] = block_lines("by_block", 0, [funding([payment(each, "BTC") for each in range(2000)])])
    lines = Reading("by_block", []).engine.reader.lines
    lines.feed(Chunk(FILE, 0, line))
    assert [len(span.data) < 500 for span in lines.spans] == [True]


def test_real_payments(capture):
    path = capture.root / "excerpts/partial/misc_events_streaming/hourly/20261022/20"
    read = Reading("streaming", [bytes([each]) for each in path.read_bytes()])
    assert [(time_ms, index, row[0][:8], *row[1:]) for time_ms, index, row in read.payments] == [
        (1792699200000, 0, "0x09c8a7", "xyz:MRNA", "-0.006339", "5.65", "0.0000055276"),
        (1792699200000, 1, "0x4ef66d", "xyz:MRNA", "-0.009111", "8.12", "0.0000055276"),
    ]
