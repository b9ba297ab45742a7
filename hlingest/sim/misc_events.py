"""Simulates funding, transfers and the other events of the node's `misc_events` stream."""

from random import Random

from hlingest.sim.book import SimBook
from hlingest.sim.formatting import ZERO_HASH, decimal, dollars, random_address, random_hash
from hlingest.sim.journal import Journal
from hlingest.sim.ledger import Ledger
from hlingest.sim.markets import DEX_KINDS

_TRANSFER_SHARE = 0.1  # of the blocks
_STAKING_SHARE = 0.01
_RATE_PLACES = 10
_USUAL_RATE = 125_000  # 0.00125% an hour
_RATE_SPREAD = 150_000  # so that shorts pay now and then


class MiscEvents:
    """A generator of hourly funding payments, and of random transfers and staking events."""

    def __init__(self, books: list[SimBook], journal: Journal, ledger: Ledger, rng: Random) -> None:
        self._books = books
        self._journal = journal
        self._ledger = ledger
        self._rng = rng

    def pay_funding(self) -> None:
        """Writes a funding event for each dex, even for a dex in which nobody holds a position."""
        for kind in DEX_KINDS.values():
            books = (book for book in self._books if book.market.kind == kind)
            deltas = [payment for book in books for payment in self._payments(book)]
            self._journal.misc_event(ZERO_HASH, "Funding", {"deltas": deltas})

    def run_block(self) -> None:
        """Adds a transfer or a staking event to the current block, now and then."""
        if self._rng.random() < _TRANSFER_SHARE:
            self._journal.ledger_update(random_hash(self._rng), *self._transfer())
        if self._rng.random() < _STAKING_SHARE:
            self._journal.misc_event(random_hash(self._rng), *self._staking())

    def _payments(self, book: SimBook) -> list[dict[str, str]]:
        """Picks a random funding rate for a market, and returns each position's payment."""
        market, rate = book.market, round(self._rng.gauss(_USUAL_RATE, _RATE_SPREAD))
        return [
            {
                "user": user,
                "coin": market.coin,
                "funding_amount": dollars(
                    -market.value(book.mark_px, held.sz) * rate / 10**_RATE_PLACES
                ),
                "szi": decimal(held.sz, market.sz_places),
                "funding_rate": decimal(rate, _RATE_PLACES),
            }
            for user, held in sorted(self._ledger.open_positions(market).items())
        ]

    def _transfer(self) -> tuple[list[str], dict[str, object]]:
        """Makes up a transfer, and returns the users and the details of its ledger update."""
        user, other = self._rng.sample(self._rng.choice(self._books).users, 2)
        usdc, nonce = self._amount(), self._journal.time_ms
        parties = {"user": user, "destination": other}
        send = {
            **parties,
            "sourceDex": "spot",
            "destinationDex": "",
            "token": "USDC",
            "amount": usdc,
            "usdcValue": usdc,
            "fee": "0.0",
            "nativeTokenFee": "0.0",
            "nonce": nonce,
            "feeToken": "",
        }
        choices: list[tuple[list[str], dict[str, object]]] = [
            ([user], {"type": "deposit", "usdc": usdc}),
            ([user], {"type": "withdraw", "usdc": usdc, "nonce": nonce, "fee": "1.0"}),
            ([user], {"type": "accountClassTransfer", "usdc": usdc, "toPerp": nonce % 2 == 0}),
            ([user, other], {"type": "internalTransfer", "usdc": usdc, **parties, "fee": "0.0"}),
            ([user, other], {"type": "send", **send}),
            ([user, other], {"type": "vaultDeposit", "vault": other, "usdc": usdc}),
        ]
        return self._rng.choice(choices)

    def _staking(self) -> tuple[str, dict[str, object]]:
        """Returns the kind and fields of a random staking event. hlingest serves none of these."""
        user, amount = self._rng.choice(self._books[0].users), self._amount()
        if self._rng.random() < 0.5:
            return "CDeposit", {"user": user, "amount": amount}
        parties = {"user": user, "validator": random_address(self._rng)}
        return "Delegation", {**parties, "amount": amount, "is_undelegate": False}

    def _amount(self) -> str:
        return decimal(round(10 ** self._rng.uniform(3, 7)), 2)
