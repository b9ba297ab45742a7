import json
import re
from collections import Counter, defaultdict
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import pytest

from hlingest.errors import UsageError
from hlingest.sim import PROFILES, SimNode

SMALL = PROFILES["small"]
SYSTEM_USER = "0x" + "f" * 40


class Block(NamedTuple):
    time_ms: int
    statuses: list
    diffs: list
    fills: list


class Run:
    """A node's opening snapshot, blocks and closing snapshot, all parsed."""

    def __init__(self, folder, profile, blocks):
        self.node = SimNode(1, profile)
        self.opening = self._snapshot(folder / "opening.json")
        self.raw = [self.node.next_block() for _ in range(blocks)]
        self.closing = self._snapshot(folder / "closing.json")
        self.blocks = [
            Block(b.time_ns // 10**6, parse(b.statuses), parse(b.diffs), parse(b.fills))
            for b in self.raw
        ]
        self.statuses = [status for block in self.blocks for status in block.statuses]
        self.diffs = [diff for block in self.blocks for diff in block.diffs]
        self.fills = [fill for block in self.blocks for fill in block.fills]

    def _snapshot(self, path):
        self.node.write_snapshot(path)
        height, markets = json.loads(path.read_bytes())
        assert height == self.node.height
        return dict(markets)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("run"), replace(SMALL, taker_share=0.05), 1000)


def parse(events):
    return [json.loads(event) for event in events]


def change(diff):
    """A diff's kind and its fields."""
    body = diff["raw_book_diff"]
    return ("remove", {}) if body == "remove" else next(iter(body.items()))


def resting(snapshot):
    return [entry for book in snapshot.values() for side in book["book_orders"] for entry in side]


def stops(snapshot):
    return {o["oid"]: o for book in snapshot.values() for _, o in book["untriggered_orders"]}


def queues(snapshot):
    """Naive books: `[user, oid, size]` in queue order, by coin and side, then by price."""
    sides = defaultdict(lambda: defaultdict(list))
    for user, o in resting(snapshot):
        sides[o["coin"], o["side"]][Decimal(o["limitPx"])].append(
            [user, o["oid"], Decimal(o["sz"])]
        )
    return sides


def flatten(sides):
    return {(*key, px): queue for key, side in sides.items() for px, queue in side.items() if queue}


def place_of(queue, oid):
    return [entry[1] for entry in queue].index(oid)


def apply_diff(sides, diff):
    side, px = sides[diff["coin"], diff["side"]], Decimal(diff["px"])
    kind, fields = change(diff)
    queue = side[px]
    if kind == "new":
        place = place_of(queue, fields["insertBefore"]) if "insertBefore" in fields else len(queue)
        queue.insert(place, [diff["user"], diff["oid"], Decimal(fields["sz"])])
    elif kind == "update":
        entry = queue[place_of(queue, diff["oid"])]
        assert entry[2] == Decimal(fields["origSz"])
        entry[2] = Decimal(fields["newSz"])
    else:
        del queue[place_of(queue, diff["oid"])]
    if not queue:
        del side[px]


def match(sides, user, order):
    coin, side, limit = order["coin"], order["side"], Decimal(order["limitPx"])
    left = Decimal(order["sz"])
    makers = sides[coin, "A" if side == "B" else "B"]
    reached = [px for px in makers if (px <= limit if side == "B" else px >= limit)]
    for px in sorted(reached, reverse=side == "A"):
        for entry in makers[px]:
            if entry[0] != user:  # the user's own orders get a status that cancels them
                traded = min(left, entry[2])
                left -= traded
                entry[2] -= traded
        makers[px] = [entry for entry in makers[px] if entry[2]]
    if left and order["tif"] in ("Alo", "Gtc", None):
        sides[coin, side][limit].append([user, order["oid"], left])


def test_a_seed_fixes_every_byte(tmp_path):
    def output(seed):
        node = SimNode(seed)
        blocks = [node.next_block() for _ in range(50)]
        node.write_snapshot(tmp_path / "snapshot")
        return blocks, (tmp_path / "snapshot").read_bytes()

    assert output(7) == output(7)
    assert output(7) != output(8)


def test_diffs_lead_from_one_snapshot_to_the_next_and_never_cross(run):
    sides = queues(run.opening)
    for block in run.blocks:
        for diff in block.diffs:
            apply_diff(sides, diff)
        for coin in run.opening:
            assert max(sides[coin, "B"]) < min(sides[coin, "A"])
    assert flatten(sides) == flatten(queues(run.closing))


