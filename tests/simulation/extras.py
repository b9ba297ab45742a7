"""Draws the extras of the model's chain: liquidations, builders, funding and ledger updates.

They have a generator of their own, so a seed's orders and trades are the same without them.
"""

import random
from typing import NamedTuple

BUILDERS = tuple("0x" + pair * 20 for pair in ("d4", "e5"))

_NO_HASH = "0x" + "0" * 64
# By kind: the method, whether the taker is the one liquidated, its `dir` and the other leg's.
_LIQUIDATIONS = {
    "market": ("market", True, "Close Long", "Open Long"),
    "backstop": ("backstop", False, "Liquidated Cross Short", "Liquidated Cross Short"),
    "adl": ("backstop", False, "Liquidated Isolated Short", "Auto-Deleveraging"),
    "borrow": ("backstop", True, "Partial Borrow Liquidation", "Partial Borrow Liquidation"),
}
_UNSERVED = ({"CDeposit": {"amount": "1.0"}}, {"NewKind": {"deltas": [{}]}}, "BareKind")


class Told(NamedTuple):
    """What one user is to be told of an event of `misc_events`."""

    offset: int  # from the event's first index
    key: tuple
    coin: str | None
    user: str
    row: dict  # as `/info` lists it


class MiscEvent(NamedTuple):
    hash: str
    inner: dict | str
    width: int  # how many indexes it takes
    told: list[Told]


class Extras:
    def __init__(self, seed, coins, users):
        self._random = random.Random(f"extras of chain {seed}")
        self._coins, self._users = coins, users
        self._last_id = 0

    def mark_trade(self, legs, is_busy):
        """Adds to the maker's and the taker's fill. Returns a liquidation's user and terms."""
        draw = self._random
        for (_, leg), builder in zip(legs, draw.sample(BUILDERS, 2), strict=True):
            if is_busy or draw.random() < 0.4:
                leg |= {"builder": builder, "builderFee": "0.01"}
        if not is_busy and draw.random() < 0.5:
            return None
        kind = draw.choice(list(_LIQUIDATIONS))
        method, is_taker, own_dir, other_dir = _LIQUIDATIONS[kind]
        (user, own), (counterparty, other) = legs[::-1] if is_taker else legs
        terms = {"liquidatedUser": user} if draw.random() < 0.8 else {}
        terms |= {"markPx": "99.5", "method": method}
        own |= {"dir": own_dir, "liquidation": terms}
        other |= {"dir": other_dir, "liquidation": terms}
        return user, {"kind": kind, "counterparty": counterparty}

    def misc_events(self, time_ms, is_busy):
        """Returns a block's events. In a busy one, each user pays for each coin, and transfers."""
        draw, events = self._random, []
        if is_busy or draw.random() < 0.3:
            # Each dex has a `Funding` of its own, which may be empty.
            for coins in draw.choice(([self._coins], [self._coins[:1], (), self._coins[1:]])):
                held = [(coin, user) for coin in coins for user in self._users]
                held = [each for each in held if is_busy or draw.random() < 0.7]
                if held or not coins:
                    events.append(self._funding(time_ms, held))
        others = [self._transfer(time_ms, self._users)] if is_busy else []
        for _ in range(draw.choice((0, 0, 1, 2))):
            others.append(self._transfer(time_ms, draw.sample(self._users, draw.randint(1, 2))))
        if draw.random() < 0.2:
            others.append(MiscEvent(_NO_HASH, draw.choice(_UNSERVED), 1, []))
        for event in others:
            events.insert(draw.randint(0, len(events)), event)
        return events

    def _funding(self, time_ms, positions):
        deltas, told = [], []
        for offset, (coin, user) in enumerate(positions):
            amount, szi, rate = self._new_amount(), "-2.0", "0.0000125"
            paid = {"funding_amount": amount, "szi": szi, "funding_rate": rate}
            deltas.append({"user": user, "coin": coin} | paid)
            delta = {"type": "funding", "coin": coin, "usdc": amount, "szi": szi}
            delta |= {"fundingRate": rate, "nSamples": None}
            row = {"time": time_ms, "hash": _NO_HASH, "delta": delta}
            told.append(Told(offset, ("funding", amount, user), coin, user, row))
        return MiscEvent(_NO_HASH, {"Funding": {"deltas": deltas}}, max(len(deltas), 1), told)

    def _transfer(self, time_ms, users):
        amount, shared_hash = self._new_amount(), f"0x{time_ms:064x}"
        delta = {"type": self._random.choice(("deposit", "newType")), "usdc": amount}
        row = {"time": time_ms, "hash": shared_hash, "delta": delta}
        told = [Told(0, ("ledger", amount, user), None, user, row) for user in sorted(users)]
        return MiscEvent(shared_hash, {"LedgerUpdate": {"users": users, "delta": delta}}, 1, told)

    def _new_amount(self):
        """Returns an amount that tells its event from all others."""
        self._last_id += 1
        return f"{self._last_id}.5"
