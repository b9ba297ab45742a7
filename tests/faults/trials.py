"""Seeded trials: spoil a scene's files, replay them, and judge every block by the truth."""

import random
import traceback
from functools import cache

from hlingest.backend import choose_backend
from hlingest.book.quality import Quality
from hlingest.engine.books import Engine
from hlingest.errors import InputError
from hlingest.node.paths import Chunk, HourFile, Layout, Stream
from hlingest.node.schema import Limits
from hlingest.offline.drive import drive
from tests.faults.catalog import FAULTS
from tests.faults.scenes import BLOCKS, FIRST, NEXT_HOUR, Files, scene_of
from tests.support.lines import listing, load

RIGHT, LABELLED, NEEDLESS = "right", "labelled", "needlessly damaged"
WRONG, BEYOND, REFUSED, CRASHED = "wrong but exact", "beyond any check", "refused", "crashed"
VERDICTS = (RIGHT, LABELLED, NEEDLESS, WRONG, BEYOND, REFUSED, CRASHED)
SCENES = 100


@cache
def _backend(engine):
    return choose_backend(engine, Limits())


def set_up(seed):
    """The faults' names, and the files. Half of them end soon after the last fault."""
    rng = random.Random(seed)
    names = rng.choices(list(FAULTS), k=rng.choice([1, 1, 1, 2, 3]))
    start = FIRST + rng.randrange(5)
    heights = sorted(rng.randint(max(start, FIRST + 1), FIRST + BLOCKS - 3) for _ in names)
    last = rng.choice([heights[-1] + rng.randrange(3), FIRST + BLOCKS])
    layout = rng.choice(["by_block", "streaming"])
    files = Files(scene_of(rng.randrange(SCENES)), layout, start, last)
    for name, files.at in zip(names, heights, strict=True):
        FAULTS[name](files, rng)
    if files.claimed and not files.can_tell_claimed_height():
        files.beyond_checks = True
    return names, files, rng.choice([1 << 20, 3000])


def run_trial(seed, engine):
    """The faults' names, the layout, the verdict, and what was wrong."""
    names, files, chunk_bytes = set_up(seed)
    try:
        verdict, note = _replay(_backend(engine), files, chunk_bytes)
    except InputError as error:
        verdict, note = REFUSED, str(error)
    except Exception:
        verdict, note = CRASHED, traceback.format_exc()
    return names, files.layout, verdict, note


def _chunks(lines, size):
    hours = [[]]
    for line in lines:
        hours.append([]) if line is NEXT_HOUR else hours[-1].append(line.data)
    for hour, data in enumerate(map(b"".join, hours)):
        file = HourFile(2026050500 + hour, str(hour))
        yield from (Chunk(file, at, data[at : at + size]) for at in range(0, len(data), size))


def _replay(backend, files, chunk_bytes):
    state = load(backend, files.snapshot)
    sources = {Stream(name): _chunks(lines, chunk_bytes) for name, lines in files.streams.items()}
    engine = Engine(backend, state, Layout(files.layout), sources.keys())
    updates = drive(engine, sources)
    while True:
        is_over = next(updates, None) is None
        wrong = _wrong_coins(files.scene, state)
        if exact := [coin for coin in wrong if state.qualities.of(coin) is Quality.EXACT]:
            return BEYOND if files.beyond_checks else WRONG, f"{exact} at {state.height}"
        if is_over and state.qualities.worst() is Quality.EXACT:
            return RIGHT, ""
        if is_over:
            return LABELLED if wrong else NEEDLESS, str(engine.tally.drain()[1][:1])


def _wrong_coins(scene, state):
    books, truth = listing(state), scene.books.get(state.height, {})
    wrong = {coin for coin in {*books, *truth} if books.get(coin) != truth.get(coin)}
    if state.lists_stops:
        held = {
            stop.oid: coin for coin in state.stops.coins() for stop in state.stops.of_coin(coin)
        }
        true_stops = scene.stops.get(state.height, {})
        wrong.update(coin for _, coin in held.items() ^ true_stops.items())
    return sorted(wrong)
