"""Implements the circuit breaker, which stops publishing while too much of the input is bad."""

from collections import deque
from dataclasses import dataclass
from enum import StrEnum

_BUCKETS = 50


class BreakerState(StrEnum):
    """The circuit breaker's state: healthy (closed), tripped (open) or on trial (half open)."""

    CLOSED = "closed"
    OPEN = "open"
    HALF_OPEN = "half_open"


@dataclass(frozen=True)
class BreakerRule:
    """The thresholds at which the circuit breaker opens, and the times that it takes to recover."""

    min_errors: int = 100
    error_ratio: float = 0.05
    window_s: float = 10
    cooldown_s: float = 10
    probe_s: float = 2


class Breaker:
    """A circuit breaker that opens when too many records in a sliding time window are bad."""

    def __init__(self, rule: BreakerRule) -> None:
        self.state = BreakerState.CLOSED
        self._rule = rule
        self._since = 0.0
        self._buckets: deque[tuple[float, int, int]] = deque()  # start, records, errors
        self._records = self._errors = 0

    def record(self, now: float, records: int = 0, errors: int = 0) -> BreakerState:
        """Counts input records and errors, and returns the circuit breaker's new state.

        `now` is monotonic time in seconds. `records` includes the bad records. A call without any
        can still change the state, since time has passed.
        """
        rule = self._rule
        if self.state is BreakerState.OPEN:
            if now - self._since >= rule.cooldown_s:
                self._enter(BreakerState.HALF_OPEN, now)
            return self.state
        self._count(now, records, errors)
        too_high = self._errors > 0 and self._errors >= rule.error_ratio * self._records
        if too_high and self._errors >= rule.min_errors:
            self._enter(BreakerState.OPEN, now)
        elif self.state is BreakerState.HALF_OPEN and now - self._since >= rule.probe_s:
            # The probe is shorter than the window, so it needs only its share of the errors.
            still_bad = too_high and self._errors >= rule.min_errors * rule.probe_s / rule.window_s
            self._enter(BreakerState.OPEN if still_bad else BreakerState.CLOSED, now)
        return self.state

    def _count(self, now: float, records: int, errors: int) -> None:
        """Adds counts to the sliding window, and drops those that have become too old."""
        buckets, window_s = self._buckets, self._rule.window_s
        self._records += records
        self._errors += errors
        if buckets and now - buckets[-1][0] < window_s / _BUCKETS:
            start, earlier_records, earlier_errors = buckets[-1]
            buckets[-1] = (start, earlier_records + records, earlier_errors + errors)
        else:
            buckets.append((now, records, errors))
        while now - buckets[0][0] > window_s:
            _, old_records, old_errors = buckets.popleft()
            self._records -= old_records
            self._errors -= old_errors

    def _enter(self, state: BreakerState, now: float) -> None:
        self.state, self._since = state, now
        self._buckets.clear()
        self._records = self._errors = 0
