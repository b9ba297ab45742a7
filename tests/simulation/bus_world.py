"""A world with a NATS broker, a publisher beside each daemon, and consumers of their stream."""

import asyncio
import time
from collections import defaultdict
from unittest import mock

from hlingest.node.events import Order
from tests.simulation.bus_users import DEAD_OID, BookConsumer, PublisherProcess, TradeConsumer
from tests.simulation.chain import COINS, USERS
from tests.simulation.host import watched
from tests.simulation.jetstream import JetStream
from tests.simulation.ledger import require
from tests.simulation.world import World

_PATIENCE_S = 60


class BusWorld(World):
    def __init__(self, folder, program):
        super().__init__(folder, program)
        settings = dict(program.publishers)
        self._broker = JetStream(self._random, is_cluster=settings.pop("is_cluster", False))
        self._publishers = [
            PublisherProcess(f"publisher-{at}", host, self._broker, settings)
            for at, host in enumerate(self._hosts)
        ]
        self._may_refuse = False  # consumers of trades, for a cause that the program has given
        self._coins_on_offer = COINS

    def patch(self, stack):
        stack.enter_context(
            mock.patch.object(asyncio, "open_connection", self._broker.open_connection)
        )

    async def blocks(self, count, *flags, **options):
        await super().blocks(count, *flags, **options)
        for user in self._users:
            user.require_fresh()

    # What the publishers and their daemons meet.

    async def start(self, at, coins=None):
        self._note_limit(coins)
        await super().start(at, coins)

    async def publish(self, at, coins=None):
        self._note_limit(coins)
        self._publishers[at].start(coins)

    async def kill_publisher(self, at):
        await self._publishers[at].crash()

    async def plant_dead_order(self, at):
        """Gives a daemon's book an order that the node's lacks, until an audit or a new start."""
        if (host := self._hosts[at]).is_up and not host.hub.view.books.paused:
            view = host.hub.view
            view.books.state.table.add(
                Order("BTC", DEAD_OID, USERS[0], True, 10**8, 10**8, 10**8, 1)
            )
            view.books.state.table.take_changes()
            host.hub.serve(view.books.state, is_loading=False)

    # What the broker meets.

    async def restart_broker(self, blocks, lost_s=0):
        """Has it stop for some blocks. A power cut also takes the messages of its last seconds."""
        self._broker.go_down(lost_s)
        self._may_refuse |= bool(lost_s) and not self._has_stored_trades()
        await self.blocks(blocks)
        self._broker.is_up = True

    async def trouble_broker(self, trouble, blocks):
        self._broker.trouble = trouble
        await self.blocks(blocks)
        self._broker.trouble = None

    async def cut_link(self, nth):
        if links := self._broker.links:
            links[nth % len(links)].close()

    async def slow_link(self, nth, delay_s):
        """Has one connection take this long each way, for some blocks."""
        if links := self._broker.links:
            link = links[nth % len(links)]
            usual_s, link.up.delay_s, link.down.delay_s = link.up.delay_s, delay_s, delay_s
            await self.blocks(15)
            link.up.delay_s = link.down.delay_s = usual_s

    # What consumers do.

    async def consume(self, kind, coins, back=None):
        if kind == "books":
            user = BookConsumer(self._chain, coins)
        else:
            user = TradeConsumer(
                self._chain, coins, None if back is None else self._chain.back(back)
            )
        user.coins_on_offer = self._coins_on_offer
        user.may_be_told_late = self._coins_on_offer != COINS
        self._users.append(user)
        watched(asyncio.create_task(user.run()))

    async def _finish(self):
        for at, (host, publisher) in enumerate(zip(self._hosts, self._publishers, strict=True)):
            await self._sound_node(at)
            if host.coins or publisher.coins:
                await publisher.crash()
                await host.stop()
            await host.start([])
            publisher.start([])
        await self.consume("books", ())
        await self.blocks(1)
        serial, deadline = self._chain.blocks[-1].serial, time.monotonic() + _PATIENCE_S
        while waiting := [
            each for each in self._users if not (each.refusal or each.has_passed(serial))
        ]:
            require(time.monotonic() < deadline, f"{waiting[0]} waits for ever")
            await self.blocks(1, pause_s=0.5, is_busy=True)
        self._require_subjects_in_order()
        for user in self._users:
            self._judge(user)
        self.counts["programs without loss"] += self._is_lossless
        self.counts["messages stored"] += len(self._broker.messages)
        for host, publisher in zip(self._hosts, self._publishers, strict=True):
            await publisher.crash()
            await host.stop()

    def _note_limit(self, coins):
        """Excuses those who have yet to hear of a publisher that has all coins."""
        if coins:
            self._may_refuse, self._coins_on_offer = True, coins
            for user in self._users:
                user.coins_on_offer = user.coins_on_offer if user.count else coins
                user.may_be_told_late = True

    def _has_stored_trades(self):
        return any(".trades." in each.subject for each in self._broker.messages)

    def _require_subjects_in_order(self):
        ids = defaultdict(list)
        for message in self._broker.messages:
            if ".marks." not in message.subject:
                ids[message.subject].append(
                    tuple(map(int, message.id.rpartition(":")[2].split(".")))
                )
        for subject, found in ids.items():
            require(found == sorted(set(found)), f"{subject} is out of order: {found}")

    def _judge(self, user):
        self.counts["consumers"] += 1
        self.counts["consumers refused"] += bool(user.refusal)
        self.counts["consumers told of a gap"] += bool(user.gaps)
        self.counts["books and trades"] += user.count
        # It may have asked for trades from before the first publisher began.
        is_too_early = not user.count and "does not reach" in str(user.refusal)
        is_absent = "no one publisher" in str(user.refusal) and not user.count
        is_excused = self._may_refuse or is_too_early or is_absent
        require(not user.refusal or is_excused, f"{user} is refused: {user.refusal}")
        require(not (self._is_lossless and user.gaps), f"nothing was lost, but {user} has gaps")
