"""What disks, nodes and operators do to files and snapshots."""

import json
import re

from tests.faults.scenes import BLOCKS, FIRST, NEXT_HOUR, Line, lines_of
from tests.support.lines import compact
from tests.support.simulated import DIFFS, STATUSES

FAULTS = {}
_HEIGHT = re.compile(rb'(?<="block_number":)\d+')
_TIME = re.compile(rb'(?<="block_time":")[^"]+')


def fault(function):
    FAULTS[function.__name__.replace("_", " ")] = function
    return function


def _somewhere(files, rng):
    stream = rng.choice([STATUSES, DIFFS])
    return stream, files.streams[stream], files.place(rng, stream)


def _change(files, rng, change):
    _, lines, at = _somewhere(files, rng)
    lines[at : at + 1] = [Line(h, change(data) if data else data) for h, data in lines[at : at + 1]]


def _note_lost(files, stream, lost):
    """By block, a lost line shows. Streaming, only the other stream can tell of it."""
    if files.layout == "streaming":
        files.beyond_checks |= any(_leaves_no_trace(files.scene, stream, line) for line in lost)


def _leaves_no_trace(scene, stream, line):
    try:
        [event] = json.loads(line.data)["events"]
        if stream == STATUSES:
            return event["order"]["isTrigger"]
        is_update = "update" in event["raw_book_diff"]
    except (ValueError, LookupError, TypeError):  # another fault has spoilt it, and is lost with it
        return True
    if not is_update or line.height not in scene.blocks:
        return event["user"].startswith("0xffff")
    # A taker's statuses account for a maker's update, unless something else traded or shrank too.
    takers = {
        each["order"]["oid"]
        for each in scene.events(line.height, "statuses")
        if each["status"] in ("open", "triggered") and not each["order"]["reduceOnly"]
    }
    fills = [leg for _, leg in scene.events(line.height, "fills") if leg["coin"] == event["coin"]]
    updates = [
        each
        for each in scene.events(line.height, "diffs")
        if each["coin"] == event["coin"] and "update" in each["raw_book_diff"]
    ]
    return len(updates) != sum(leg["crossed"] and leg["oid"] in takers for leg in fills)


def _lose(files, stream, start, stop):
    _note_lost(files, stream, files.streams[stream][start:stop])
    del files.streams[stream][start:stop]


@fault
def no_fault(files, rng):
    pass


@fault
def a_line_is_lost(files, rng):
    stream, _, at = _somewhere(files, rng)
    _lose(files, stream, at, at + 1)


@fault
def several_lines_are_lost(files, rng):
    stream, _, at = _somewhere(files, rng)
    _lose(files, stream, at, at + rng.randrange(2, 15))


@fault
def a_block_is_lost_from_one_stream(files, rng):
    stream, lines, _ = _somewhere(files, rng)
    _note_lost(files, stream, [line for line in lines if line.height == files.at])
    lines[:] = [line for line in lines if line.height != files.at]
    is_nowhere = all(line.height != files.at for each in files.streams.values() for line in each)
    files.beyond_checks |= is_nowhere and files.layout == "streaming"


@fault
def blocks_are_lost_from_every_stream(files, rng):
    lost = range(files.at, files.at + rng.randrange(1, 4))
    for lines in files.streams.values():
        lines[:] = [line for line in lines if line.height not in lost]
    files.beyond_checks |= files.layout == "streaming"


@fault
def a_line_is_doubled(files, rng):
    _, lines, at = _somewhere(files, rng)
    lines[at:at] = lines[at : at + 1]


@fault
def several_lines_are_doubled(files, rng):
    _, lines, at = _somewhere(files, rng)
    start = max(0, at - rng.randrange(2, 20))
    lines[at:at] = lines[start : rng.randint(start, at)]


@fault
def a_stray_old_line(files, rng):
    _, lines, at = _somewhere(files, rng)
    lines[at:at] = rng.sample(lines[:at], min(at, 1))


@fault
def a_line_comes_after_its_block(files, rng):
    stream, lines, at = _somewhere(files, rng)
    late = lines[at : at + 1]
    _lose(files, stream, at, at + 1)
    later = [index for index, line in enumerate(lines) if index >= at and line.height > files.at]
    if later:
        lines[(to := rng.choice(later[:10]) + 1) : to] = late


@fault
def a_line_of_log_text(files, rng):
    _, lines, at = _somewhere(files, rng)
    text = b"2026-05-05T12:00:00.5Z WARN >>> peer 7 timed out" + rng.choice([b"\n", b""])
    lines.insert(at, Line(files.at, text))


@fault
def a_line_is_overwritten(files, rng):
    junk = rng.choice([b"garbage", bytes(300), rng.randbytes(200)])
    _change(files, rng, lambda data: junk + b"\n")


@fault
def a_line_is_torn(files, rng):
    _change(files, rng, lambda data: data[: rng.randint(1, max(1, len(data) - 2))])


@fault
def a_flipped_bit(files, rng):
    def flip(data):
        at = rng.randrange(len(data))
        flipped = data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]
        files.beyond_checks |= _is_json(flipped) and not _is_checked(files, data, flipped)
        return flipped

    _change(files, rng, flip)


def _is_json(data):
    try:
        json.loads(data)
    except ValueError:
        return False
    return True


