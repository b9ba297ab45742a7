"""Faults that earlier releases had, or that are easily made, each as a patch of today's code."""

from typing import NamedTuple

from hlingest.client._coverage import KnownCoins
from hlingest.engine import liquidations
from hlingest.engine.misc_events import MiscBlock
from hlingest.events import coverage, witness
from hlingest.events.index.catch_up import IndexCatchUp
from hlingest.events.reader import EventReader
from hlingest.serve.delivery.events import EventTopic
from hlingest.serve.rpc.accounts import _AccountTopic


def _take_all_as_new(self, new):
    yield new


async def _find_no_gap(self, *_):
    return None, True


async def _close_without_gap(self, after, until, cause):
    await self._index.write([self._entry(after, until)])


def _cursors_of_the_queue(self, who):
    queued = {stream: self.queued_to(who, stream) for stream in self._logs}
    return queued if all(queued.values()) else {}


def _all_payments(self, after=None, payments=MiscBlock.payments):
    return payments(self)


class KnownFault(NamedTuple):
    seed: int  # of an early program that finds it; to be searched for anew when `programs` changes
    owner: object
    name: str
    replacement: object


KNOWN_FAULTS = {
    "an account's snapshot is older than its cursor": KnownFault(
        439, _AccountTopic, "_may_be_ahead_of_books", lambda *_: False
    ),
    "history passes for whole across a gap": KnownFault(24, coverage, "add_gaps", lambda *_: None),
    "history passes for whole after its files were pruned": KnownFault(
        17, IndexCatchUp, "_give_up", _close_without_gap
    ),
    "history has a block twice that was read twice": KnownFault(
        5, coverage.Coverage, "_parts_not_held", _take_all_as_new
    ),
    "a hole in streaming files, or between layouts, is not told": KnownFault(
        7, EventReader, "_find_hidden_gap", _find_no_gap
    ),
    "a cursor is past events that were not sent": KnownFault(
        0, EventTopic, "cursors_of", _cursors_of_the_queue
    ),
    "the client fails over to a daemon that lacks coins": KnownFault(
        223, KnownCoins, "are_among", lambda *_: True
    ),
    "the taker is taken for the one who is liquidated": KnownFault(
        1, liquidations, "_is_liquidated", lambda fill: fill[1]["crossed"]
    ),
    "a cursor in a batch of payments gets the whole batch": KnownFault(
        91, MiscBlock, "payments", _all_payments
    ),
    "history passes for whole while the hour's funding is late": KnownFault(
        7, witness, "FUNDING_INTERVAL_NS", 1 << 62
    ),
}
