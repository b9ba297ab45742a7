"""A block's messages from the compiled engine, against those that Python builds coin by coin."""

import pytest

from hlingest.backend import choose_backend
from hlingest.book.depth import DepthShape
from hlingest.book.quality import Quality
from hlingest.config import Settings
from hlingest.engine.books import Engine
from hlingest.node.markets import Markets
from hlingest.node.paths import Chunk, HourFile, Layout, Stream
from hlingest.node.schema import Limits
from hlingest.offline.drive import drive
from hlingest.serve.api import socket_channels
from hlingest.serve.delivery.topic import AppliedBlock, Everything
from hlingest.serve.monitor import Monitor
from hlingest.serve.rpc import books
from hlingest.serve.served_books import ServedBooks
from tests.support.lines import load
from tests.support.simulated import Node

pytestmark = pytest.mark.usefixtures("native")

SHAPES = [DepthShape(1), DepthShape(20), DepthShape(5, 2), DepthShape(9, 5, 5), DepthShape(9, 4)]
LATEST = [
    books.RpcBbo(),
    socket_channels.SocketBbo(),
    *map(books.Depth, SHAPES),
    *map(socket_channels.L2Book, SHAPES),
    socket_channels.L2Book(DepthShape(5), is_fast=True),
]
WITHOUT_BOOKS = ["#12", "#x", 'é"']


def messages(engine_name, opening, statuses, diffs, batch_size):
    """Yields all that the channels about books encode, early and after each block."""
    backend, settings = choose_backend(engine_name, Limits()), Settings(batch_size=batch_size)
    state = load(backend, opening)
    state.table.watch(None)
    monitor = Monitor(settings.model_copy(update={"stale_after_s": 1e9}), engine_name)
    served = ServedBooks(state, Limits(), settings, monitor, Markets(), can_resync=False)
    served.epoch = 10**15
    served.markets.ids, served.receive_ns = {"BTC": 0, "ETH": 100_001}, 7
    state.qualities.lower("SOL", Quality.DAMAGED)
    served.overlay.follow(Everything())
    coins, early = [*state.coins(), *WITHOUT_BOOKS], []

    def latest(*, is_early):
        found = [channel.encode_all(served, coins, early=is_early) for channel in LATEST]
        return [{coin: each[1:] for coin, each in by_coin.items()} for by_coin in found]

    def before_block(block):
        if block.diffs:
            changed = sorted(served.overlay.extend(block.height, block.time_ns, block.diffs.events))
            changes = [served.overlay.books.changes_in(coin, block.height, 1) for coin in changed]
            early[:] = changed, changes, latest(is_early=True)

    engine = Engine(backend, state, Layout.BY_BLOCK, [Stream.STATUSES, Stream.DIFFS])
    chunks = {
        stream: iter([Chunk(HourFile(0, stream.label), 0, data)])
        for stream, data in ((Stream.STATUSES, statuses), (Stream.DIFFS, diffs))
    }
    for update in drive(engine, chunks, before_block=before_block):
        closed = served.overlay.close(update.height)
        served.sequences.update(update.touched)
        applied = AppliedBlock(update, coins)
        updates = [
            each.updates(served, applied, coins) for each in (books.Deltas(), books.RpcLevels())
        ]
        yield list(early), closed, updates, latest(is_early=False)


@pytest.mark.parametrize("batch_size", [2, 250])
def test_on_a_simulated_run(tmp_path, batch_size):
    node = Node(tmp_path)
    inputs = node.opening.read_bytes(), *node.stream_bytes(node.make(25))
    compiled, python = (list(messages(name, *inputs, batch_size)) for name in ("native", "python"))
    assert len(compiled) == 25 and compiled == python
    _, _, (deltas, _), _ = compiled[-1]
    assert any(len(parts) > 1 for parts in deltas.values()) == (batch_size == 2)
