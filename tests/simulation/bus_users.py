"""The real publisher and the real NATS client, as processes of a simulated world."""

import asyncio
import contextlib
import re
import time

from hlingest.bus.connection import Servers
from hlingest.client import AsyncClient, ClientError, GapError
from hlingest.config import PublishSettings
from hlingest.publish.run import Publisher
from hlingest.publish.source import DaemonSource
from hlingest.v1 import orderbook_pb2 as pb
from tests.simulation.chain import COINS
from tests.simulation.client import Stub
from tests.simulation.clock import PROCESS
from tests.simulation.host import watched
from tests.simulation.ledger import require

DEAD_OID = 10**9  # of an order that only a daemon's book has

_URL = "nats://broker.invalid:4222"
_FRESH_S = 8  # a book that is not stale lacks no change that is older than this


class PublisherProcess:
    def __init__(self, name, host, broker, settings):
        self.host, self.coins = host, frozenset()
        self._name, self._broker = name, broker
        self._settings = PublishSettings(**settings)
        self._task, self._starts = None, 0

    def start(self, coins=None):
        if self._task:
            return
        self.coins, source = self.coins if coins is None else frozenset(coins), DaemonSource()
        source._async_channel = lambda _: _Channel(self.host)
        publisher = Publisher(
            source, Servers([_URL]), self.coins, self.host.backend, self._settings
        )
        self._starts += 1
        publisher._peers.name = f"{self._name}-{self._starts}"
        token = PROCESS.set(self)
        self._task = watched(asyncio.create_task(publisher.work()))
        PROCESS.reset(token)

    async def crash(self):
        if self._task:
            for link in [each for each in self._broker.links if each.owner is self]:
                link.close()
            self._task.cancel()
            await asyncio.wait([self._task])
            self._task = None


class _Channel(contextlib.AbstractAsyncContextManager):
    """Takes encoded calls to a simulated daemon."""

    def __init__(self, host):
        self._host = host

    async def __aexit__(self, *_):
        pass

    def unary_unary(self, path):
        async def call(encoded, **_):
            with contextlib.closing(Stub(self._host)) as stub:
                return await stub.answer(*_decoded(path, encoded))

        return call

    def unary_stream(self, path):
        return lambda encoded, **_: _Stream(Stub(self._host), *_decoded(path, encoded))


class _Stream:
    def __init__(self, stub, name, request):
        self._responses, self.cancel = stub.stream(name, request), stub.close

    def __aiter__(self):
        return self._responses


def _decoded(path, encoded):
    call = path.rpartition("/")[2]
    request = getattr(pb, f"{call}Request").FromString(encoded)
    return re.sub(r"(?<=.)(?=[A-Z])", "_", call).lower(), request


class BookConsumer:
    """Requires that each exact book is the model's, and that one which is not stale is recent."""

    def __init__(self, chain, coins):
        self.refusal, self.gaps, self.count = None, [], 0
        self._chain, self._coins = chain, coins
        self._shown = {}  # by coin: its height, whether it passes for current, and its oids

    def __str__(self):
        return f"the consumer of the books of {self._coins or 'all coins'}"

    async def run(self):
        while True:
            with contextlib.suppress(ClientError):  # there is no broker or no stream yet
                async for book in AsyncClient(_URL).books(*self._coins):
                    self._check(book)
            await asyncio.sleep(0.3)

    def has_passed(self, serial):
        """Returns whether it has every book as it was at or after a block, without a dead order."""
        height = self._chain.blocks[serial].height
        shown = [self._shown.get(coin, (0, False, ())) for coin in self._coins or COINS]
        return all(
            at >= height and is_current and DEAD_OID not in oids for at, is_current, oids in shown
        )

    def require_fresh(self):
        old = [
            each for each in self._chain.blocks if each.time_ns < time.time_ns() - _FRESH_S * 10**9
        ]
        for coin, (height, is_current, _) in self._shown.items():
            later = [each for each in old if each.height >= height]
            is_same = all(_oids(each, coin) == _oids(later[0], coin) for each in later)
            require(is_same or not is_current, f"{self} has {coin} at {height}, old but not stale")

    def _check(self, book):
        oids, is_exact = [order.oid for order in book.orders()], book.quality == "exact"
        if is_exact:
            truth = _oids(self._chain.block_at(book.height), book.coin)
            known = [oid for oid in oids if oid != DEAD_OID]
            require(known == truth, f"{self} has {known} at {book.height}, and not {truth}")
        self._shown[book.coin] = (book.height, is_exact and not book.stale, oids)
        self.count += 1


def _oids(block, coin):
    orders = [order for _, order in block.orders.values() if order["coin"] == coin]
    return [order["oid"] for order in sorted(orders, key=lambda each: -float(each["limitPx"]))]


class TradeConsumer:
    """Requires each trade once and in order, from a block on or from its first, but for gaps."""

    def __init__(self, chain, coins, after_block):
        self.refusal, self.gaps, self.count = None, [], 0
        self._chain, self._coins = chain, coins
        self._after = after_block and f"f{after_block.height}.end@{after_block.time_ns}"
        self.coins_on_offer = COINS  # what "all coins" means to it
        # A publisher of a few coins can store trades inside another's gap, which come before it.
        self.may_be_told_late, self.untold = False, []
        self._place = after_block and (after_block.serial + 1, -1)

    def __str__(self):
        return f"the consumer of the trades of {self._coins or 'all coins'}"

    async def run(self):
        while not self.refusal:
            try:
                async for trade in AsyncClient(_URL).trades(*self._coins, after=self._after):
                    self._check(trade)
            except GapError as error:
                self.gaps.append(range(error.first_height, error.last_height + 1))
                require(len(self.gaps) < 100, f"{self} cannot get past {error}")
                self.untold = [each for each in self.untold if each not in self.gaps[-1]]
                self._after = error.cursor
            except ClientError as error:
                self.refusal = None if "no feed from NATS" in str(error) else error
                await asyncio.sleep(0.3)

    def has_passed(self, serial):
        return bool(self._place) and self._place[0] > serial and not self.untold

    def require_fresh(self):
        pass

    def _check(self, trade):
        event = self._chain.by_key["trades", trade.tid]
        require(not self._place or event.place > self._place, f"{self} has {trade.tid} out of turn")
        for each in self._chain.between("trades", self._place, event.place) if self._place else ():
            height = self._chain.blocks[each.serial].height
            is_wanted = each.coin in (self._coins or self.coins_on_offer)
            is_told = any(height in gap for gap in self.gaps)
            self.untold += [height] * (is_wanted and not is_told)
        require(
            self.may_be_told_late or not self.untold, f"{self} lacks {self.untold}, with no gap"
        )
        self._place, self._after, self.count = event.place, trade.cursor, self.count + 1
