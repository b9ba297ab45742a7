"""Carries out a program: each public method of `World` is a step."""

import asyncio
import random
import time
from collections import Counter

from hlingest.client import ClientError
from hlingest.events.errors import OutOfRangeError
from hlingest.serve.rpc.requests import RpcRefusalError
from hlingest.serve.served_books import UnknownCoinError
from tests.simulation import answers
from tests.simulation.chain import COINS, MISC, STATUSES, STREAMS, USERS, Chain
from tests.simulation.client import ClientUser
from tests.simulation.extras import BUILDERS
from tests.simulation.host import Host, watched
from tests.simulation.ledger import EVERYBODY, require
from tests.simulation.node import LEAST_PLAIN_REWIND, MAX_STREAMING_SKIP, PLAIN, STREAMING, Node
from tests.simulation.subscribers import FilteredRpcUser, RpcUser, SocketUser

QUESTIONS = (
    *("user_fills", "fills_by_time", "recent_trades", "candles"),
    *("twap_history", "running_twaps"),
)
RPC_KINDS = ("trades", "fills", "statuses", "account")
SOCKET_KINDS = ("userFills", "userTwapHistory", "candle")
# These need a program with extras.
EXTRA_QUESTIONS = ("funding_by_time", "ledger_by_time", "newest_funding", "newest_ledger")
EXTRA_RPC_KINDS = ("liquidations", "filtered_fills", "funding")
EXTRA_SOCKET_KINDS = ("userFundings", "userNonFundingLedgerUpdates")
EXTRA_CLIENT_KINDS = ("liquidations", "builder_fills")

_EXTRA_KINDS = (*EXTRA_RPC_KINDS, *EXTRA_SOCKET_KINDS, *EXTRA_CLIENT_KINDS)
# By kind of user, where they are not the USERS.
_SUBJECTS = {
    "trades": COINS,
    "candle": COINS,
    "liquidations": (EVERYBODY, *COINS, *USERS),
    "funding": (EVERYBODY, *COINS, *USERS),
    "filtered_fills": (EVERYBODY, *BUILDERS, COINS[0], *USERS[:2]),
}
_CLIENT_SUBJECTS = {"trades": COINS, "liquidations": (EVERYBODY, *COINS), "builder_fills": BUILDERS}
_REFUSALS = OutOfRangeError | UnknownCoinError | RpcRefusalError | ClientError
_BLOCK_S = 0.1
_RELIST_S = 2.1
_PATIENCE_S = 40  # for a user, once all is well again
_ANSWER_S = 10