def test_statuses_alone_give_the_books_without_hidden_changes(tmp_path):
    run = Run(tmp_path, replace(SMALL, hidden_changes=False, stop_share=0.1), 400)
    sides = queues(run.opening)
    for block in run.blocks:
        rejected = {s["order"]["oid"] for s in block.statuses if s["status"].endswith("Rejected")}
        for status in block.statuses:
            order = status["order"]
            arrives = status["status"] == "triggered" or not order["isTrigger"]
            if status["status"] not in ("open", "triggered"):
                queue = sides[order["coin"], order["side"]].get(Decimal(order["limitPx"]), [])
                queue[:] = [entry for entry in queue if entry[1] != order["oid"]]
            elif arrives and order["oid"] not in rejected:
                match(sides, status["user"], order)
    assert flatten(sides) == flatten(queues(run.closing))


def test_statuses_lead_from_one_set_of_stops_to_the_next(run):
    waiting = set(stops(run.opening))
    for status in run.statuses:
        if status["order"]["isTrigger"] and status["status"] == "open":
            waiting.add(status["order"]["oid"])
        elif status["order"]["isTrigger"]:
            waiting.remove(status["order"]["oid"])
    assert waiting == set(stops(run.closing)) == run.node.stop_oids()


def test_the_listing_is_the_snapshot_best_price_first(run):
    expected = defaultdict(list)
    for _, o in resting(run.closing):
        expected[o["coin"]].append((o["side"], o["limitPx"], o["oid"], o["sz"]))
    assert run.node.listing() == expected
    for rows in expected.values():
        ranks = [(0, -float(px)) if side == "B" else (1, float(px)) for side, px, _, _ in rows]
        assert ranks == sorted(ranks)


def test_events_have_the_real_form(run):
    order_keys = (
        "coin side limitPx sz oid timestamp triggerCondition isTrigger triggerPx children "
        "isPositionTpsl reduceOnly orderType origSz tif cloid"
    )
    fill_keys = (
        "coin px sz side time startPosition dir closedPnl hash oid crossed fee( builderFee)? "
        "tid( cloid)?( liquidation)? feeToken( builder)? twapId"
    )
    orders = [s["order"] for s in run.statuses] + [o for _, o in resting(run.closing)]
    assert {" ".join(s) for s in run.statuses} == {"time user hash builder status order"}
    assert {" ".join(order) for order in orders} == {order_keys}
    assert {" ".join(diff) for diff in run.diffs} == {"user oid coin side px raw_book_diff"}
    assert all(re.fullmatch(fill_keys, " ".join(fill)) for _, fill in run.fills)
    for number in {order[key] for order in orders for key in ("limitPx", "sz", "triggerPx")}:
        assert re.fullmatch(r"(0|[1-9]\d*)\.(0|\d{0,7}[1-9])", number)
    assert re.fullmatch(r"2026-05-05T12:00:00\.\d{9}", run.statuses[0]["time"])
    for block in run.raw[:50]:
        for event in block.statuses + block.diffs + block.fills:
            assert json.dumps(json.loads(event), separators=(",", ":")).encode() == event


def test_oids_rise_and_timestamps_are_block_times(run):
    newest = max(order["oid"] for _, order in resting(run.opening))
    for block in run.blocks:
        for order in (s["order"] for s in block.statuses if s["status"] == "open"):
            assert order["oid"] > newest
            assert order["timestamp"] == block.time_ms
            newest = order["oid"]


def test_every_kind_of_order_life_occurs(run):
    lives, tifs = defaultdict(list), {}
    for block in run.blocks:
        for status in block.statuses:
            lives[status["order"]["oid"]].append(status["status"])
            tifs.setdefault(status["order"]["oid"], status["order"]["tif"])
    assert {(tifs[oid], *life) for oid, life in lives.items()} >= {
        ("Alo", "open", "canceled"),
        ("Alo", "open", "filled"),
        ("Alo", "open", "selfTradeCanceled"),
        ("Alo", "badAloPxRejected"),
        ("Gtc", "open", "filled"),
        ("Ioc", "open", "filled"),
        ("Ioc", "open", "canceled"),
        ("FrontendMarket", "open", "filled"),
        ("LiquidationMarket", "open", "filled"),
        (None, "open", "canceled"),
        (None, "open", "triggered", "filled"),
        (None, "open", "triggered", "reduceOnlyRejected"),
    }


def test_a_modify_opens_before_it_cancels(run):
    assert any(
        (new["status"], old["status"]) == ("open", "canceled")
        and new["order"]["cloid"] == old["order"]["cloid"] is not None
        and new["order"]["oid"] > old["order"]["oid"]
        for new, old in zip(run.statuses, run.statuses[1:], strict=False)
    )


def test_children_carry_the_parents_oid_only_in_its_open(run):
    opens = [s["order"] for s in run.statuses if s["status"] == "open"]
    assert {child["oid"] - o["oid"] for o in opens for child in o["children"]} == {0}
    children = {child["oid"] for _, o in resting(run.opening) for child in o["children"]}
    assert children
    assert children <= set(stops(run.opening))


