"""Switches off a check that keeps failing on right books, or it would resync for ever."""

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
    def __init__(self, feed: BooksFeed) -> None:
        self._feed = feed
        self._counts: Counter[Check] = Counter()

    def review(self, alarms: Mapping[str | None, Alarm], wrong_coins: Collection[str]) -> None:
        """After a comparison with the node's snapshot, in which those coins differed."""
        false: set[Check] = set()
        for coin, alarm in alarms.items():
            if not (wrong_coins if coin is None else coin in wrong_coins):
                false |= alarm.checks
        for check in sorted(false):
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