class World:
    """`at` is the number of a node and of the daemon beside it."""

    def __init__(self, folder, program):
        self.counts = Counter()
        self._chain = Chain(program.seed, program.has_extras)
        self._random = random.Random(program.seed)
        self._extra_random = random.Random(f"extras of world {program.seed}")
        self._cutters = dict.fromkeys(STREAMS, self._random) | {MISC: self._extra_random}
        self._hosts, self._users, self._questions = [], [], []
        self._is_lossless = True  # so far, nothing excuses a gap or a partial answer
        self._restarted = set()
        for number, options in enumerate(program.hosts):
            options = dict(options)
            node = Node(folder / f"node-{number}", options.pop("layout"), self._chain)
            self._hosts.append(Host(folder / f"host-{number}", node, program.engine, **options))
            self._is_lossless &= "index_bytes" not in options
        self._nodes = [host.node for host in self._hosts]

    def patch(self, stack):
        """Puts in the stand-ins that this kind of world needs, until the stack is closed."""

    async def play(self, steps):
        await self.blocks(2)
        for name, options in steps:
            await getattr(self, name)(**options)
        await self._finish()

    # What the chain and the nodes do.

    async def blocks(self, count, is_ragged=False, pause_s=_BLOCK_S, is_busy=False):
        """Has the chain go on. Ragged blocks reach the files in two pieces."""
        for _ in range(count):
            block = self._chain.grow(time.time_ns(), is_busy=is_busy)
            for node in self._nodes:
                node.flush_unless_stalled()
                if is_ragged and not node.is_faulty:
                    node.execute_in_part(block, self._cutters)
                else:
                    node.execute(block)
            if is_ragged:
                await asyncio.sleep(0.02)
            for node in self._nodes:
                node.flush_unless_stalled()
            await asyncio.sleep(pause_s)

    async def wait(self, seconds):
        await asyncio.sleep(seconds)

    async def skip_to_next(self, seconds):
        """Has the chain halt until just before the next full minute or hour, and go on past it."""
        self._halt_until_next(seconds, early_s=0.15)
        await self.blocks(3)
        await self.blocks(1, is_busy=True)  # no real stream is silent for a whole hour

    async def new_chain(self):
        # Unknowable: plain lines have no heights to begin anew.
        if not any(PLAIN in node.layouts for node in self._nodes) and self._chain.number < 2:
            for at in range(len(self._nodes)):
                await self._sound_node(at)
            if not any(PLAIN in node.layouts for node in self._nodes):
                self._is_lossless = False
                self._chain.begin_anew()
                await self.blocks(3)

    async def restart(self, at, back, layout=None, cut=0):
        node = await self._sound_node(at)
        # Unknowable: a streaming hole that a rewind shortens before any line has shown its end.
        if node.has_missed_blocks and not node.last.written[STATUSES]:
            await self.blocks(1)
        # Streaming, a block that comes twice in a row and then once more is reported as changed.
        is_again = node.layout == STREAMING and at in self._restarted
        self._is_lossless &= not (cut or is_again) and layout in (None, node.layout)
        self._restarted.add(at)
        node.restart(back, await self._next_layout(node, layout, back), cut)

    async def miss(self, at, count, layout=None, cut=0):
        node = await self._sound_node(at, loses=True)
        node.miss(count, await self._next_layout(node, layout), cut)

    async def stall(self, at, stream, count, loses):
        # While streaming statuses are late, nothing vouches for the other streams' silence.
        self._is_lossless &= not (stream == STATUSES and STREAMING in self._nodes[at].layouts)
        (await self._sound_node(at, loses=loses)).stall(stream, count, loses)

    async def delay_funding(self, at, count):
        """Has `misc_events` stall from the next full hour on, when its funding is due."""
        node = await self._sound_node(at)
        self._halt_until_next(3600, early_s=0)
        node.hold_back(MISC, count)
        await self.blocks(1, is_busy=True)

    async def tear(self, at, stream, line, is_joined):
        (await self._sound_node(at, loses=True)).tear(stream, line, is_joined)

    async def misnumber(self, at, stream, line, by):
        (await self._sound_node(at, loses=True)).misnumber(stream, line, by)

    async def babble(self, at):
        """Trips the breaker."""
        (await self._sound_node(at, loses=True)).babble(30)

    async def set_clock(self, at, hours, is_brief=False):
        """Steps a node's clock. Unless it is brief, the step lasts long enough to be noticed."""
        node = await self._sound_node(at, loses=True)
        if not node.can_write_in(hours):
            return
        is_step = hours != node.clock_hours
        # Not handled: the loss of a plain file that is left before its rollover is told too late.
        if hours < node.clock_hours and not is_brief and node.layout == PLAIN:
            await self.blocks(1, pause_s=_RELIST_S)
        node.set_clock(hours)
        # Not handled: the books can miss a file that is written only for a moment, and unless
        # every block has a line, nothing shows what was in it.
        if is_step and not is_brief and node.layout == STREAMING:
            await self.blocks(MAX_STREAMING_SKIP + 1)
        elif is_step and not is_brief and node.layout == PLAIN:
            await self.blocks(2, pause_s=_RELIST_S)

    async def prune(self, at, nth=0, stream=None):
        self._is_lossless = False
        self._nodes[at].prune(nth, stream)

    async def compress(self, at, nth=0):
        self._nodes[at].compress(nth)

    # What the daemons meet.

    async def start(self, at, coins=None):
        self._is_lossless &= not coins
        await self._hosts[at].start(coins)

    async def stop(self, at):
        await self._hosts[at].stop()

    async def crash(self, at):
        await self._hosts[at].crash()

    # What users do.

    async def subscribe(self, at, kind, subject=0, start="live", back=0, pause_s=0):
        """`start` is "live", or else a "height", a "time" or a "cursor" that many blocks back."""
        names = _SUBJECTS.get(kind, USERS)
        common = (self._chain, self._hosts[at], kind, names[subject % len(names)], pause_s)
        if kind in EXTRA_RPC_KINDS:
            user = FilteredRpcUser(*common, start, back)
        else:
            user = RpcUser(*common, start, back) if kind in RPC_KINDS else SocketUser(*common)
        self._users.append(user)
        watched(asyncio.create_task(user.run()))

    async def follow(self, at, kind, subject=0, back=None, pause_s=0):
        """Has the Python client follow all daemons, from that one on, live or from a cursor."""
        names, hosts = _CLIENT_SUBJECTS.get(kind, USERS), self._hosts[at:] + self._hosts[:at]
        user = ClientUser(self._chain, hosts, kind, names[subject % len(names)], pause_s, back)
        self._users.append(user)
        watched(asyncio.create_task(user.run()))

    async def reconnect(self, at, nth, of_extras=False):
        """Has a subscriber leave, and go on at that daemon from the cursor that it has stored."""
        if users := [each for each in self._users if (each.kind in _EXTRA_KINDS) == of_extras]:
            users[nth % len(users)].move_to(self._hosts[at])

    async def ask(self, at, kind, subject=0, back=1000, length=None):
        """Asks about the time from so many blocks back, for so many blocks or up to the present."""
        if self._hosts[at].is_up:
            question = self._ask(self._hosts[at], kind, subject, back, length)
            self._questions.append(watched(self._hosts[at].connect(question)))

    async def _ask(self, host, kind, subject, back, length):
        start_ms = self._chain.back(back).time_ms
        end_ms = None if length is None else self._chain.back(max(back - length, 0)).time_ms
        subjects = (USERS[subject % len(USERS)], COINS[subject % len(COINS)])
        question = answers.Question(self._chain, host, *subjects, start_ms, end_ms)
        try:
            async with asyncio.timeout(_ANSWER_S):
                verdict = await question.ask(kind)
        except TimeoutError:
            require(False, f"{kind} has no answer")
        self.counts[f"answers {verdict}"] += 1
        return verdict

    def _halt_until_next(self, seconds, early_s):
        # A stream that is late by a whole hour leaves no file for it, which is taken for a loss.
        self._is_lossless &= not any(node.is_faulty for node in self._nodes) or seconds < 3600
        loop = asyncio.get_running_loop()
        loop.set_wall(((loop.wall_s() + early_s) // seconds + 1) * seconds - early_s)

    async def _sound_node(self, at, *, loses=False):
        """Lets a node's last fault pass, since two at once can hide each other from any reader."""
        self._is_lossless &= not loses
        node = self._nodes[at]
        while node.is_faulty:
            await self.blocks(1)
        await self.blocks(1)
        if not self._chain.blocks[-1].orders or node.last is not self._chain.blocks[-1]:
            await self.blocks(1)
        return node

    async def _next_layout(self, node, layout, back=0):
        """Returns the layout to turn to, or None where that change is not handled."""
        # Not handled: the books turn to other files only after some seconds. If the node is back
        # before then, the old files must show that it was away.
        if layout != node.layout and layout in node.layouts:
            if layout == PLAIN:
                return None
            await self.blocks(MAX_STREAMING_SKIP + back + LEAST_PLAIN_REWIND + 1)
        return layout

    async def _finish(self):
        """Ends all faults, and requires that everybody gets to the present."""
        for at, host in enumerate(self._hosts):
            await self._sound_node(at)
            await host.start()
        for user in self._users:
            user.pause_s = 0
        await self.blocks(1)
        mark, deadline = self._chain.blocks[-1], time.monotonic() + _PATIENCE_S
        pause_s = _BLOCK_S
        while waiting := self._waiting_for(mark):
            require(time.monotonic() < deadline, f"{waiting[0]} waits for ever")
            await self.blocks(1, pause_s=pause_s, is_busy=True)
            pause_s = min(2 * pause_s, 0.9)
        for question in self._questions:
            await asyncio.wait([question])
        for host in self._hosts:
            await self._examine(host)
        for user in self._users:
            self._judge(user)
        self.counts["programs without loss"] += self._is_lossless
        for host in self._hosts:
            require(self._chain.number or not host.indexes_put_aside, "an index is put aside")
            await host.stop()

    def _waiting_for(self, mark):
        hosts = [each for each in self._hosts if each.books_time_ms < mark.time_ms]
        users = [each for each in self._users if not (each.refusal or each.has_passed(mark.serial))]
        return ["a daemon" for _ in hosts] + users

    async def _examine(self, host):
        """Asks every question. Where nothing was lost, the index must come to have it all."""
        await self._ask_all(host, self._random, QUESTIONS, ["fills_by_time"])
        if MISC in self._chain.streams:
            await self._ask_all(host, self._extra_random, EXTRA_QUESTIONS, EXTRA_QUESTIONS[:2])

    async def _ask_all(self, host, draw, kinds, kinds_by_time):
        subject, deadline = draw.randrange(6), time.monotonic() + _PATIENCE_S
        by_time = kinds_by_time[subject % len(kinds_by_time)]
        whole_history = (by_time, subject, len(self._chain.blocks), None)
        while await self._ask(host, *whole_history) != answers.WHOLE and self._is_lossless:
            require(time.monotonic() < deadline, f"nothing was lost, but {by_time} is not whole")
            await self.blocks(1, pause_s=0.9, is_busy=True)
        for kind in kinds:
            await self._ask(host, kind, subject, draw.randrange(12), None)
        for back in range(len(self._chain.blocks), 0, -8):
            await self._ask(host, by_time, draw.randrange(3), back, 7)

    def _judge(self, user):
        self.counts["subscribers"] += 1
        self.counts["subscribers refused"] += bool(user.refusal)
        self.counts["subscribers told of a gap"] += bool(user.gaps)
        for ledger in user.ledgers:
            self.counts[f"events: {ledger.kind}"] += ledger.count
        is_known = isinstance(user.refusal, _REFUSALS | None)
        require(is_known, f"{user} is refused: {user.refusal!r}")
        if self._is_lossless:
            require(not user.gaps, f"nothing was lost, but {user} is told of {user.gaps}")
            may_refuse = any(PLAIN in node.layouts for node in self._nodes)  # it has no heights
            require(may_refuse or not user.refusal, f"{user} is refused: {user.refusal!r}")
