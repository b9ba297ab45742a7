"""Users who follow a stream through gRPC or the WebSocket, and check all that it sends."""

import asyncio
import contextlib

import orjson

from hlingest.errors import HlingestError
from hlingest.serve.api.choice import own_channel
from hlingest.serve.delivery.subscriber import ClosingError, TooSlowError
from hlingest.v1 import orderbook_pb2 as pb
from tests.simulation import answers
from tests.simulation.chain import CHAINS_APART, COINS, FILLS, USERS
from tests.simulation.extras import BUILDERS
from tests.simulation.ledger import BEFORE, CURSOR_LETTERS, END, EVERYBODY, Ledger, require

_ONLY = {
    "statuses": pb.SubscribeAccountsRequest.ONLY_STATUSES,
    "fills": pb.SubscribeAccountsRequest.ONLY_FILLS,
    "account": pb.SubscribeAccountsRequest.ONLY_UNSPECIFIED,
}
_LIQUIDATION_KINDS = {
    pb.Liquidation.KIND_MARKET: "market",
    pb.Liquidation.KIND_BACKSTOP: "backstop",
    pb.Liquidation.KIND_ADL: "adl",
    pb.Liquidation.KIND_BORROW: "borrow",
    pb.Liquidation.KIND_UNSPECIFIED: "unknown",
}
_FILTERS = {"coins": COINS, "users": USERS, "builders": BUILDERS}
# The kind of the model's events that a user follows, where that is not the user's own kind.
EVENTS_OF_KIND = {
    "filtered_fills": "fills",
    "builder_fills": "fills",
    "userFills": "fills",
    "userTwapHistory": "twaps",
    "candle": "trades",
    "userFundings": "funding",
    "userNonFundingLedgerUpdates": "ledger",
}


class User:
    """Connects again whenever its connection ends, until it is refused."""

    def __init__(self, chain, host, kind, subject, pause_s):
        self.host, self.kind, self.subject = host, kind, subject
        self.pause_s = pause_s  # after each message
        self.gaps = []
        self.refusal = None
        self.ledgers = []
        self._chain = chain
        self._connection = None

    def __str__(self):
        return f"the subscriber to {self.kind} of {self.subject[:4]}"

    def has_passed(self, serial):
        return all(each.passed and each.passed[0] > serial for each in self.ledgers)

    def move_to(self, host):
        self.host = host
        if self._connection:
            self._connection.cancel()

    async def run(self):
        while not self.refusal:
            while not self.host.is_up:
                await asyncio.sleep(0.1)
            self._connection = self.host.connect(self._read_until_refused())
            await asyncio.wait([self._connection])
            if not self._connection.cancelled():
                self._connection.result()
            await asyncio.sleep(0.05)

    async def _read_until_refused(self):
        try:
            with self._named():
                await self._read(self.host)
        except (ClosingError, TooSlowError):
            pass
        except HlingestError as error:
            self.refusal = error

    @contextlib.contextmanager
    def _named(self):
        """Puts the user's name before any complaint."""
        try:
            yield
        except AssertionError as error:
            error.args = (f"{self}: {error}",)
            raise

    async def _pause(self):
        if self.pause_s:
            await asyncio.sleep(self.pause_s)


def start_of(chain, ledgers, start, back):
    """Sets where the ledgers begin, and returns the fields of a request that begins there."""
    if start == "live":
        return {}
    block, ahead = chain.back(max(back, 0)), max(-back, 0) * (start == "height")
    index = (BEFORE, END, 0, 1)[back % 4] if start == "cursor" else BEFORE
    if index in (0, 1) and ledgers[0].kind == "funding":  # that of a payment, often inside a batch
        paid = chain.between("funding", (chain.first_serial, BEFORE), (block.serial, END))
        places = [each.place for each in paid if ledgers[0].is_wanted(each)][-2 - index :]
        serial, index = places[0] if places else (block.serial, END)
        block = chain.blocks[serial]
    elif index in (0, 1) and not block.written[FILLS]:  # no daemon gives the place of no event
        index = END
    for ledger in ledgers:
        ledger.begin_after((block.serial + ahead, index))
    if start == "height":
        return {"from_height": block.height + ahead}
    if start == "time":
        return {"from_time_ms": block.time_ms}
    place = f"{block.height}.{ {BEFORE: 'start', END: 'end'}.get(index, index) }@{block.time_ns}"
    return {"after": ",".join(CURSOR_LETTERS[ledger.kind] + place for ledger in ledgers)}


