"""Asks a daemon for history, and holds each answer to the model.

An answer is of some moment between the block that the daemon showed as the present when it was
asked, and the chain's last. Each question returns "whole", "partial" or "refused".
"""

from itertools import pairwise

import orjson

from hlingest.errors import HlingestError
from hlingest.serve.api.answer import HttpRefusalError
from hlingest.v1 import orderbook_pb2 as pb
from tests.simulation.host import PAGE_FILLS, PAGE_ROWS, STALE_AFTER_S
from tests.simulation.ledger import require
from tests.simulation.node import PLAIN

WHOLE, PARTIAL, REFUSED = "whole", "partial", "refused"
MINUTE_MS = 60_000
_RECENT_TRADES = 10
_NEVER = 1 << 62
_LEDGER_TYPES = {"funding": "userFunding", "ledger": "userNonFundingLedgerUpdates"}


def events_of(chain, kind, keys):
    """Returns the model's events with those keys, which must be in order and of one chain."""
    events = [chain.by_key.get((kind, *key)) for key in keys]
    require(all(events), f"some of the {kind} {keys} are made up")
    # Unknowable: the order within a block that lost lines, which the node then wrote again.
    is_in_order = all(
        a.place < b.place or (a.serial == b.serial and chain.blocks[a.serial].is_spoiled)
        for a, b in pairwise(events)
    )
    require(is_in_order and len(set(keys)) == len(keys), f"{kind} twice or mixed: {keys}")
    require(len({chain.blocks[each.serial].chain for each in events}) < 2, f"{kind} of two chains")
    return events


def check_candle(chain, candle, is_partial):
    """Returns the model's trades of that minute. A whole candle is of the first so many."""
    trades = [
        each
        for each in chain.events["trades"]
        if each.coin == candle["s"] and candle["t"] <= each.fields["time"] <= candle["T"]
    ]
    require(0 < candle["n"] <= len(trades), f"{candle} has more than the {len(trades)} trades")
    if not is_partial:
        prices = [each.fields["px"] for each in trades[: candle["n"]]]
        true = [prices[0], max(prices, key=float), min(prices, key=float), prices[-1]]
        told = [candle[name] for name in "ohlcv"]
        require(told == [*true, f"{len(prices)}.0"], f"{candle} is not of the prices {prices}")
    return trades


