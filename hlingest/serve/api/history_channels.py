"""The WebSocket channels that read the history index: candles, a user's fills, and TWAPs.

A message that may be incomplete has `"partial": true`.
"""

import sqlite3
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass

import orjson

from hlingest.engine.events import EventBlock
from hlingest.engine.fills import Fills
from hlingest.engine.twaps import TwapBlock
from hlingest.events.errors import NotYetError, UncoveredError
from hlingest.events.index import queries
from hlingest.events.index.queries import FillKind
from hlingest.events.index.schema import INTERVALS_MS
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream
from hlingest.node.twaps import WAITING
from hlingest.serve import twaps
from hlingest.serve.api import history, shapes
from hlingest.serve.api.frames import frame
from hlingest.serve.api.socket_channels import SocketEvents, fills_by_user
from hlingest.serve.delivery.events import EncodedEvent, EventsAfterSnapshot
from hlingest.serve.delivery.queried import Queried
from hlingest.serve.delivery.topic import SubjectPayload
from hlingest.serve.view import View


@dataclass(frozen=True)
class _SocketQueried(Queried):
    """The base of WebSocket channels that query the history index again after each change."""

    needs = Stream.FILLS

    def on_failure(self, cause: str) -> bytes:
        return frame("error", cause)


@dataclass(frozen=True)
class Candle(_SocketQueried):
    """The `candle` channel, which sends a coin's current candle whenever the coin trades."""

    interval: str

    def changed(self, block: EventBlock) -> Iterable[str]:
        return {trade.coin for trade in block.trades.values()} if isinstance(block, Fills) else ()

    def on_gap(self, gap: Gap, subject: str) -> bytes | None:
        # An interval whose trades are all lost has no candle that could be flagged as partial.
        notice = gap.notice()
        return self.on_failure(notice) if gap.concerns(subject, None) else None

    async def query(self, view: View, changed_ms: Mapping[str, int]) -> list[SubjectPayload]:
        step_ms, head = INTERVALS_MS[self.interval], view.logs[Stream.FILLS].head
        now_ms = head.time_ms if head else 0

        def candles(connection: sqlite3.Connection, coin: str) -> bytes | UncoveredError:
            since_ms = changed_ms[coin]
            starts_ms = range(since_ms // step_ms * step_ms, max(now_ms, since_ms) + 1)
            try:
                return queries.candles(connection, coin, self.interval, starts_ms)
            except UncoveredError as error:  # the other coins' subscribers still get theirs
                return error

        found = await view.events.ask_now(
            lambda connection: {coin: candles(connection, coin) for coin in changed_ms}
        )
        payloads = []
        for coin, joined in found.value.items():
            if isinstance(joined, UncoveredError):
                payloads.append((coin, self.on_failure(str(joined))))
                continue
            for candle in orjson.loads(b"[%b]" % joined):
                shortfall = found.candles.shortfall(candle["t"], candle["T"], coin=coin)
                payloads.append((coin, frame("candle", candle, is_partial=bool(shortfall))))
        return payloads


@dataclass(frozen=True)
class TwapStates(_SocketQueried):
    """The `twapStates` channel, which sends a user's running TWAPs on a dex when they change."""

    dex: str

    def changed(self, block: EventBlock) -> Iterable[str]:
        if isinstance(block, TwapBlock):
            return {status["state"]["user"].lower() for status in block.statuses.values()}
        assert isinstance(block, Fills)
        return {user.lower() for user, fill in block.fills.values() if fill.get("twapId")}

    async def query(self, view: View, changed_ms: Mapping[str, int]) -> list[SubjectPayload]:
        now_ms = shapes.time_ms(view.books)
        found = await view.events.ask_now(
            lambda connection: {
                user: queries.running_twaps(connection, user, now_ms) for user in changed_ms
            }
        )
        payloads = []
        for user, of_user in found.value.items():
            running = [each for each in of_user if shapes.is_in(each.state["coin"], self.dex)]
            is_whole = twaps.are_all_known(found, shapes.time_ms(view.books), user) and all(
                twaps.is_executed_known(found, state) and twaps.is_surely_running(found, state)
                for _, state, _ in running
            )
            states = [
                (twap_id, {**state, WAITING: True} if is_waiting else state)
                for twap_id, state, is_waiting in running
            ]
            data = {"dex": self.dex, "user": user, "states": states}
            payloads.append((user, frame("twapStates", data, is_partial=not is_whole)))
        return payloads


@dataclass(frozen=True)
class UserFills(SocketEvents, EventsAfterSnapshot):
    """The `userFills` channel, which sends a user's newest fills and then each new fill."""

    by_coin = False
    needs = Stream.FILLS

    kind: FillKind
    is_by_time: bool

    async def snapshot(self, view: View, subject: str) -> bytes:
        fills, is_partial = await _newest(view, subject, self.kind, self.is_by_time)
        data = {"isSnapshot": True, "user": subject, "fills": fills}
        return frame("userFills", data, is_partial=is_partial)

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for user, each in fills_by_user(block, subjects, after, self.kind).items():
            fills = shapes.by_time(each) if self.is_by_time else each
            # The public API leaves `isSnapshot` out here, but released programs read it.
            data = {"isSnapshot": False, "user": user, "fills": fills}
            yield user, block.last_index, frame("userFills", data)


@dataclass(frozen=True)
class TwapSliceFills(SocketEvents, EventsAfterSnapshot):
    """The `userTwapSliceFills` channel: the newest fills of a user's TWAPs, then each new one."""

    by_coin = False
    needs = Stream.FILLS

    async def snapshot(self, view: View, subject: str) -> bytes:
        slices, is_partial = await _newest(view, subject, FillKind.SLICES, is_by_time=False)
        data = {"isSnapshot": True, "user": subject, "twapSliceFills": slices}
        return frame("userTwapSliceFills", data, is_partial=is_partial)

    def on_fills(
        self, block: Fills, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for user, each in fills_by_user(block, subjects, after, FillKind.SLICES).items():
            data = {"user": user, "twapSliceFills": list(map(shapes.twap_slice, each))}
            yield user, block.last_index, frame("userTwapSliceFills", data)


async def _newest(
    view: View, user: str, kind: FillKind, is_by_time: bool
) -> tuple[orjson.Fragment, bool]:
    """Returns a JSON list of a user's newest fills, and whether it may be incomplete."""
    try:
        fills, shortfall = await history.newest_fills(view, user, kind, is_by_time=is_by_time)
    except NotYetError:
        return history.as_list([]), True
    return history.listed_fills(fills, kind), bool(shortfall)


@dataclass(frozen=True)
class TwapHistory(SocketEvents, EventsAfterSnapshot):
    """The `userTwapHistory` channel: a user's earlier TWAP statuses, then each new one."""

    by_coin = False
    needs = Stream.FILLS

    @property
    def streams(self) -> tuple[Stream, ...]:
        return (Stream.TWAPS,)

    async def snapshot(self, view: View, subject: str) -> bytes:
        try:
            found = await view.events.ask_now(lambda index: queries.twap_statuses(index, subject))
            records = list(map(shapes.twap_record, found.value))
        except NotYetError:
            records = []
        data = {"isSnapshot": True, "user": subject, "history": records}
        return frame("userTwapHistory", data, is_partial=True)

    def on_twaps(
        self, block: TwapBlock, subjects: Container[str], after: int
    ) -> Iterator[EncodedEvent]:
        for index, status in block.statuses.items():
            if index > after and (user := status["state"]["user"].lower()) in subjects:
                data = {"user": user, "history": [shapes.twap_record(status)]}
                yield user, index, frame("userTwapHistory", data)
