"""Seeded mutations of valid lines through both engines, which must agree.

`make fuzz` runs this on a build with AddressSanitizer and UBSan: fuzz.py FIRST_SEED COUNT.
"""

import json
import random
import re
import sys
import tempfile
from dataclasses import replace
from decimal import Decimal
from functools import cache
from pathlib import Path

import orjson

from hlingest.backend import choose_backend
from hlingest.engine.fills import FillEngine
from hlingest.errors import InputError
from hlingest.node.paths import Chunk, HourFile, Layout
from hlingest.node.schema import DiffJson, FillJson, Limits, OrderJson, StatusJson
from hlingest.offline.drive import Totals, drive_events
from hlingest.read.heights import Start
from hlingest.serve.api import node_json
from hlingest.serve.rpc.wire import encode_changes
from hlingest.sim import LAYOUTS, PROFILES
from hlingest.store.dump import dump
from tests.native import fuzz_updates
from tests.support.lines import run_engine
from tests.support.simulated import FILLS, Node

PROFILE = replace(
    PROFILES["small"], books=4, resting_orders=40, stops=8, statuses_per_block=12, stop_share=0.2
)
LIMITS = [
    Limits(),
    Limits(max_price=Decimal("81307"), max_size=Decimal("0.5"), max_coin_length=3, max_markets=4),
    Limits(allowed_coins=frozenset({"BTC", "SOL"})),
]
BYTES = b'"\\{}[],:.-+0019aefxAB \t\r\n\x00\x1f\x7f\x80\xff'
VALUES = [
    *b"null true false 0 -0 00 01 -1 1.0 1e3 [] {}".split(),
    *b'"" "0.0" "00.50" "1." ".5" "5" "1e2" "-1.0"'.split(),
    *b'"0.000000001" "1234567.8899999999" "92233720368.54775808" "10000000000.00000001"'.split(),
    *b'"999999999999999999.99999999" "1000000000000000000.0" "18446744073709551616.0"'.split(),
    *b"999999999999999999 9223372036854775807 9223372036854775808 9000000000000 2147483648".split(),
    *b'"open" "triggered" "Ioc" "Ask" "B\\u0054C" "a\\"b" "\\ud800" "BTC" "remove" "N/A"'.split(),
    *b'"2026-02-31T23:59:59.000000000" "2026-05-05T24:00:00.000000000"'.split(),
    b'"2026-05-05T12:00:00.5"',
    '"é"'.encode(),
    b'"0x' + b"AB" * 20 + b'"',
    b'"%b"' % (b"x" * 65),
    b'"%b"' % (b"x" * 129),
    b"[" * 40 + b"]" * 40,
    b"[" * 199 + b"]" * 199,
]
# For unknown keys: what JSON allows, and what it nearly does.
ANY_JSON = [
    *VALUES,
    *b"1.50 -0.0 1E+2 1e-7 1e999 1e 1.e3 - +1 NaN Infinity nul truee 0x10".split(),
    *rb'"\n" "\x" "\u12" "\u00e9" "\ud83d\ude00" "\ud83d" "\ude00" "\ud83d\u0041"'.split(),
    *rb'"\\" "\/"'.split(),
    *(b'"%b"' % text for text in (b"\xc0\x80", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", b"\xe2\x82")),
    *b'[1,] [,1] [1}  {"a"} {"a":} {"a":1,} {1:2} {"a":1,"a":2} [[],{}] "}]"'.split(),
    *(b"9" * digits for digits in (20, 100, 101, 400)),
    *(b'{"a":[' * depth + b"1" + b"]}" * depth for depth in (15, 16, 17, 101)),
    '"€😀"'.encode(),
    b'"a\tb"',
    b'{ "a b" : [ 1 , "c\\" d" , null ] }',
]
UNKNOWN_KEYS = [b"novel", b"user", b"new", b"", b"a b", b"\\u0063oin", "é".encode(), b"k" * 129]
OPTIONAL_KEYS = sorted(
    {key for kind in (StatusJson, OrderJson, DiffJson, FillJson) for key in kind.__optional_keys__}
)
FIELD = re.compile(rb'("\w+" ?: ?)("[^"]*"|[\w.]+),?')
COINS = {"BTC", "ETH", "SOL"}


def mutate(rng, data):
    at = rng.randrange(len(data) + 1)
    field = FIELD.search(data, at)
    kind = rng.randrange(9)
    if kind == 0 or not field:
        return data[:at] + bytes([rng.choice(BYTES)]) + data[at + rng.randrange(2) :]
    if kind == 1:
        return data[:at] + data[at + rng.randrange(1, 600) :]
    if kind == 2:
        return data[:at] if rng.random() < 0.3 else data[:at] + data[rng.randrange(at + 1) :]
    before, after = data[: field.start()], data[field.end() :]
    if kind == 3:
        return before + after
    if kind == 4:
        return (
            before
            + rng.choice([b'"novel":', field[1]])
            + rng.choice(VALUES)
            + b","
            + field[0]
            + after
        )
    if kind == 5 and (other := FIELD.match(after)) and other[0].endswith(b","):
        return before + other[0] + field[0] + after[other.end() :]
    if kind == 6:
        alike = [each[2] for each in FIELD.finditer(data) if each[1] == field[1]]
        return before + field[1] + rng.choice(alike) + data[field.end(2) :]
    return before + field[1] + rng.choice(VALUES) + data[field.end(2) :]


def add_unknown_field(rng, data):
    if not (opening := re.compile(rb'[{,]"\w+":').search(data, rng.randrange(len(data) + 1))):
        return data
    field = b'"%b":%b,' % (rng.choice(UNKNOWN_KEYS), rng.choice(ANY_JSON))
    at = opening.start() + 1
    return data[:at] + field * rng.choice([1, 1, 1, 2]) + data[at:]


def upgraded(rng, data):
    """Writes every line as a later node might: with other keys, in another order and spacing."""
    separators = rng.choice([(",", ":"), (", ", ": "), (" ,\t", " : ")])
    absent = rng.sample(OPTIONAL_KEYS, rng.choice([0, 1, 5]))
    added = {f"later{n}": rng.choice([None, 1.5, "é\n", [{"a": []}]]) for n in range(2)}
    share, is_shuffled = rng.choice([0, 0.1, 1]), rng.random() < 0.5

    def changed(pairs):
        if any(key == "book_orders" for key, _ in pairs):
            return dict(pairs)
        pairs = [pair for pair in pairs if pair[0] not in absent]
        pairs += [pair for pair in added.items() if rng.random() < share]
        return dict(rng.sample(pairs, len(pairs)) if is_shuffled else pairs)

    values = (json.loads(line, object_pairs_hook=changed) for line in data.splitlines())
    return "".join(json.dumps(each, separators=separators) + "\n" for each in values).encode()


@cache
def sample(layout, seed):
    with tempfile.TemporaryDirectory() as folder:
        node = Node(Path(folder), layout, seed, PROFILE)
        blocks = node.write(node.make(6))
        fills = node.path(FILLS).read_bytes() if node.path(FILLS).exists() else b""
        return (*node.stream_bytes(blocks), node.opening.read_bytes(), fills)


@cache
def backends(limits):
    return [choose_backend(engine, limits) for engine in ("native", "python")]


def parsed(text):
    """The engines may spell a passed-on value differently, as `1.50` and `1.5`."""
    return json.loads(text, parse_constant=int)  # which raises: NaN and Infinity are no JSON


def meaning(item):
    """Returns an event or a change with the JSON in it parsed."""
    if isinstance(item, bytes):
        return parsed(item if item.startswith(b"[") else b"{%b}" % item[1:])
    return tuple(map(meaning, item)) if isinstance(item, tuple) else item


def shown_counts(counts):
    hidden = ("read_by", "slow_field")
    return {name: n for name, n in counts.items() if n and not name.startswith(hidden)}


def fills_of(backend, layout, data):
    """Returns the blocks of fills, and the totals of reading them."""
    engine, totals = FillEngine(backend.fills, Layout(layout), Start()), Totals()
    blocks = list(drive_events(engine, iter([Chunk(HourFile(0, "fills"), 0, data)])))
    totals.absorb(engine.tally)
    return blocks, totals


def observed_fills(backend, layout, data):
    blocks, totals = fills_of(backend, layout, data)
    fills = [
        (block.height, index, list(fill[1]), parsed(orjson.dumps(fill)))
        for block in blocks
        for index, fill in block.fills.items()
    ]
    return fills, totals.problems, shown_counts(totals.counts)


def observed(backend, layout, statuses, diffs=None, opening=None, fills=b"", chunk=1 << 20):
    """All that a user can see of a run."""
    try:
        outcome = run_engine(backend, layout, statuses, diffs, opening, chunk)
    except InputError as error:
        return str(error)
    state, updates = outcome.state, outcome.updates
    seen = {
        "books": parsed(b"".join(dump(state.height, state.freeze(), emptied_in_place=True))),
        "problems": outcome.problems,
        "counts": shown_counts(outcome.counts),
        "fills": observed_fills(backend, layout, fills),
    }
    for name in ("changes", "stop_changes", "statuses", "diffs", "lowered"):
        seen[name] = [meaning(item) for update in updates for item in getattr(update, name)]
    seen["blocks"] = [(each.height, each.time_ns, each.local_ns, each.touched) for each in updates]
    seen["deltas"] = [
        encode_changes(changes, range(len(changes)), update.statuses.endings())
        for update in updates
        for changes in update.changes.by_coin().values()
    ]
    seen["snapshots"] = [
        encode_changes(market.orders, range(1, 10**6), {}) for market in state.freeze().values()
    ]
    seen["l4Book"] = [
        {coin: parsed(b"[%b]" % text) for coin, text in node_json.events(batch, COINS).items()}
        for update in updates
        for batch in (update.statuses, update.diffs)
    ]
    seen["l4Book snapshots"] = [
        parsed(b"[%b]" % node_json.orders(market.orders, 0, 10**6, market.children))
        for market in state.freeze().values()
    ]
    seen["checksums"] = [state.table.checksum(coin) for coin in state.table.coins()]
    return seen


def check(seed):
    rng = random.Random(seed)
    layout = rng.choice(LAYOUTS)
    inputs = list(sample(layout, rng.randrange(8)))
    if rng.random() < 0.5:
        inputs = [upgraded(rng, each) for each in inputs]
    for _ in range(rng.randrange(1, 8)):
        which = rng.choice([0, 0, 0, 1, 1, 2, 3, 3])
        inputs[which] = rng.choice([mutate, mutate, add_unknown_field])(rng, inputs[which])
    if rng.random() < 0.3:
        inputs[1] = None
    chunk = rng.choice([1 << 20, 1 << 20, 1500])
    native, python = (
        observed(each, layout, *inputs, chunk) for each in backends(rng.choice(LIMITS))
    )
    different = isinstance(native, dict) and [
        name for name in native if native[name] != python[name]
    ]
    assert native == python, f"seed {seed}, {layout}: the engines differ in {different}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        check(seed)
        fuzz_updates.check(seed)
    print(f"{count} mutated runs agree")
