"""Decides which daemon a subscription uses next, or that it waits, or that it fails.

There is no I/O here and the clock is passed in, so both clients share this code. They survey the
daemons (ask each what it can serve), and hand over the reports.

| What has happened | Goes to | If there is none |
|---|---|---|
| A start, or a lost connection | Any that has the coins | Waits for any that is down |
| A gap or a refusal | Another that has what comes next | Waits for any that is down or behind |
| The daemon is stale or damaged | Another that has more, or is healthy | Stays |

Waiting ends after `PATIENCE_S` with an error, unless all daemons are merely down.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import grpc

from hlingest.backoff import Backoff
from hlingest.client._connection import failure, is_transient
from hlingest.client._coverage import (
    DaemonReport,
    DaemonVerdict,
    KnownCoins,
    Need,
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
# Timeouts. The first survey's is longer, since the coins of a daemon that misses it stay unknown.
_FIRST_SURVEY_S = 5
_SURVEY_S = 2
_SURVEY_INTERVAL_S = 1
_FIRST_PAUSE_S = 0.05
_LONGEST_PAUSE_S = 2
_CALM_S = 3 * _LONGEST_PAUSE_S  # after this long without a failure, pauses are short again


class Subscription(Protocol):
    """The methods of a subscription that failover uses to choose a daemon for it."""

    def need(self) -> Need:
        """Returns the stream, coins, users and cursor that a daemon must be able to serve now."""

    def skip_to(self, cursor: Cursor) -> None:
        """Moves the subscription forward to a cursor, past blocks that have no events for it."""


@dataclass
class _Setback:
    """A daemon's gap or refusal, held back while other daemons are tried.

    It is raised to the user unless another daemon can continue the subscription.
    """

    error: ClientError
    address: str  # of the daemon that gave the error
    cursor: Cursor | None  # the subscription's, when the error came
    give_up_at: float
    has_had_last_try: bool = False


class Failover:
    """The state machine that chooses a daemon for one subscription.

    `address` is the daemon to connect to. While `needs_survey` is true, the client must first ask
    all daemons what they have, and pass their reports to `choose`.
    """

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
        self._stranded_until: float | None = (
            None  # the end of waiting, if only unsuited ones answer
        )
        self._backoff = Backoff(_FIRST_PAUSE_S, _LONGEST_PAUSE_S)
        self._failures = 0
        self._paused_at = self._surveyed_at = -math.inf

    @property
    def survey_timeout_s(self) -> float:
        return _SURVEY_S if self._has_connected else _FIRST_SURVEY_S

    def on_message(self) -> None:
        """Records that a daemon has delivered a message without a gap.

        From then on, unreachable daemons are waited for instead of raising an error. A pending gap
        or refusal is dropped if the subscription's cursor has moved on.
        """
        self._has_connected = True
        self._forget_setback_if_passed()

    def on_end(self, error: grpc.RpcError | GapError | None) -> float:
        """Moves to the next daemon if a connection ended in error, and returns the seconds to wait.

        A gap or a refusal is kept while other daemons are tried. Raises `ClientError` if there is
        plainly nothing else to try.
        """
        self._failures += 1
        self._has_connected |= not isinstance(error, grpc.RpcError)
        if isinstance(error, GapError):
            self._note_setback(error)
        elif error and not is_transient(error):
            self._note_setback(failure(self.address, error))
        elif error and not self._has_connected and self._failures >= len(self._addresses):
            raise self._setback.error if self._setback else failure(self.address, error) from None
        if error:
            self.address = self._addresses_from_current()[1 % len(self._addresses)]
        self.needs_survey = self._has_peers
        has_tried_all = self._failures % len(self._addresses) == 0
        return self.next_pause_s() if has_tried_all else 0

    def choose(self, reports: Sequence[DaemonReport]) -> None:
        """Picks the next daemon from the daemons' reports, and sets `address` to it.

        `needs_survey` stays true if the client is to wait and ask again. If waiting is of no use,
        this raises `ClientError`, or the `GapError` that `on_end` was given.
        """
        reports = self._learn_and_order(reports)
        if not self._has_connected and all(report.is_down for report in reports):
            raise self._setback.error if self._setback else ClientError(reports[0].failure)
        if self._setback:
            chosen = self._choose_after_setback(self._setback, reports)
        else:
            chosen = self._choose_any(reports)
        if chosen:
            self.address, self.needs_survey, self._stranded_until = chosen.address, False, None

    def next_pause_s(self) -> float:
        """Returns the seconds to wait before the next try, and advances the backoff."""
        now = self._clock()
        if now - self._paused_at > _CALM_S:
            self._backoff.reset()
        self._paused_at, pause_s = now, self._backoff.next_pause_s()
        give_up_at = self._setback.give_up_at if self._setback else self._stranded_until
        return pause_s if give_up_at is None else min(pause_s, max(give_up_at - now, 0))

    def is_survey_due(self) -> bool:
        """Returns whether it is time to look for a better daemon than a stale or damaged one."""
        return self._has_peers and self._clock() - self._surveyed_at > _SURVEY_INTERVAL_S

    def move_if_better(self, reports: Sequence[DaemonReport]) -> bool:
        """Switches from a stale or damaged daemon to a better one, and returns whether it did.

        Raises the last gap or refusal if the daemon that was to get past it has not done so in
        time.
        """
        self._surveyed_at = self._clock()
        reports, need = self._learn_and_order(reports), self._subscription.need()
        present, *others = reports
        if need.cursor and present.coverage and self._judge(need, present) is DaemonVerdict.ABLE:
            return False  # it is stale, but has more to send first
        if self._setback and self._clock() >= self._setback.give_up_at:
            raise self._narrowed(self._setback.error, need, reports)
        better = [each for each in others if self._is_better(need, each)]
        if not (better or self._setback):
            # Move to a daemon that has gone on without the next events: its error tells the user.
            better = [each for each in others if self._judge(need, each) is DaemonVerdict.LACKING]
        if better:
            self.address = better[0].address
        return bool(better)

    def _choose_any(self, reports: list[DaemonReport]) -> DaemonReport | None:
        """Returns the report of the first usable daemon, or None if the client is to wait.

        Raises `ClientError` if all daemons that answer refuse this client or lack its coins or
        stream, and no daemon that is down is still worth waiting for.
        """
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

    def _choose_after_setback(
        self, setback: _Setback, reports: list[DaemonReport]
    ) -> DaemonReport | None:
        """Picks another daemon after one has reported a gap or refused, and returns its report.

        Returns None if the client is to wait and ask again. This may move the subscription's cursor
        up to the gap. Raises the gap or the refusal once time is up, or if no other daemon is down
        or still short of the needed blocks, so that waiting cannot help.
        """
        own_need = self._subscription.need()
        [failed] = [report for report in reports if report.address == setback.address]
        need = _advanced_to_gap(own_need, setback.error, failed)
        is_late = self._clock() >= setback.give_up_at
        is_worth_waiting = False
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

    def _is_better(self, need: Need, report: DaemonReport) -> bool:
        """Returns whether to leave a stale or damaged daemon for the one that `report` describes.

        The other daemon must be able to serve the subscription, and either be healthy or be known
        to have blocks after the cursor. The daemon with a pending gap or refusal never qualifies.
        """
        has_failed = self._setback is not None and self._setback.address == report.address
        if has_failed or self._judge(need, report) is not DaemonVerdict.ABLE:
            return False
        is_known_to_have_more = need.cursor is not None and report.coverage is not None
        return is_known_to_have_more or is_sound(need, report)

    def _narrowed(self, error: ClientError, need: Need, reports: list[DaemonReport]) -> ClientError:
        """Returns `error`, shortened if it is a gap of which some daemon has the later blocks.

        The gap then ends at the earliest height after which any daemon has events again.
        """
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
        """Saves a daemon's gap or refusal, to be raised later if no other daemon can continue.

        It is raised at once if there is no other daemon, or the cursor is already past the start of
        the gap.
        """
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
        """Drops the pending gap or refusal once the subscription's cursor has moved on."""
        if self._setback:
            then, now = self._setback.cursor, self._subscription.need().cursor
            if then is None or (now and then.is_before(now)):
                self._setback = None

    def _learn_and_order(self, reports: Sequence[DaemonReport]) -> list[DaemonReport]:
        """Records the daemons' coins, and returns the reports in the order in which to try them."""
        for report in reports:
            self._known_coins.learn(report)
        by_address = {report.address: report for report in reports}
        return [by_address[address] for address in self._addresses_from_current()]

    def _addresses_from_current(self) -> list[str]:
        at = self._addresses.index(self.address)
        return self._addresses[at:] + self._addresses[:at]

    def _judge(self, need: Need, report: DaemonReport) -> DaemonVerdict:
        return judge(need, report, self._known_coins)


