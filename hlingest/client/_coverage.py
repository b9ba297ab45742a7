"""Decides whether a daemon can serve a subscription, without I/O or a clock.

It goes by the daemon's coverage: its coins and, for each of the node's streams, its first block,
its last block and the gaps between them.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

from hlingest.errors import printable
from hlingest.node.cursor import BEFORE, END, Cursor
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class Need:
    """The stream, coins, users and starting cursor that a subscription asks of a daemon."""

    stream: Stream | None = None  # None for books
    coins: frozenset[str] = frozenset()  # empty for all coins
    users: frozenset[str] = frozenset()  # in lower case
    cursor: Cursor | None = None  # None to receive only new events


@dataclass
class DaemonReport:
    """One daemon's answers about its coverage and health, or the reason why it gave none."""

    address: str
    coverage: pb.GetCoverageResponse | None = None
    status: pb.GetStatusResponse | None = None  # from a release that has no `GetCoverage`
    markets: list[pb.Market] = field(default_factory=list)
    failure: str = ""  # why there is no answer
    is_down: bool = False  # the failure is transient, and not a refusal

    @property
    def is_ready(self) -> bool:
        answer = self.coverage or self.status
        return answer is not None and answer.ready

    def held(self, stream: Stream | None) -> pb.StreamCoverage | None:
        """Returns which blocks of a stream the daemon has, or None if it has not said."""
        if self.coverage is None or stream is None:
            return None
        return next((each for each in self.coverage.streams if each.stream == stream.label), None)


class KnownCoins:
    """The set of coins that any of a client's daemons has been seen to serve."""

    def __init__(self) -> None:
        self._names: set[str] = set()
        self._has_all = False

    def learn(self, report: DaemonReport) -> None:
        """Adds to the set the coins that a daemon serves, according to its answers to a survey."""
        if report.coverage is None:
            # An earlier release does not list its allowed coins, but it has at least its markets.
            self._names.update(market.coin for market in report.markets)
        elif report.coverage.coins:
            self._names.update(report.coverage.coins)
        else:
            self._has_all = True

    def are_among(self, allowed_coins: set[str]) -> bool:
        """Returns whether a daemon that is limited to `allowed_coins` has every known coin."""
        return not self._has_all and self._names <= allowed_coins


class DaemonVerdict(Enum):
    """The answer to whether a daemon can serve the next events that a subscription needs."""

    ABLE = auto()  # as far as the daemon knows, it has the next events
    BEHIND = auto()  # it has not reached them yet
    LACKING = auto()  # it has gone on without them, and reports a gap or an error if asked
    DOWN = auto()  # it does not answer
    UNSUITED = auto()  # it refuses this client, or lacks coins or the whole stream


def judge(need: Need, report: DaemonReport, known_coins: KnownCoins) -> DaemonVerdict:
    """Returns a verdict on whether a daemon can give a subscription its next events."""
    if report.is_down:
        return DaemonVerdict.DOWN
    if why_unsuited(need, report, known_coins):
        return DaemonVerdict.UNSUITED
    if (cursor := need.cursor) is None:
        return DaemonVerdict.ABLE
    if (held := report.held(need.stream)) is None:
        return _judge_by_status(cursor, report)
    if not (held.last_height or held.last_time_ns):
        return DaemonVerdict.BEHIND
    if is_on_other_chain(cursor, held) or _begins_after(cursor, held) or _gaps_next(need, held):
        return DaemonVerdict.LACKING
    # The daemon's last block may be incomplete, so only a later one than the cursor's counts.
    block_end = cursor if cursor.last_index == BEFORE else cursor._replace(last_index=END)
    return DaemonVerdict.ABLE if block_end.is_before(_last_of(held)) else DaemonVerdict.BEHIND


def why_unsuited(need: Need, report: DaemonReport, known_coins: KnownCoins) -> str:
    """Returns why a daemon cannot serve a subscription from any cursor, or "" if it may."""
    if report.failure or report.coverage is None:
        return report.failure
    if need.stream and report.held(need.stream) is None:
        flag = need.stream.node_flag
        return f"{report.address} has no {need.stream.label}: its node needs {flag}"
    allowed = set(report.coverage.coins)
    has_coins = need.coins <= allowed if need.coins else known_coins.are_among(allowed)
    if allowed and not has_coins:
        names = printable(", ".join(sorted(allowed)), 200)
        return f"{report.address} lacks coins that are needed: its allowed_coins are {names}"
    return ""


