"""A user of the real Python client, which reaches the simulated daemons without a network."""

import asyncio
import contextlib

import grpc

from hlingest.client import AsyncClient, ClientError, GapError
from hlingest.serve.rpc.server import _errors_as_status
from hlingest.v1 import orderbook_pb2 as pb
from tests.simulation.ledger import EVERYBODY, Ledger, require
from tests.simulation.subscribers import EVENTS_OF_KIND, User, start_of

_MAX_GAP_ERRORS = 100


class ClientUser(User):
    """Follows a stream of events. After a `GapError` it goes on from its cursor."""

    def __init__(self, chain, hosts, kind, subject, pause_s, back):
        super().__init__(chain, hosts[0], kind, subject, pause_s)
        self.ledgers = [Ledger(chain, EVENTS_OF_KIND.get(kind, kind), subject)]
        start = start_of(chain, self.ledgers, "live" if back is None else "cursor", back)
        self._after = start.get("after")
        self._hosts = {f"daemon-{number}": host for number, host in enumerate(hosts)}
        self._has_seen_all_coins = False

    def __str__(self):
        return f"the client of {self.kind} of {self.subject[:4]}"

    async def run(self):
        client, [ledger] = AsyncClient(list(self._hosts)), self.ledgers
        client._async_stub = self._stub
        while not self.refusal:
            while not any(host.is_up for host in self._hosts.values()):
                await asyncio.sleep(0.1)
            try:
                await self._follow(client, ledger)
            except GapError as error:
                self.gaps.append(f"{error.first_height} to {error.last_height}: {error}")
                require(len(self.gaps) < _MAX_GAP_ERRORS, f"{self} cannot get past {error}")
                ledger.on_gap(error.first_height, error.last_height)
                self._after = error.cursor
                if error.cursor:
                    with self._named():
                        ledger.on_cursor(error.cursor)
            except ClientError as error:
                if any(host.is_up for host in self._hosts.values()):
                    self.refusal = error

    async def _follow(self, client, ledger):
        follow = getattr(client, "order_updates" if self.kind == "statuses" else self.kind)
        subjects = [] if self.subject == EVERYBODY else [self.subject]
        async with contextlib.aclosing(follow(*subjects, after=self._after)) as items:
            async for item in items:
                with self._named():
                    self._on_item(ledger, item)
                self._after = item.cursor
                await self._pause()

    def _on_item(self, ledger, item):
        place = (item.height, item.index)
        if self.kind == "liquidations":
            ledger.on_liquidation(item.tid, *place, item.user, item.kind, item.counterparty)
        elif self.kind == "statuses":
            ledger.on_event((item.oid, item.status), *place)
        else:
            ledger.on_event((item.tid,) if self.kind == "trades" else (item.tid, item.user), *place)

    @contextlib.asynccontextmanager
    async def _stub(self, address):
        stub = Stub(self._hosts[address], self._on_call)
        try:
            yield stub
        finally:
            stub.close()

    def _on_call(self, host, request):
        [ledger] = self.ledgers
        if isinstance(request, pb.GetCoverageRequest):
            self._has_seen_all_coins |= not host.coins
            return
        if not request.after:
            ledger.begin_live(host)
        else:  # what it has passed so far is judged by the coins of the daemon that it had then
            with self._named():
                ledger.on_cursor(request.after)
        # Unknowable: coins that no daemon has been seen to have.
        ledger.coins = frozenset() if self._has_seen_all_coins else host.coins


class Stub:
    """Makes calls to a simulated daemon. A response is sent once the last is read."""

    def __init__(self, host, on_call=lambda host, request: None):
        self._host, self._on_call = host, on_call
        self._tasks = []

    def close(self):
        for task in self._tasks:
            if not task.cancel() and not task.cancelled():
                task.exception()  # or asyncio would report an ending that came too late to read

    async def GetCoverage(self, request, **_):
        return pb.GetCoverageResponse.FromString(await self.answer("get_coverage", request))

    def SubscribeTrades(self, request, **_):
        return self.stream("subscribe_trades", request, pb.SubscribeTradesResponse.FromString)

    def SubscribeAccounts(self, request, **_):
        return self.stream("subscribe_accounts", request, pb.SubscribeAccountsResponse.FromString)

    def SubscribeFills(self, request, **_):
        return self.stream("subscribe_fills", request, pb.SubscribeFillsResponse.FromString)

    def SubscribeLiquidations(self, request, **_):
        decode = pb.SubscribeLiquidationsResponse.FromString
        return self.stream("subscribe_liquidations", request, decode)

    async def abort(self, code, details, trailing=()):
        """Ends a call, as gRPC's context does."""
        raise grpc.aio.AioRpcError(code, grpc.aio.Metadata(), grpc.aio.Metadata(*trailing), details)

    async def answer(self, name, request):
        async def serve():
            async with _errors_as_status(self):
                answer = await getattr(self._host.service, name)(request)
            self._on_call(self._host, request)
            return answer

        self._require_up()
        self._tasks.append(task := self._host.connect(serve()))
        await asyncio.wait([task])
        return self._result_of(task)

    async def stream(self, name, request, decode=bytes):
        self._require_up()
        self._on_call(self._host, request)
        wire, call = asyncio.Queue(), getattr(self._host.service, name)

        async def send():
            async with _errors_as_status(self), contextlib.aclosing(call(request)) as messages:
                async for message in messages:
                    wire.put_nowait(message)
                    await wire.join()

        self._tasks.append(task := self._host.connect(send()))
        task.add_done_callback(lambda _: wire.put_nowait(None))
        while (message := await wire.get()) is not None:
            yield decode(message)
            wire.task_done()
        self._result_of(task)

    def _require_up(self):
        if not self._host.is_up:
            raise _unavailable()

    def _result_of(self, task):
        if task.cancelled():
            raise _unavailable()
        return task.result()


def _unavailable():
    nothing = grpc.aio.Metadata()
    return grpc.aio.AioRpcError(grpc.StatusCode.UNAVAILABLE, nothing, nothing, "no connection")