def _is_checked(files, right, flipped):
    """Whether the flip lies in an envelope, a remove, or the terms of an `Alo` order's `new`."""
    if not _is_json(right):
        return False
    before, after = json.loads(right), json.loads(flipped)
    pairs = zip(before.get("events", ()), after.get("events", ()), strict=False)
    changed = [pair for pair in pairs if pair[0] != pair[1]]
    if not changed or before.get("block_number") not in files.scene.blocks:
        return not changed
    [(event, became)] = changed[:1]
    if "raw_book_diff" not in event or event["user"].startswith("0xffff"):
        return False
    alo = {
        each["order"]["oid"]
        for each in files.scene.events(before["block_number"], "statuses")
        if each["order"]["tif"] == "Alo" and not each["order"]["reduceOnly"]
    }
    is_usual = event["raw_book_diff"] == "remove" or set(event["raw_book_diff"].get("new", "")) == {
        "sz"
    }
    return is_usual and event["oid"] in alo and became.keys() == event.keys()


@fault
def a_wild_height(files, rng):
    height = rng.choice(
        [0, 7, 2**62, 10**12, files.at * 2, files.at + 5000, files.at + rng.randint(-12, 12)]
    )
    _change(files, rng, lambda data: _HEIGHT.sub(b"%d" % height, data, count=1))


@fault
def a_wild_height_opens_an_hour(files, rng):
    _, lines, at = _somewhere(files, rng)
    wild = [Line(h, _HEIGHT.sub(b"99985148100", data)) for h, data in lines[at : at + 1]]
    lines[at : at + rng.randrange(2)] = [NEXT_HOUR, *wild]


@fault
def a_wild_time(files, rng):
    time = rng.choice([b"1970-01-01", b"2026-05-04", b"2026-05-06", b"2126-05-05"]) + b"T12:00:00.1"
    _change(files, rng, lambda data: _TIME.sub(time, data, count=1))


def _die(files, rng, stream):
    """Cuts the stream short at a line of the height `at`, or inside it."""
    lines, at = files.streams[stream], files.place(rng, stream)
    torn = lines[at : at + rng.randrange(2)]
    lines[at:] = [Line(height, data[: rng.randrange(len(data) + 1)]) for height, data in torn]
    return lines


@fault
def the_node_dies_and_rewinds(files, rng):
    first, new_hour = files.at - rng.randrange(8), [NEXT_HOUR] * rng.randrange(2)
    for stream in files.streams:
        lines = _die(files, rng, stream)
        lines += new_hour + files.written(stream, first, files.last, local_ns=18 * 10**17)


@fault
def the_node_dies_and_comes_back_ahead(files, rng):
    for stream in files.streams:
        lines = _die(files, rng, stream)
        lines += files.written(stream, FIRST + BLOCKS + 115, FIRST + BLOCKS + 118)


@fault
def the_node_moves_to_another_chain(files, rng):
    for stream in files.streams:
        lines = _die(files, rng, stream)
        lines += [NEXT_HOUR, *lines_of(files.scene.other_chain, files.layout, stream)]


@fault
def the_files_end_inside_a_block(files, rng):
    for stream, lines in files.streams.items():
        at = files.place(rng, stream) + rng.randrange(2)
        # What is cut from both streams alike passes the checks.
        files.beyond_checks |= files.layout == "streaming"
        del lines[at:]


@fault
def an_hour_rolls_over(files, rng):
    for stream, lines in files.streams.items():
        lines.insert(files.place(rng, stream), NEXT_HOUR)


@fault
def an_hour_is_cut_short(files, rng):
    _, lines, at = _somewhere(files, rng)
    torn = [Line(height, data[: len(data) // 2]) for height, data in lines[at : at + 1]]
    lines[at : at + rng.randrange(1, 40)] = [*torn, NEXT_HOUR]


@fault
def the_snapshot_has_a_wrong_height(files, rng):
    height = files.start + rng.choice([1, 1, 2, 3, -1, -2])
    files.snapshot = re.sub(rb"^\[\d+", b"[%d" % height, files.snapshot)
    files.claimed = height


@fault
def the_snapshot_is_cut_short(files, rng):
    files.snapshot = files.snapshot[: rng.randrange(len(files.snapshot) + 1)]


@fault
def the_snapshot_has_a_corrupt_entry(files, rng):
    places = [match.end() for match in re.finditer(rb'"sz":"', files.snapshot)]
    at = rng.choice(places or [0])
    files.snapshot = files.snapshot[:at] + b"x" + files.snapshot[at:]


@fault
def the_snapshot_has_a_flipped_bit(files, rng):
    data = bytearray(files.snapshot or b" ")
    data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
    files.snapshot = bytes(data)
    files.beyond_checks |= _is_json(files.snapshot)


def _edit_markets(files, edit):
    if _is_json(files.snapshot) and not files.beyond_checks:
        height, markets = json.loads(files.snapshot)
        files.snapshot = compact([height, edit(markets)])


@fault
def the_snapshot_has_only_some_coins(files, rng):
    _edit_markets(files, lambda markets: rng.sample(markets, max(0, len(markets) - 2)))
    files.beyond_checks = True


@fault
def the_snapshot_has_no_trigger_orders(files, rng):
    _edit_markets(
        files,
        lambda markets: [
            [coin, each["book_orders"] if isinstance(each, dict) else each]
            for coin, each in markets
        ],
    )