class Question:
    """About a user or a coin, from one time through another."""

    def __init__(self, chain, host, user, coin, start_ms, end_ms):
        self._chain, self._host = chain, host
        self._user, self._coin, self._start_ms, self._end_ms = user, coin, start_ms, end_ms
        self._period = {"startTime": start_ms, "endTime": end_ms}
        self._coins = host.coins
        # Nothing marks the end of a plain block, so the books may show one that is half written.
        self._present_ms = host.books_time_ms - (PLAIN in host.node.layouts)

    async def ask(self, kind):
        try:
            return await getattr(self, f"_{kind}")()
        except (HttpRefusalError, HlingestError):
            return REFUSED
        except AssertionError as error:
            error.args = (f"{kind}: {error}",)
            raise

    async def _user_fills(self):
        answer, fills = await self._info(type="userFills", user=self._user)
        return self._judge_newest(answer, self._fills_of(fills[::-1]), "fills", PAGE_FILLS)

    async def _recent_trades(self):
        answer, trades = await self._info(type="recentTrades", coin=self._coin)
        got = events_of(self._chain, "trades", [(each["tid"],) for each in trades[::-1]])
        return self._judge_newest(answer, got, "trades", _RECENT_TRADES)

    async def _fills_by_time(self):
        answer, fills = await self._info(type="userFillsByTime", user=self._user, **self._period)
        return self._judge_period(answer, self._fills_of(fills), "fills", PAGE_FILLS)

    async def _funding_by_time(self):
        return self._judge_period(*await self._rows("funding", **self._period), PAGE_ROWS)

    async def _ledger_by_time(self):
        return self._judge_period(*await self._rows("ledger", **self._period), PAGE_ROWS)

    async def _newest_funding(self):
        return self._judge_newest(*await self._rows("funding"), PAGE_ROWS)

    async def _newest_ledger(self):
        return self._judge_newest(*await self._rows("ledger"), PAGE_ROWS)

    async def _candles(self):
        asked = {"coin": self._coin, "interval": "1m", **self._period}
        answer, candles = await self._info(type="candleSnapshot", req=asked)
        got = []
        for candle in candles:
            got += check_candle(self._chain, candle, answer.is_partial)[: candle["n"]]
        if answer.is_partial:
            return PARTIAL
        end_ms = self._end_ms and (self._end_ms // MINUTE_MS + 1) * MINUTE_MS - 1
        true = self._true("trades", self._start_ms // MINUTE_MS * MINUTE_MS, end_ms)
        self._require_same(got, true, self._present_ms)
        return WHOLE

    async def _twap_history(self):
        answer, records = await self._info(type="twapHistory", user=self._user)
        keys = [(each["twapId"], each["status"]["status"]) for each in records]
        return self._judge_since(answer, events_of(self._chain, "twaps", keys), "twaps")

    async def _running_twaps(self):
        encoded = await self._host.service.get_twaps(pb.GetTwapsRequest())
        response, chain = pb.GetTwapsResponse.FromString(encoded), self._chain

        def is_vouched_for(twap_id):
            begun = chain.by_key["twaps", twap_id, "activated"]
            return begun.fields["timestamp"] > response.since_ms and self._is_served(begun)

        # The TWAPs' statuses may be as far behind as a stream can be before it counts as stalled.
        first = chain.serial_at(self._present_ms - 1000 * STALE_AFTER_S) - 1
        moments = chain.blocks[max(first, 0) :]
        got = {each.twap_id: each for each in response.twaps if is_vouched_for(each.twap_id)}
        always = set.intersection(*(set(filter(is_vouched_for, each.twaps)) for each in moments))
        require(always <= got.keys(), f"TWAPs {always - got.keys()} are left out")
        for twap_id, twap in got.items():
            slices = [each.twaps[twap_id] for each in moments if twap_id in each.twaps]
            begun = chain.by_key["twaps", twap_id, "activated"]
            require(slices or begun.serial >= first, f"TWAP {twap_id} ended long ago")
            if twap.HasField("executed_sz") and slices:
                executed = float(twap.executed_sz)
                require(executed >= slices[0], f"TWAP {twap_id}: {executed} is not of {slices}")
        return WHOLE if response.since_ms <= chain.blocks[0].time_ms + 1 else PARTIAL

    async def _info(self, **request):
        answer = await self._host.info.answer(request)
        return answer, orjson.loads(answer.body)

    async def _rows(self, kind, **period):
        """Asks for "funding" or the "ledger". Returns the answer, its events and that kind."""
        answer, rows = await self._info(type=_LEDGER_TYPES[kind], user=self._user, **period)
        keys = [(each["delta"]["usdc"], self._user) for each in rows]
        events = events_of(self._chain, kind, keys)
        require([each.fields for each in events] == rows, "a row is not as the node wrote it")
        return answer, events, kind

    def _fills_of(self, fills):
        events = events_of(self._chain, "fills", [(each["tid"], self._user) for each in fills])
        require([each.fields for each in events] == fills, "a fill is not as the node wrote it")
        return events

    def _true(self, kind, start_ms, end_ms=None):
        return [
            each
            for each in self._chain.events[kind]
            if (each.coin == self._coin if kind == "trades" else each.user == self._user)
            and start_ms <= self._time_ms(each) <= (end_ms or _NEVER)
        ]

    def _judge_period(self, answer, got, kind, page):
        if not answer.is_partial:
            true = self._true(kind, self._start_ms, self._end_ms)[:page]
            self._require_same(got, true, self._present_ms)
        return PARTIAL if answer.is_partial else WHOLE

    def _judge_newest(self, answer, got, kind, page):
        if answer.is_partial:
            return self._judge_since(answer, got, kind, is_full=len(got) == page)
        require(len(got) == page, f"{len(got)} {kind} pass for all that there have ever been")
        true = [each for each in self._true(kind, 0) if each.place >= got[0].place]
        self._require_same(got, true, self._present_ms)
        return WHOLE

    def _judge_since(self, answer, got, kind, *, is_full=False):
        """A partial answer that names a time has no hole after it, though it may end early."""
        if answer.since_ms:
            true = [each for each in self._true(kind, answer.since_ms) if self._is_served(each)]
            if is_full:
                true = [each for each in true if each.place >= got[0].place]
            since = [each for each in got if self._time_ms(each) >= answer.since_ms]
            self._require_same([each for each in since if self._is_served(each)], true, 0)
        return PARTIAL

    def _require_same(self, got, true, present_ms):
        due = sum(self._time_ms(each) <= present_ms for each in true)
        if got != true[: max(len(got), due)]:
            heights = [[self._chain.blocks[e.serial].height for e in each] for each in (got, true)]
            require(False, "it has events at {}, and the model at {}".format(*heights))

    def _is_served(self, event):
        return not self._coins or event.coin in (None, *self._coins)

    def _time_ms(self, event):
        return self._chain.blocks[event.serial].time_ms
