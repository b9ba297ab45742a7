"""A node that writes funding and ledger updates by hand, and the public API's rows for them."""

from datetime import datetime

from hlingest.node.times import format_time
from tests.support import lines

USER, OTHER = lines.USER, "0x" + "cd" * 20
ZERO_HASH = "0x" + "0" * 64
START_MS = 1778004000000  # a full hour
_BOOK_AND_FILLS = ("node_fills", "node_raw_book_diffs", "node_order_statuses")


def ms(hours):
    return START_MS + round(hours * 3_600_000)


def payment(user=USER, coin="BTC", amount="-1.25"):
    terms = {"funding_amount": amount, "szi": "0.30000000000000004", "funding_rate": "0.0000125"}
    return {"user": user, "coin": coin} | terms


def funding(*payments):
    return {"Funding": {"deltas": list(payments)}}


def update(kind, *users, **fields):
    return {"LedgerUpdate": {"users": list(users or [USER]), "delta": {"type": kind, **fields}}}


def funding_rows(events, user):
    """Returns a user's payments among the node's events, as `userFunding` lists them."""
    return [
        {
            "time": _time_ms(event),
            "hash": event["hash"],
            "delta": {
                "type": "funding",
                "coin": each["coin"],
                "usdc": each["funding_amount"],
                "szi": each["szi"],
                "fundingRate": each["funding_rate"],
                "nSamples": None,
            },
        }
        for event in events
        for each in event["inner"].get("Funding", {}).get("deltas", ())
        if each["user"] == user
    ]


def as_fundings(rows):
    """Turns rows of `userFunding` into those of the WebSocket."""
    return [
        {"time": row["time"]} | {key: each for key, each in row["delta"].items() if key != "type"}
        for row in rows
    ]


def ledger_rows(events, user):
    """Returns a user's updates among the node's events, as the public API lists them."""
    return [
        {"time": _time_ms(event), "hash": event["hash"], "delta": change["delta"]}
        for event in events
        if (change := event["inner"].get("LedgerUpdate")) and user in change["users"]
    ]


def _time_ms(event):
    return round(datetime.fromisoformat(event["time"][:23] + "Z").timestamp() * 1000)


class AccountsNode:
    """Writes blocks that have nothing but `misc_events`, each at an hour of its own choosing."""

    def __init__(self, folder):
        self.data_dir, self.height, self.events = folder / "accounts", 1, []
        (opening := folder / "accounts.json").write_bytes(lines.snapshot(1, lines.order(1)))
        self.flags = ["--data-dir", self.data_dir, "--snapshot", opening]

    def write(self, hours, *contents, has_misc_events=True):
        """Writes a block with an event for each content, and returns its height."""
        self.height += 1
        time, events = format_time(ms(hours) * 10**6), []
        for number, inner in enumerate(contents):
            tx_hash = ZERO_HASH if "Funding" in inner else f"0x{self.height:032x}{number:032x}"
            events.append({"time": time, "hash": tx_hash, "inner": inner})
        streams = {"misc_events": events} if has_misc_events else {}
        hour = f"{time[:10].replace('-', '')}/{int(time[11:13])}"
        envelope = {"local_time": time, "block_time": time, "block_number": self.height}
        for stream, its_events in (streams | dict.fromkeys(_BOOK_AND_FILLS, ())).items():
            path = self.data_dir / f"{stream}_by_block/hourly/{hour}"
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(lines.compact(envelope | {"events": its_events}) + b"\n")
        self.events += events
        return self.height

    def write_two_hours(self):
        """Writes funding at the hours 1 and 2, and ledger updates of several types between."""
        transfer = {"usdc": "7.5", "user": USER, "destination": OTHER, "fee": "0.0"}
        self.write(0)
        self.write(0.5, update("deposit", usdc="100.0"), update("deposit", OTHER, usdc="3.0"))
        self.write(1, funding(payment(), payment(coin="ETH"), payment(OTHER)), funding())
        self.write(1.2, update("internalTransfer", USER, OTHER, **transfer))
        self.write(1.5, update("withdraw", usdc="40.0", nonce=1778009400000000, fee="1.0"))
        self.write(2, funding(payment(amount="2.5")), funding(payment(coin="xyz:TSLA")))
