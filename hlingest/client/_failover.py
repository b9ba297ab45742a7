"""Decides which daemon a subscription uses next, or that it waits, or that it fails.

There is no I/O here and the clock is passed in, so both clients share it. They survey the daemons,
and hand over the reports.

| What has happened | Goes to | If there is none |
|---|---|---|
| A start, or a lost connection | Any that has the coins | Waits for any that is down |
| A gap or a refusal | Another that has what comes next | Waits for any that is down or behind |
| The daemon is stale or damaged | Another that has more, or is sound | Stays |

Waiting ends after `PATIENCE_S` with an error, unless all daemons are merely down.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import grpc

from hlingest.backoff import Backoff
from hlingest.client._connection import failure, may_pass
from hlingest.client._coverage import (
    DaemonVerdict,
    KnownCoins,
    Need,
    Report,
    is_on_other_chain,
    is_sound,
    judge,
    last_lacking_height,
    place_before_gap,
    why_unsuited,
)
from hlingest.client._errors import ClientError
from hlingest.client._events import GapError, cursor_in
from hlingest.node.cursor import END, Cursor, format_cursors
from hlingest.v1 import orderbook_pb2 as pb

PATIENCE_S = 5
_FIRST_SURVEY_S = 5  # longer, since a daemon that misses it cannot say which coins are needed
_SURVEY_S = 2
_LOOK_INTERVAL_S = 1
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2
_CALM_S = 3 * _LONGEST_PAUSE_S  # after this long without a failure, the pauses begin anew


class Subscription(Protocol):
    def need(self) -> Need: ...
    def skip_to(self, cursor: Cursor) -> None:
        """Moves the cursor over blocks that are known to hold nothing for this subscription."""


@dataclass
class _Setback:
    """The gap or refusal that is raised unless another daemon gets the subscription further."""

    error: ClientError
    address: str
    cursor: Cursor | None  # the subscription's, at that moment
    give_up_at: float
    has_had_last_try: bool = False


class Failover:
    """One subscription's way among the daemons. `address` is the one to connect to."""

    def __init__(
        self,
        addresses: Sequence[str],
        subscription: Subscription,
        known_coins: KnownCoins,
        clock: Callable[[], float],
    ) -> None:
        self.address = addresses[0]
        self._addresses, self._subscription = list(addresses), subscription
        self._known_coins, self._clock = known_coins, clock
        self._has_peers = len(addresses) > 1
        # A daemon refuses named coins that it lacks, but not a request for all that it has.
        self.needs_survey = self._has_peers and not subscription.need().coins
        self._has_connected = False
        self._setback: _Setback | None = None
        self._stranded_until: float | None = None  # while those that answer are all unsuited
        self._backoff = Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S)
        self._failures = 0
        self._paused_at = self._looked_at = -math.inf

    @property
    def survey_timeout_s(self) -> float:
        return _SURVEY_S if self._has_connected else _FIRST_SURVEY_S

    def on_message(self) -> None:
        """Notes that the subscription has taken in a message without a gap."""
        self._has_connected = True
        self._forget_setback_if_passed()

    def on_end(self, error: grpc.RpcError | GapError | None) -> float:
        """Notes why a connection has ended, and returns the pause before the next step.

        Raises `ClientError` if there is plainly nothing else to try.
        """
        self._failures += 1
        self._has_connected |= not isinstance(error, grpc.RpcError)
        if isinstance(error, GapError):
            self._note_setback(error)
        elif error and not may_pass(error):
            self._note_setback(failure(self.address, error))
        elif error and not self._has_connected and self._failures >= len(self._addresses):
            raise self._setback.error if self._setback else failure(self.address, error) from None
        if error:
            self.address = self._in_turn()[1 % len(self._addresses)]
        self.needs_survey = self._has_peers
        return 0 if self._failures % len(self._addresses) else self.next_pause_s()

    def choose(self, reports: Sequence[Report]) -> None:
        """Sets `address` from a survey. `needs_survey` stays true if the client is to wait.

        Raises `ClientError`, or the `GapError` that it has been given, if waiting is of no use.
        """
        reports = self._take_in(reports)
        if not self._has_connected and all(report.is_down for report in reports):
            raise self._setback.error if self._setback else ClientError(reports[0].failure)
        if self._setback:
            chosen = self._choose_after_setback(self._setback, reports)
        else:
            chosen = self._choose_any(reports)
        if chosen:
            self.address, self.needs_survey, self._stranded_until = chosen.address, False, None

    def next_pause_s(self) -> float:
        """Returns how long to wait before trying again."""
        now = self._clock()
        if now - self._paused_at > _CALM_S:
            self._backoff.reset()
        self._paused_at, pause_s = now, self._backoff.next_pause_s()
        give_up_at = self._setback.give_up_at if self._setback else self._stranded_until
        return pause_s if give_up_at is None else min(pause_s, max(give_up_at - now, 0))

    def may_look_around(self) -> bool:
        """Returns whether a subscription whose daemon is in trouble is due for a survey."""
        return self._has_peers and self._clock() - self._looked_at > _LOOK_INTERVAL_S

    def move_if_better(self, reports: Sequence[Report]) -> bool:
        """Turns from a daemon that is stale or damaged to a better one. Returns whether it has.

        Raises the last gap or refusal if the daemon that was to get past it has not done so.
        """
        self._looked_at = self._clock()
        reports, need = self._take_in(reports), self._subscription.need()
        present, *others = reports
        if need.cursor and present.coverage and self._judge(need, present) is DaemonVerdict.ABLE:
            return False  # it is stale, but has more to send first
        if self._setback and self._clock() >= self._setback.give_up_at:
            raise self._narrowed(self._setback.error, need, reports)
        better = [each for each in others if self._is_better(need, each)]
        if not (better or self._setback):
            # The chain has gone on without what comes next. That daemon's error will say so.
            better = [each for each in others if self._judge(need, each) is DaemonVerdict.LACKING]
        if better:
            self.address = better[0].address
        return bool(better)

    def _choose_any(self, reports: list[Report]) -> Report | None:
        need = self._subscription.need()
        verdicts = [self._judge(need, report) for report in reports]
        for report, verdict in zip(reports, verdicts, strict=True):
            if verdict not in (DaemonVerdict.DOWN, DaemonVerdict.UNSUITED):
                return report
        if DaemonVerdict.UNSUITED not in verdicts:
            self._stranded_until = None
            return None
        if self._stranded_until is None:
            self._stranded_until = self._clock() + PATIENCE_S
        if DaemonVerdict.DOWN in verdicts and self._clock() < self._stranded_until:
            return None
        causes = (why_unsuited(need, report, self._known_coins) for report in reports)
        raise ClientError("; ".join(causes))

    def _choose_after_setback(self, setback: _Setback, reports: list[Report]) -> Report | None:
        own_need = self._subscription.need()
        [failed] = [report for report in reports if report.address == setback.address]
        need = _advanced_to_gap(own_need, setback.error, failed)
        is_late, is_worth_waiting = self._clock() >= setback.give_up_at, False
        for report in reports:
            if report is failed:
                continue
            its_need = need if _can_skip(own_need, need, report) else own_need
            verdict = self._judge(its_need, report)
            if verdict is DaemonVerdict.ABLE and not setback.has_had_last_try:
                setback.has_had_last_try = is_late
                if its_need.cursor and its_need.cursor != own_need.cursor:
                    self._subscription.skip_to(its_need.cursor)
                return report
            is_worth_waiting |= verdict in (DaemonVerdict.DOWN, DaemonVerdict.BEHIND)
        if is_late or not is_worth_waiting:
            raise self._narrowed(setback.error, need, reports)
        return None

    def _is_better(self, need: Need, report: Report) -> bool:
        has_failed = self._setback is not None and self._setback.address == report.address
        if has_failed or self._judge(need, report) is not DaemonVerdict.ABLE:
            return False
        is_known_to_have_more = need.cursor is not None and report.coverage is not None
        return is_known_to_have_more or is_sound(need, report)

    def _narrowed(self, error: ClientError, need: Need, reports: list[Report]) -> ClientError:
        """Returns the error, with a gap cut down to the heights that every daemon lacks."""
        if not (isinstance(error, GapError) and need.stream):
            return error
        last_height = error.last_height
        for report in reports:
            held = report.held(need.stream)
            if held and self._judge(need, report) is DaemonVerdict.LACKING:
                last_height = min(last_height, last_lacking_height(need, held) or last_height)
        if not error.first_height <= last_height < error.last_height:
            return error
        gap = pb.Gap(
            first_height=error.first_height,
            last_height=last_height,
            cause=error._cause,
            cursor=format_cursors({need.stream: Cursor(last_height, 0, END)}),
        )
        return GapError(gap)

    def _note_setback(self, error: ClientError) -> None:
        cursor = self._subscription.need().cursor
        if not self._has_peers or _lies_behind(error, cursor):
            raise error from None
        if cursor:
            self._forget_setback_if_passed()
        if self._setback is None:
            self._setback = _Setback(error, self.address, cursor, self._clock() + PATIENCE_S)
        elif isinstance(error, GapError):  # it tells how to go on, which a refusal does not
            self._setback.error, self._setback.address = error, self.address

    def _forget_setback_if_passed(self) -> None:
        if self._setback:
            then, now = self._setback.cursor, self._subscription.need().cursor
            if then is None or (now and then.is_before(now)):
                self._setback = None

    def _take_in(self, reports: Sequence[Report]) -> list[Report]:
        """Learns the daemons' coins, and returns the reports in the order in which to try them."""
        for report in reports:
            self._known_coins.learn(report)
        by_address = {report.address: report for report in reports}
        return [by_address[address] for address in self._in_turn()]

    def _in_turn(self) -> list[str]:
        at = self._addresses.index(self.address)
        return self._addresses[at:] + self._addresses[:at]

    def _judge(self, need: Need, report: Report) -> DaemonVerdict:
        return judge(need, report, self._known_coins)