def is_sound(need: Need, report: DaemonReport) -> bool:
    """Returns whether a daemon is healthy enough for a subscription.

    The daemon must report itself ready. For events, their stream must not be stale. For books, none
    of the subscribed coins may be damaged.
    """
    if need.stream:
        held = report.held(need.stream)
        return report.is_ready and not (held and held.stale)
    damaged = {each.coin for each in report.markets if each.quality == pb.QUALITY_DAMAGED}
    if need.coins:
        damaged &= need.coins
    return report.is_ready and not damaged


def is_on_other_chain(cursor: Cursor, held: pb.StreamCoverage) -> bool:
    """Returns whether a cursor and a daemon's last block are from different chains.

    They are if their heights and their times disagree about which came first. It returns False if
    either lacks a height or a time.
    """
    return cursor.is_of_other_chain(_last_of(held))


def place_before_gap(
    need: Need, first_height: int, after_gap: Cursor, held: pb.StreamCoverage
) -> Cursor | None:
    """Returns the cursor just before a gap, or None if the gap's start is unknown.

    `after_gap` is the gap's own cursor, which resumes after the gap. `held` is the coverage of the
    daemon that reported the gap.
    """
    if after_gap.height:
        return Cursor(first_height - 1, 0, END) if first_height > 1 else None
    starts_ns = [
        gap.after_time_ns
        for gap in held.gaps
        if _concerns(gap, need) and 0 < gap.after_time_ns < after_gap.time_ns <= gap.before_time_ns
    ]
    return Cursor(0, min(starts_ns), END) if starts_ns else None


def last_lacking_height(need: Need, held: pb.StreamCoverage) -> int | None:
    """Returns the height at which a daemon's gap right after a subscription's cursor ends.

    `held` is the daemon's coverage. Blocks before its oldest count as a gap too. Returns None if
    there is no such gap, or its end is unknown.
    """
    if need.cursor is None or is_on_other_chain(need.cursor, held):
        return None
    if held.first_height and _begins_after(need.cursor, held):
        return held.first_height - 1
    return max((gap.last_height for gap in _gaps_next(need, held)), default=0) or None


def _judge_by_status(cursor: Cursor, report: DaemonReport) -> DaemonVerdict:
    """Returns `ABLE` if an older daemon has blocks after a cursor, and `BEHIND` otherwise.

    An earlier release reports no coverage, only the height of its books. If that height or the
    cursor's is missing, the daemon counts as able if it is ready.
    """
    height = report.status.height if report.status else 0
    if height and cursor.height:
        has_more = height > cursor.height - (cursor.last_index == BEFORE)
    else:
        has_more = report.is_ready
    return DaemonVerdict.ABLE if has_more else DaemonVerdict.BEHIND


def _last_of(held: pb.StreamCoverage) -> Cursor:
    """Returns the cursor at the end of the last block that a daemon has."""
    return Cursor(held.last_height, held.last_time_ns, END)


def _begins_after(cursor: Cursor, held: pb.StreamCoverage) -> bool:
    """Returns whether a cursor lies before the oldest block in `held`, a daemon's coverage.

    If so, that daemon cannot resume from the cursor without a gap.
    """
    if not (cursor.time_ns or held.first_height):
        # The cursor has only a height, and the daemon's first block only a time, so the two cannot
        # be compared. Such a cursor is of use only if the daemon's later files have heights.
        return not held.last_height
    return cursor.is_before(Cursor(held.first_height, held.first_time_ns, BEFORE))


def _gaps_next(need: Need, held: pb.StreamCoverage) -> list[pb.CoverageGap]:
    """Returns the daemon's gaps that cover the next block that a subscription needs."""
    assert need.cursor
    return [gap for gap in held.gaps if _concerns(gap, need) and _is_next(gap, need.cursor)]


def _is_next(gap: pb.CoverageGap, cursor: Cursor) -> bool:
    """Returns whether a gap covers the next block to be read after a cursor."""
    is_block_done = cursor.last_index == END
    if cursor.height and gap.last_height:
        return gap.first_height <= cursor.height + is_block_done <= gap.last_height
    next_ns = cursor.time_ns + NS_PER_MS * is_block_done
    return gap.after_time_ns < next_ns < gap.before_time_ns


def _concerns(gap: pb.CoverageGap, need: Need) -> bool:
    """Returns whether a gap can affect the coins and users of a subscription."""
    is_other_coin = gap.coin and need.coins and gap.coin not in need.coins
    is_other_user = gap.user and need.users and gap.user not in need.users
    return not (is_other_coin or is_other_user)