class RpcUser(User):
    """Follows "trades", an "account", or its "statuses" or "fills", and stores its cursor."""

    def __init__(self, chain, host, kind, subject, pause_s, start, back):
        super().__init__(chain, host, kind, subject, pause_s)
        kinds = ("statuses", "fills") if kind == "account" else (EVENTS_OF_KIND.get(kind, kind),)
        self.ledgers = [Ledger(chain, each, subject) for each in kinds]
        self._start = start_of(chain, self.ledgers, start, back)
        self._began_on_chain = chain.number
        self._has_snapshot = False
        self._snapshot_serial = -1

    @property
    def _has_bare_height(self):
        return "from_height" in self._start or "start@0" in self._start.get("after", "")

    def has_passed(self, serial):
        if self._has_bare_height and self._began_on_chain != self._chain.number:
            return True  # a height alone does not say which chain it is of
        return super().has_passed(serial) and (self._has_snapshot or self.kind != "account")

    async def _read(self, host):
        self._has_snapshot, self._snapshot_serial = False, -1
        for ledger in self.ledgers:
            ledger.coins = host.coins
            if not self._start:
                ledger.begin_live(self.host)
        stream, response = self._call(host.service)
        async with contextlib.aclosing(stream):
            async for encoded in stream:
                self._on_response(response.FromString(encoded))
                await self._pause()

    def _call(self, service):
        """Returns the stream, and the class of its responses."""
        if self.kind == "trades":
            request = pb.SubscribeTradesRequest(coins=[self.subject], **self._start)
            return service.subscribe_trades(request), pb.SubscribeTradesResponse
        only = _ONLY[self.kind]
        request = pb.SubscribeAccountsRequest(users=[self.subject], only=only, **self._start)
        return service.subscribe_accounts(request), pb.SubscribeAccountsResponse

    def _on_response(self, response):
        for gap in response.gaps:
            self.gaps.append(f"{gap.first_height} to {gap.last_height}: {gap.cause}")
            for ledger in self.ledgers:
                ledger.on_gap(gap.first_height, gap.last_height)
                # Unknowable: which chain a height was meant for, as the daemon turns to another.
                spans_chains = (
                    not gap.cursor or gap.last_height - gap.first_height > CHAINS_APART / 2
                )
                if self._has_bare_height and spans_chains and not ledger.count:
                    ledger.begin_after(None)
        self._on_items(response)
        if response.cursor:
            self._start = {"after": response.cursor}
            for ledger in self.ledgers:
                ledger.on_cursor(response.cursor)

    def _on_items(self, response):
        if self.kind == "trades":
            for trade in response.trades:
                true = self.ledgers[0].on_event((trade.tid,), trade.height, trade.index)
                require((trade.px, trade.taker_user) == (true.fields["px"], true.user), "wrong")
        else:
            for event in response.events:
                self._on_account_event(event)

    def _on_account_event(self, event):
        if event.HasField("fill"):
            self.ledgers[-1].on_event((event.fill.tid, event.user), event.height, event.index)
        elif event.HasField("status"):
            key = (event.status.order.oid, event.status.status)
            true = self.ledgers[0].on_event(key, event.height, event.index)
            require(true.serial > self._snapshot_serial, f"status {key} is older than the snapshot")
        else:
            self._on_snapshot(event.height, event.snapshot)

    def _on_snapshot(self, height, snapshot):
        self._has_snapshot, statuses = True, self.ledgers[0]
        block = self._chain.block_at(height)
        if block is None:
            if not statuses.passed:  # with no height, nothing shows where the statuses begin
                statuses.begin_live(self.host)
            return
        self._snapshot_serial = block.serial
        if not statuses.passed:
            statuses.begin_after((block.serial, END))
        later = self._chain.between("statuses", (block.serial, END), statuses.passed)
        is_old = any(self._chain.blocks[each.serial].chain == block.chain for each in later)
        require(not is_old, f"the snapshot at {height} is older than the cursor")
        if snapshot.quality == pb.QUALITY_EXACT:
            true = [
                oid
                for oid, (user, order) in block.orders.items()
                if user == self.subject and order["coin"] in (statuses.coins or [order["coin"]])
            ]
            oids = [each.order.oid for each in snapshot.orders]
            require(oids == sorted(true), f"the snapshot at {height} has {oids}, not {true}")


