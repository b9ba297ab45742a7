"""Lines of `misc_events`, and a model of what they hold that shares no code with the reader."""

import json
from datetime import UTC, datetime

ZERO_HASH = "0x" + "0" * 64
PAYMENT_FIELDS = ("user", "coin", "funding_amount", "szi", "funding_rate")


def address(number):
    return f"0x{number:040x}"


def payment(number, coin):
    values = (address(number), coin, f"-0.{number:06}1", f"{number + 1}.5", "0.0000125")
    return dict(zip(PAYMENT_FIELDS, values, strict=True))


def funding(payments):
    return {"Funding": {"deltas": payments}}


def deposit(number):
    delta = {"type": "deposit", "usdc": f"{number}.0"}
    return {"LedgerUpdate": {"users": [address(number)], "delta": delta}}


def lines_of(layout, height, time_ns, contents, separators=(",", ":")):
    """One block's lines, with an event for each of those contents."""
    seconds, nanoseconds = divmod(time_ns, 10**9)
    time = f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{nanoseconds:09}"
    events = [{"time": time, "hash": ZERO_HASH, "inner": each} for each in contents]
    envelope = {"local_time": time, "block_time": time, "block_number": height}
    values = {
        "by_block": [envelope | {"events": events}],
        "streaming": [envelope | {"events": [each]} for each in events],
        "plain": events,
    }[layout]
    return [json.dumps(each, separators=separators).encode() + b"\n" for each in values]


def numbered(contents, layout):
    """Yields the index of each of a block's payments and other events, and its value."""
    keys = [
        at if layout == "by_block" and "Funding" not in each else json.dumps(each)
        for at, each in enumerate(contents)
    ]
    distinct = dict(zip(keys, contents, strict=True)).values()
    index = 0
    for content in distinct:
        is_funding = isinstance(content, dict) and "Funding" in content
        for value in (content["Funding"]["deltas"] if is_funding else None) or [content]:
            yield index, value
            index += 1


def row_of(value):
    """A payment's fields, or None if the value is no valid payment."""
    if not isinstance(value, dict) or not value.keys() >= set(PAYMENT_FIELDS):
        return None
    user, *rest = (value[name] for name in PAYMENT_FIELDS)
    return (user.lower(), *rest) if all(isinstance(each, str) for each in rest) else None