def test_fired_stops_rest_in_their_own_form(run):
    fired = [o for _, o in resting(run.closing) if o["triggerCondition"] == "Triggered"]
    fired += [s["order"] for s in run.statuses if s["order"]["triggerCondition"] == "Triggered"]
    rested = {diff["oid"] for diff in run.diffs if change(diff)[0] == "new"}
    assert any(order["oid"] in rested for order in fired)
    assert {(o["isTrigger"], o["triggerPx"], o["tif"]) for o in fired} == {(False, "0.0", "Gtc")}


def test_hidden_changes_occur(run):
    traded = {fill["oid"] for _, fill in run.fills}
    fired = [s["order"] for s in run.statuses if s["status"] == "triggered"]
    assert any(fill["twapId"] for _, fill in run.fills)
    assert any("insertBefore" in change(diff)[1] for diff in run.diffs)
    assert any(change(diff)[0] == "update" and diff["oid"] not in traded for diff in run.diffs)
    assert any(o["isPositionTpsl"] and o["sz"] == "0.0" and o["oid"] in traded for o in fired)
    assert any(diff["user"] == SYSTEM_USER for diff in run.diffs)
    assert all(status["user"] != SYSTEM_USER for status in run.statuses)


def test_rare_shapes_occur(run):
    assert any(status["builder"] for status in run.statuses)
    assert any("liquidation" in fill for _, fill in run.fills)
    assert any(fill["dir"] == "Spot Dust Conversion" for _, fill in run.fills)
    assert any(float(status["order"]["sz"]) > 9.2e10 for status in run.statuses)
    assert any(s["order"]["triggerCondition"].startswith("Activation") for s in run.statuses)
    assert 20 < sum(not block.statuses for block in run.blocks) < 90


def test_trades_have_two_legs_and_positions_add_up(run):
    legs = [(user, fill) for user, fill in run.fills if fill["tid"]]
    for (_, buy), (_, sell) in zip(legs[::2], legs[1::2], strict=True):
        assert (buy["side"], sell["side"], buy["crossed"]) == ("B", "A", not sell["crossed"])
        assert all(buy[key] == sell[key] for key in ("tid", "coin", "px", "sz"))
    positions = {}
    for user, fill in legs:
        start = Decimal(fill["startPosition"])
        assert positions.get((user, fill["coin"]), start) == start
        sign = 1 if fill["side"] == "B" else -1
        positions[user, fill["coin"]] = start + sign * Decimal(fill["sz"])


@pytest.mark.parametrize("late_removes", [False, True])
def test_a_filled_order_is_removed_late_only_on_request(tmp_path, late_removes):
    run = Run(tmp_path, replace(SMALL, late_removes=late_removes), 60)
    zeroed_at, delays = {}, Counter()
    for index, block in enumerate(run.blocks):
        for diff in block.diffs:
            if change(diff)[1].get("newSz") == "0.0":
                zeroed_at[diff["oid"]] = index
            elif diff["oid"] in zeroed_at:
                delays[index - zeroed_at[diff["oid"]]] += 1
    assert set(delays) == ({0, 1} if late_removes else {0})


def test_counts_stay_level(run):
    for snapshot in (run.opening, run.closing):
        assert len(resting(snapshot)) == pytest.approx(SMALL.resting_orders, rel=0.05)
        assert len(stops(snapshot)) == pytest.approx(SMALL.stops, rel=0.2)


@pytest.mark.parametrize(
    "changes",
    [{"books": 1}, {"books": 200}, {"resting_orders": 0}, {"stops": 0}, {"statuses_per_block": 0}],
)
def test_unusual_profiles_run(tmp_path, changes):
    run = Run(tmp_path, replace(SMALL, **changes), 60)
    sides = queues(run.opening)
    for diff in run.diffs:
        apply_diff(sides, diff)
    assert flatten(sides) == flatten(queues(run.closing))


def test_a_profile_needs_a_book():
    with pytest.raises(UsageError, match="at least one book"):
        replace(SMALL, books=0)


def test_height_and_time_can_be_chosen(tmp_path):
    node = SimNode(height=5, start_ns=10**18)
    assert node.next_block().time_ns - 10**18 == pytest.approx(1e9 / 14.5)
    block = node.next_block(time_ns=2 * 10**18)
    assert (block.height, block.time_ns) == (node.height, node.time_ns) == (7, 2 * 10**18)
    node.write_snapshot(tmp_path / "snapshot", with_height=False)
    assert json.loads((tmp_path / "snapshot").read_bytes())[0][0] == "BTC"
