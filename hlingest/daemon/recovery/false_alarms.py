"""Switches off a consistency check that keeps failing on correct books, to end needless resyncs."""

from collections import Counter
from collections.abc import Collection, Mapping

import structlog

from hlingest.daemon.feed import BooksFeed
from hlingest.engine.damage import Alarm
from hlingest.node.checks import Check
from hlingest.node.problems import Problem

log = structlog.get_logger()

_TOLERATED = 3


class FalseAlarms:
    """A count of how often each consistency check has failed on books that were in fact correct.

    A check that does so `_TOLERATED` times is switched off until a restart.
    """

    def __init__(self, feed: BooksFeed) -> None:
        self._feed = feed
        self._counts: Counter[Check] = Counter()

    def review(self, alarms: Mapping[str | None, Alarm], wrong_coins: Collection[str]) -> None:
        """Counts a false alarm for each check that failed on a book which proved to be correct.

        `alarms` has the failed checks by coin, and under the key None those that concern all books.
        `wrong_coins` are the coins that differed from the node's snapshot. A check that reaches
        `_TOLERATED` false alarms is switched off.
        """
        false_checks: set[Check] = set()
        for coin, alarm in alarms.items():
            was_justified = bool(wrong_coins) if coin is None else coin in wrong_coins
            if not was_justified:
                false_checks |= alarm.checks
        for check in sorted(false_checks):
            self._counts[check] += 1
            self._feed.monitor.counts["false_alarms"] += 1
            log.warning("a check failed on a book that was right", check=check.value)
            if self._counts[check] == _TOLERATED:
                self._feed.disable(check)
                cause = (
                    f"check {check} failed {_TOLERATED} times on books that the node's snapshot "
                    "showed to be right, and is switched off until a restart; "
                    "disabled_checks keeps it off"
                )
                self._feed.monitor.report(Problem("check_disabled", "", 0, cause))