def _lies_behind(error: ClientError, cursor: Cursor | None) -> bool:
    """Returns whether a gap was noticed late, so that no daemon can fill it from the cursor on."""
    if not (isinstance(error, GapError) and error.first_height and cursor and cursor.height):
        return False
    return not cursor.is_before(Cursor(error.first_height, 0, END))


def _advanced_to_gap(need: Need, error: ClientError, failed: Report) -> Need:
    """Returns the need with its cursor just before the gap, if the error is one.

    A quiet subscription's cursor lags, but the daemon has sent all that lies before its gap.
    Earlier releases, which have no coverage, could tell of a gap ahead of the events before it.
    """
    held = failed.held(need.stream)
    if not (isinstance(error, GapError) and need.stream and need.cursor and held):
        return need
    past_gap = cursor_in(error.cursor, need.stream)
    place = past_gap and place_before_gap(need, error.first_height, past_gap, held)
    if place is None or not need.cursor.is_before(place):
        return need
    return replace(need, cursor=place)


def _can_skip(need: Need, advanced: Need, report: Report) -> bool:
    """Returns whether a daemon may be given the advanced cursor, which has a height or a time."""
    held = report.held(need.stream)
    if not (need.cursor and advanced.cursor and held):
        return False
    # Only a cursor with both shows that it is of another chain, so that is checked first.
    if is_on_other_chain(need.cursor, held):
        return False
    return bool(advanced.cursor.time_ns or held.last_height)
