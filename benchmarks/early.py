"""From the event that changes a best bid or offer, to a subscriber who has that change."""

import gc
import statistics
from collections import defaultdict
from decimal import Decimal

import orjson
from sortedcontainers import SortedDict

from benchmarks import live, load, playing, release
from benchmarks.measure import row
from hlingest.v1 import orderbook_pb2 as pb

WARM_UP_BLOCKS = 3


def top_changes(snapshot, lines):
    """By coin: the line's index, its height, and the best bid and offer after it."""
    gc.disable()
    sizes, books, changes = {}, defaultdict(lambda: {"B": SortedDict(), "A": SortedDict()}), {}

    def resize(coin, side, px, oid, sz):
        levels = books[coin][side]
        levels[px] = levels.get(px, 0) + sz - sizes.get(oid, 0)
        sizes[oid] = sz
        if not levels[px]:
            del levels[px]

    def top(coin):
        sides = zip(books[coin].values(), (-1, 0), strict=True)
        return tuple(levels.peekitem(best) if levels else None for levels, best in sides)

    for coin, market in orjson.loads(snapshot.read_bytes())[1]:
        for side in market["book_orders"] if isinstance(market, dict) else market:
            for _, order in side:
                if not order["isTrigger"]:
                    px, sz = Decimal(order["limitPx"]), Decimal(order["sz"])
                    resize(coin, order["side"], px, order["oid"], sz)
    for index, line in enumerate(lines):
        for diff in () if line.is_status else orjson.loads(line.text)["events"]:
            coin, change = diff["coin"], diff["raw_book_diff"]
            terms = {} if change == "remove" else next(iter(change.values()))
            before, sz = top(coin), Decimal(terms.get("sz") or terms.get("newSz") or 0)
            resize(coin, diff["side"], Decimal(diff["px"]), diff["oid"], sz)
            if top(coin) != before:
                changes.setdefault(coin, []).append((index, line.height, top(coin)))
    gc.enable()
    return changes


def delays_ms(changes, happened, seen):
    """A message brings every change of its block up to the state that it shows."""
    delays, told = [], defaultdict(int)
    for arrived, data in seen:
        for bbo in pb.SubscribeBboResponse.FromString(bytes.fromhex(data)).updates:
            top = tuple(
                (Decimal(e.px), Decimal(e.sz)) if e.px else None for e in (bbo.bid, bbo.ask)
            )
            waiting = changes.get(bbo.coin, [])[told[bbo.coin] :]
            shown = [
                count
                for count, (index, height, each) in enumerate(waiting, 1)
                if (height, each) == (bbo.height, top) and happened[index] < arrived
            ]
            count = max(shown, default=0)
            delays += (
                arrived - happened[i] for i, height, _ in waiting[:count] if height == bbo.height
            )
            told[bbo.coin] += count
    return 1000 * statistics.median(delays), 1000 * statistics.quantiles(delays, n=100)[98]


def _watched(snapshot, lines, is_early, checkout=None):
    """When the lines were written, what a subscriber saw, and the daemon's share of a core."""
    first = min(line.height for line in lines) + WARM_UP_BLOCKS
    count = next(index for index, line in enumerate(lines) if line.height > first)
    with live.running(snapshot, checkout=checkout) as daemon:
        written = playing.play(lines[:count], live.SCRATCH / "data")
        live.wait_for(lambda: daemon.status().caught_up)
        with live.helper("clients", "bbo", daemon.address, is_early) as finish:
            cpu_s = daemon.cpu_s()
            written += playing.play(lines[count:], live.SCRATCH / "data")
            share = (daemon.cpu_s() - cpu_s) / (written[-1] - written[count])
            live.wait_for(lambda: daemon.status().height >= lines[-1].height - 3)
            return written, finish(), share


def early_on_all_coins():
    opening = load.short() / "opening.json"
    lines = playing.at_mainnets_pace(load.short() / "streaming", 100)
    changes, medians = top_changes(opening, lines), []
    for name, checkout in ((release.COMMIT, release.checkout()), ("now", None)):
        written, seen, share = _watched(opening, lines, True, checkout)
        median, p99 = delays_ms(changes, written, seen)
        medians.append(median)
        row(name, f"median {median:.2f} ms, p99 {p99:.1f} ms, {share:.0%} of a core")
    row("  the median, against the release's", f"{medians[1] / medians[0]:.2f}x", "<= 0.2x")


def early():
    if not load.CAPTURE.exists():
        return
    snapshot = load.capture("snapshot.json")
    events = playing.at_own_pace(load.capture("streaming"))
    changes = top_changes(snapshot, events)
    for name, is_early in (("streaming", False), ("streaming, early", True)):
        written, seen, _ = _watched(snapshot, events, is_early)
        row(
            f"real capture, {name}",
            "median {:.2f} ms, p99 {:.1f} ms".format(*delays_ms(changes, written, seen)),
        )
    ends = {each.height: each.due_s for each in events}  # when the node would write each block
    lines = sorted(playing.at_own_pace(load.capture("by_block")), key=lambda each: each.height)
    lines = [
        each._replace(due_s=max(at for height, at in ends.items() if height <= each.height))
        for each in lines
    ]
    written, seen, _ = _watched(snapshot, lines, False)
    # An event happens at its streaming line's time, on the clock of this playing.
    happened = [written[-1] + each.due_s - lines[-1].due_s for each in events]
    row(
        "real capture, by block",
        "median {:.2f} ms, p99 {:.1f} ms".format(*delays_ms(changes, happened, seen)),
    )
