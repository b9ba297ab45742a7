"""Extracts funding payments and ledger updates from `misc_events`, and numbers them in each block.

Each payment counts as an event. A block with funding is published in several steps of up to 500
payments, so that no step has to process all of an hour's payments at once.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import orjson

from hlingest.engine.events import EventBlock, gaps_of
from hlingest.engine.numbering import NumberingEngine
from hlingest.node.cursor import BEFORE, END
from hlingest.node.funding import Payment, PaymentBatch, Payments
from hlingest.node.misc_events import UNSERVED_KINDS, MiscEvent, time_ms_of
from hlingest.node.paths import Stream
from hlingest.node.problems import Problem
from hlingest.node.times import NS_PER_MS
from hlingest.node.unknown_fields import compact_json
from hlingest.read.stream import BlockPart


class LedgerUpdate(NamedTuple):
    """A change to some accounts' balances other than by a fill or funding, such as a transfer."""

    users: tuple[str, ...]  # in lower case, each once
    time_ms: int
    hash: str
    delta: bytes  # JSON, as the node wrote it

    def public(self) -> dict[str, object]:
        """Returns the ledger update as Hyperliquid's API lists it."""
        return {"time": self.time_ms, "hash": self.hash, "delta": orjson.Fragment(self.delta)}


class FundingBatch(NamedTuple):
    """A batch of funding payments, with the time and hash of the event that they came in."""

    time_ms: int
    hash: str
    payments: PaymentBatch


@dataclass(slots=True)
class MiscBlock(EventBlock):
    """All or some of one block's ledger updates and funding payments."""

    local_ns: int
    ledger: dict[int, LedgerUpdate] = field(default_factory=dict)  # by their index in the block
    funding: dict[int, FundingBatch] = field(default_factory=dict)  # by the first payment's index
    has_funding: bool = False  # even if nobody has a position
    has_more: bool = False  # further parts of this block have been read already
    _dropped_through: int = BEFORE

    def __len__(self) -> int:
        return len(self.ledger) + sum(each.payments.size for each in self.funding.values())

    @property
    def memory_bytes(self) -> int:
        packed = sum(len(each.payments.json) for each in self.funding.values())
        return packed + sum(len(each.delta) + 500 for each in self.ledger.values()) + 2000

    @property
    def last_event_index(self) -> int:
        batch_ends = (first + each.payments.size - 1 for first, each in self.funding.items())
        return max((*self.ledger, *batch_ends), default=-1)

    @property
    def known_to_ns(self) -> int:
        return self.time_ns - NS_PER_MS * self.has_more

    def payments(self, after: int = BEFORE) -> Iterator[tuple[int, int, Payment]]:
        """Yields the index, time in ms and content of each funding payment after index `after`."""
        after = max(after, self._dropped_through)
        for first_index, batch in self.funding.items():
            for index, payment in batch.payments.numbered(first_index):
                if index > after:
                    yield index, batch.time_ms, payment

    def counts(self) -> dict[str, int]:
        return {
            "funding_payments": len(self) - len(self.ledger),
            "ledger_updates": len(self.ledger),
        }

    def drop_through(self, index: int) -> None:
        self.ledger = {at: update for at, update in self.ledger.items() if at > index}
        funding = self.funding.items()
        self.funding = {at: each for at, each in funding if at + each.payments.size - 1 > index}
        self._dropped_through = index


class MiscEventEngine(NumberingEngine[MiscEvent, MiscBlock]):
    """An engine that numbers the funding payments and ledger updates in `misc_events`.

    Other kinds of event are counted and skipped.
    """

    def next(self) -> MiscBlock | None:
        block = super().next()
        if block is not None and len(block.funding) > 1:
            block, *later = _split_by_batch(block)
            self._ready.extendleft(reversed(later))
        return block

    def _empty_block(
        self, height: int, time_ns: int, part: BlockPart[list[MiscEvent]]
    ) -> MiscBlock:
        self._place_in_file = (part.path, part.offset)
        return MiscBlock(height, time_ns, END, [], part.end, part.local_ns)

    def _identity(self, event: MiscEvent) -> Hashable:
        # Events share hashes, so only the whole content tells one from another.
        if payments := _payments_in(event):
            return payments.digest
        if (
            self.reader.guarantees.one_line_per_block
        ):  # a block is one line, so equal events are both real
            return object()
        return event["hash"], compact_json(event["inner"])

    def _time_ms(self, event: MiscEvent) -> int:
        return time_ms_of(event)

    def _width(self, event: MiscEvent) -> int:
        payments = _payments_in(event)
        return max(sum(batch.size for batch in payments.batches), 1) if payments else 1

    def _keep(self, block: MiscBlock, index: int, event: MiscEvent) -> None:
        inner, time_ms = event["inner"], time_ms_of(event)
        if payments := _payments_in(event):
            self._report_unreadable(block, payments)
            block.has_funding = True
            for batch in payments.batches:
                block.funding[index] = FundingBatch(time_ms, event["hash"], batch)
                index += batch.size
        elif not isinstance(inner, str) and (update := inner.get("LedgerUpdate")):
            users = tuple(dict.fromkeys(user.lower() for user in update["users"]))
            block.ledger[index] = LedgerUpdate(users, time_ms, event["hash"], update["delta"])
        else:
            kinds = {inner} if isinstance(inner, str) else inner.keys()
            is_known = bool(kinds) and UNSERVED_KINDS.issuperset(kinds)
            self.tally.counts["unserved_misc_events" if is_known else "unknown_misc_events"] += 1

    def _report_unreadable(self, block: MiscBlock, payments: Payments) -> None:
        """Reports the invalid payments of a funding event, and adds gaps for them to the block."""
        for each in payments.unreadable:
            self.tally.report(Problem("bad_event", *self._place_in_file, each.cause, each.excerpt))
        block.gaps += gaps_of(Stream.MISC_EVENTS, block.height, [], payments.unreadable)


def _payments_in(event: MiscEvent) -> Payments | None:
    inner = event["inner"]
    return None if isinstance(inner, str) or "Funding" not in inner else inner["Funding"]["deltas"]


def _split_by_batch(block: MiscBlock) -> list[MiscBlock]:
    """Splits a block into smaller ones with one batch of payments each. The first gets the gaps."""
    parts = []
    for first_index, batch in block.funding.items():
        last_index = first_index + batch.payments.size - 1
        part = MiscBlock(block.height, block.time_ns, last_index, [], block.end, block.local_ns)
        part.funding[first_index], part.has_more = batch, True
        parts.append(part)
    parts[0].gaps, parts[0].has_funding = block.gaps, True
    parts[-1].last_index, parts[-1].has_more = block.last_index, False
    at = 0
    for index, update in block.ledger.items():
        while index > parts[at].last_index:
            at += 1
        parts[at].ledger[index] = update
    return parts
