"""The node's files that every release is probed with: the sample, and events that it lacks.

A key is recorded only if this input brings it out. After adding to it, record every release again.
"""

import json
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "fixtures"
SAMPLE = FIXTURES / "sample"
OPENING, CLOSING = SAMPLE / "opening.json", SAMPLE / "closing.json"
META = FIXTURES / "released/meta"
HEIGHTS = range(1001, 1013)
START_MS, LAST_MS = 1777982400000, 1777982400827  # the times of the snapshot and the last block
USER = "0xde38378426d0b944a2863a7f3b5f3d86268ecc45"  # has orders and a fill in the sample
OPEN_OID, CANCELED_OID = 412000000059, 412000000047  # of that user, after the last block

_OTHER = "0x" + "1" * 40
_HASH = "0x" + "2" * 64
_ENRICHED = (1002, 1011)  # one block before the probes subscribe, and one after


def write_blocks(data_dir, heights, layout="by_block"):
    """Append these blocks to each stream, and return how many fills they have."""
    fills = 0
    for source in sorted(SAMPLE.glob("*/hourly/*/*")):
        stream, lines = source.parts[-4].removesuffix("_by_block"), []
        for block in map(json.loads, source.read_text().splitlines()):
            if (height := block["block_number"]) not in heights:
                continue
            events = block["events"]
            if height in _ENRICHED and stream in _EXTRA_EVENTS:
                events += _EXTRA_EVENTS[stream](height, block["block_time"])
            fills += len(events) * (stream == "node_fills")
            groups = [events] if layout == "by_block" else [[each] for each in events]
            lines += [block | {"events": each} for each in groups]
        _append(data_dir, f"{stream}_{layout}", lines)
    return fills


def write_garbage(data_dir):
    """Append an unreadable line to the fills, so that lists of errors have an entry."""
    _append(data_dir, "node_fills_by_block", ["garbage"])


def write_twaps(data_dir, heights, *, has_waiting=False):
    """Append these blocks. In the first, one TWAP begins, and another begins and fails."""
    height = heights[0]
    time = "2026-05-05T12:00:00.100000000"
    state = {"coin": "BTC", "user": USER, "side": "B", "sz": "9.0", "executedSz": "0.0"}
    state |= {"executedNtl": "0.0", "minutes": 30, "reduceOnly": False, "randomize": True}
    outcomes = [(height, "activated"), (height + 1, "activated"), (height + 1, {"error": "Margin"})]
    outcomes += [(height + 2, "waitingForTrigger")] * has_waiting
    events = [
        {"time": time, "twap_id": number, "state": state | {"timestamp": START_MS}, "status": each}
        for number, each in outcomes
    ]
    block = {"local_time": time, "block_time": time, "block_number": height, "events": events}
    empty = [block | {"block_number": each, "events": []} for each in heights[1:]]
    _append(data_dir, "node_twap_statuses_by_block", [block, *empty])


def write_misc_events(data_dir, heights):
    """Append these blocks, and return their events. Two have the user's funding and a transfer."""
    paid = {"user": USER, "coin": "BTC", "funding_amount": "-0.5", "szi": "0.01"}
    sent = {"type": "internalTransfer", "usdc": "5.0", "user": USER, "destination": _OTHER}
    contents = [
        {"Funding": {"deltas": [paid | {"funding_rate": "0.0000125"}]}},
        {"LedgerUpdate": {"users": [USER, _OTHER], "delta": sent | {"fee": "0.0"}}},
    ]
    [source], blocks = SAMPLE.glob("node_fills_by_block/hourly/*/*"), []
    for block in map(json.loads, source.read_text().splitlines()):
        events = [{"time": block["block_time"], "hash": _HASH, "inner": each} for each in contents]
        if (height := block["block_number"]) in heights:
            blocks.append(block | {"events": events if height in _ENRICHED else []})
    _append(data_dir, "misc_events_by_block", blocks)
    return [event for block in blocks for event in block["events"]]


def _append(data_dir, folder, lines):
    path = data_dir / folder / "hourly/20260505/12"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write("".join(json.dumps(each, separators=(",", ":")) + "\n" for each in lines))


def _time_ms(block_time):
    return START_MS + int(block_time.partition(".")[2][:3])


def _statuses(height, time):
    """Return a stop that stays, one that the exchange cancels, and a rejection with a child."""
    oid = 412000001000 + 10 * height
    stop = {"coin": "BTC", "side": "A", "limitPx": "70000.0", "sz": "0.1", "oid": oid}
    stop |= {"timestamp": _time_ms(time), "triggerCondition": "Price below 70000"}
    stop |= {"isTrigger": True, "triggerPx": "70000.0", "children": [], "isPositionTpsl": False}
    stop |= {"reduceOnly": True, "orderType": "Stop Market", "origSz": "0.1"}
    stop |= {"tif": None, "cloid": None}
    canceled = stop | {"oid": oid + 1, "cloid": f"0x{oid:032x}"}
    parent = stop | {"oid": oid + 2, "side": "B", "children": [stop | {"oid": oid + 3}]}
    parent |= {"triggerCondition": "N/A", "isTrigger": False, "triggerPx": "0.0"}
    parent |= {"reduceOnly": False, "orderType": "Limit", "tif": "Gtc"}
    head = {"time": time, "user": USER, "hash": _HASH, "builder": {"b": _OTHER, "f": 10}}
    statuses = [("open", stop), ("open", canceled), ("reduceOnlyCanceled", canceled)]
    statuses += [("perpMarginRejected", parent)]
    return [head | {"status": status, "order": order} for status, order in statuses]


def _fills(height, time):
    """Return two trades: in one the user's fill has every optional field, in the other none."""
    fill = {"coin": "BTC", "px": "81307.0", "sz": "0.01", "side": "B", "time": _time_ms(time)}
    fill |= {"startPosition": "0.0", "dir": "Open Long", "closedPnl": "0.0", "hash": _HASH}
    fill |= {"oid": height, "crossed": True, "fee": "0.1", "feeToken": "USDC", "twapId": None}
    optional = {"cloid": f"0x{height:032x}", "builder": _OTHER, "builderFee": "0.01"}
    optional |= {"deployerFee": "0.01", "priorityGas": "0.01", "twapId": 1001}
    liquidation = {"liquidatedUser": _OTHER, "markPx": "81307.0", "method": "market"}
    legs = []
    for tid, own, shared in (
        (2 * height, optional, {"liquidation": liquidation}),
        (2 * height + 1, {}, {}),
    ):
        legs.append([USER, fill | own | shared | {"tid": tid, "oid": tid}])
        legs.append([_OTHER, fill | shared | {"tid": tid, "side": "A", "crossed": False}])
    return legs


_EXTRA_EVENTS = {"node_order_statuses": _statuses, "node_fills": _fills}