class FilteredRpcUser(RpcUser):
    """Follows "filtered_fills", "liquidations" or "funding", of a coin, an address or all."""

    def _call(self, service):
        fields = {name: [self.subject] for name, known in _FILTERS.items() if self.subject in known}
        assert fields or self.subject == EVERYBODY
        name = self.ledgers[0].kind
        request = getattr(pb, f"Subscribe{name.title()}Request")(**fields, **self._start)
        response = getattr(pb, f"Subscribe{name.title()}Response")
        return getattr(service, f"subscribe_{name}")(request), response

    def _on_items(self, response):
        [ledger] = self.ledgers
        if self.kind == "funding":
            for each in response.payments:
                true = ledger.on_event((each.amount, each.user), each.height, each.index)
                is_right = (each.coin, each.time_ms) == (true.coin, true.fields["time"])
                require(is_right, f"{ledger.describe(true)} has another coin or time")
        elif self.kind == "liquidations":
            for fill in response.liquidations:
                terms = _LIQUIDATION_KINDS[fill.liquidation.kind], fill.liquidation.counterparty
                ledger.on_liquidation(fill.tid, fill.height, fill.index, fill.user, *terms)
        else:
            for fill in response.fills:
                true = ledger.on_event((fill.tid, fill.user), fill.height, fill.index)
                is_right = fill.builder == true.fields.get("builder", "")
                require(is_right, f"{ledger.describe(true)} has another builder")


class SocketUser(User):
    """Follows one of the WebSocket's channels that begin with history."""

    def __init__(self, chain, host, kind, subject, pause_s):
        super().__init__(chain, host, kind, subject, pause_s)
        self.ledgers = [Ledger(chain, EVENTS_OF_KIND[kind], subject)]
        self._candle = None  # the last one

    async def _read(self, host):
        [ledger], self._candle = self.ledgers, None
        ledger.coins = host.coins
        ledger.begin_live(self.host)
        named = {"coin" if self.kind == "candle" else "user": self.subject}
        channel, subject = own_channel(
            host.hub.view, {"type": self.kind, "interval": "1m", **named}
        )
        with host.hub.subscriptions.connect() as subscriber:
            host.hub.subscriptions.add(subscriber, channel, [subject])
            async with contextlib.aclosing(subscriber.messages()) as messages:
                async for pieces in messages:
                    for piece in pieces:
                        self._on_message(ledger, orjson.loads(bytes(piece)))
                    await self._pause()

    def _on_message(self, ledger, message):
        data, is_partial = message["data"], message.get("partial", False)
        if message["channel"] == "error":
            self.gaps.append(data)
            ledger.on_gap()
        elif self.kind == "candle":
            self._on_candle(ledger, data, is_partial)
        elif data.get("isSnapshot"):
            events = answers.events_of(self._chain, ledger.kind, self._keys(data))
            ledger.begin_live(self.host)
            if events and not is_partial:
                ledger.begin_after((events[0].serial, events[0].index - 1))
                for event in events:
                    ledger.on_event(event.key[1:])
            elif events:  # all that follows it is due, but for what it has said that it may lack
                ledger.on_gap()
                ledger.on_event(events[-1].key[1:])
        else:
            for key in self._keys(data):
                ledger.on_event(key)

    def _keys(self, data):
        if self.kind == "userFills":
            return [(fill["tid"], data["user"]) for fill in data["fills"]]
        if self.kind == "userFundings":
            return [(each["usdc"], data["user"]) for each in data["fundings"]]
        if self.kind == "userNonFundingLedgerUpdates":
            updates = data["nonFundingLedgerUpdates"]
            return [(each["delta"]["usdc"], data["user"]) for each in updates]
        return [(each["twapId"], each["status"]["status"]) for each in data["history"]]

    def _on_candle(self, ledger, candle, is_partial):
        trades = answers.check_candle(self._chain, candle, is_partial)
        if is_partial:
            ledger.on_gap()
            ledger.skip_to(trades[-1].place)
        elif not ledger.passed or ledger.passed < trades[candle["n"] - 1].place:
            for trade in trades[: candle["n"]]:
                if not ledger.passed or ledger.passed < trade.place:
                    ledger.on_event(trade.key[1:])
