"""Seeded mutations of valid lines through both engines, which must agree.

`make fuzz` runs this on a build with AddressSanitizer and UBSan: fuzz.py FIRST_SEED COUNT.
"""

import random
import re
import sys
import tempfile
from dataclasses import replace
from decimal import Decimal
from functools import cache
from pathlib import Path

from hlingest.backend import choose_backend
from hlingest.errors import InputError
from hlingest.node.schema import Limits
from hlingest.serve.rpc.wire import encode_changes
from hlingest.sim import LAYOUTS, PROFILES
from hlingest.store.dump import dump
from tests.support.lines import run_engine
from tests.support.simulated import Node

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
FIELD = re.compile(rb'("\w+":)("[^"]*"|[\w.]+),?')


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


@cache
def sample(layout, seed):
    with tempfile.TemporaryDirectory() as folder:
        node = Node(Path(folder), layout, seed, PROFILE)
        return (*node.stream_bytes(node.make(6)), node.opening.read_bytes())


@cache
def backends(limits):
    return [choose_backend(engine, limits) for engine in ("native", "python")]


def observed(backend, layout, *inputs):
    """All that a user can see of a run."""
    try:
        outcome = run_engine(backend, layout, *inputs)
    except InputError as error:
        return str(error)
    state, updates = outcome.state, outcome.updates
    seen = {
        "books": b"".join(dump(state.height, state.freeze(), emptied_in_place=True)),
        "problems": outcome.problems,
        "counts": {name: n for name, n in outcome.counts.items() if n and "read_by" not in name},
    }
    for name in ("changes", "stop_changes", "statuses", "diffs", "lowered"):
        seen[name] = [item for update in updates for item in getattr(update, name)]
    seen["blocks"] = [(each.height, each.time_ns, each.local_ns, each.touched) for each in updates]
    seen["deltas"] = [
        encode_changes(changes, range(len(changes)), update.statuses.endings())
        for update in updates
        for changes in update.changes.by_coin().values()
    ]
    seen["snapshots"] = [
        encode_changes(market.orders, range(1, 10**6), {}) for market in state.freeze().values()
    ]
    seen["checksums"] = [state.table.checksum(coin) for coin in state.table.coins()]
    return seen


def check(seed):
    rng = random.Random(seed)
    layout = rng.choice(LAYOUTS)
    inputs = list(sample(layout, rng.randrange(8)))
    for _ in range(rng.randrange(1, 6)):
        which = rng.choice([0, 0, 0, 1, 1, 2])
        inputs[which] = mutate(rng, inputs[which])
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
    print(f"{count} mutated runs agree")