def _lies_behind(error: ClientError, cursor: Cursor | None) -> bool:
    """Returns whether an error is a gap whose first block the cursor has already passed.

    Another daemon cannot fill such a gap, since it would resume after the cursor.
    """
    if not (isinstance(error, GapError) and error.first_height and cursor and cursor.height):
        return False
    return not cursor.is_before(Cursor(error.first_height, 0, END))


def _advanced_to_gap(need: Need, error: ClientError, failed: DaemonReport) -> Need:
    """Returns a copy of `need` whose cursor is just before the gap that `error` reports.

    The need is unchanged if the error is not a gap. A quiet subscription's cursor lags, and moving
    it skips nothing, since a daemon sends all earlier events before it reports a gap. Earlier
    releases could report the gap first, so the cursor stays if `failed`, the report of the daemon
    with the gap, has no coverage.
    """
    held = failed.held(need.stream)
    if not (isinstance(error, GapError) and need.stream and need.cursor and held):
        return need
    after_gap = cursor_in(error.cursor, need.stream)
    place = after_gap and place_before_gap(need, error.first_height, after_gap, held)
    if place is None or not need.cursor.is_before(place):
        return need
    return replace(need, cursor=place)


def _can_skip(need: Need, advanced: Need, report: DaemonReport) -> bool:
    """Returns whether a daemon can be asked to resume from a cursor that was moved up to a gap.

    `need` has the original cursor. The moved cursor, in `advanced`, has either a height or a time,
    but not both.
    """
    held = report.held(need.stream)
    if not (need.cursor and advanced.cursor and held):
        return False
    # Only a cursor with both can reveal another chain, so the original cursor is checked first.
    if is_on_other_chain(need.cursor, held):
        return False
    return bool(advanced.cursor.time_ns or held.last_height)
