import asyncio
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import grpc
import pytest

from hlingest.client import AsyncClient, Client, ClientError
from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1 import orderbook_pb2_grpc as services
from tests.support.mirror import checksum_of, levels_of
from tests.support.process import wait_for

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLES = re.findall(
    r"```python\n(.*?)```",
    "".join((DOCS / name).read_text() for name in ("client.md", "websocket.md", "liquidations.md")),
    re.S,
)
assert EXAMPLES, "without parameters, their test would be skipped"


def listing(book):
    return [
        ("B" if each.is_bid else "A", f"{each.px:f}", each.oid, f"{each.sz:f}")
        for each in book.orders()
    ]


def test_every_book_that_it_yields_is_the_simulators(node, daemon):
    books = Client(daemon.address).books()
    next(books)
    height = node.advance(80)
    for book in books:
        expected = node.books[book.height][book.coin]
        assert (listing(book), book.quality, book.stale) == (expected, "exact", False)
        assert book.asks(3) == [
            (Decimal(px), Decimal(sz), n) for px, sz, n in levels_of(expected, "A", 3)
        ]
        if book.height == height:
            break


def test_it_says_when_it_is_cut_off_and_reconnects(node, serve):
    async def follow():
        daemon = serve()
        books = AsyncClient(daemon.address).books("BTC")
        book = await anext(books)
        daemon.kill()
        assert (await anext(books)).stale
        node.advance(10)
        serve(grpc=daemon.address)
        while book.stale or book.height < node.sim.height:
            await anext(books)
        assert listing(book) == node.sim.listing()["BTC"]
        await books.aclose()

    asyncio.run(follow())


@pytest.mark.parametrize("fault", ["checksum", "sequence", "stream sequence", "cut off"])
def test_it_resumes_after_a_cut_and_starts_over_after_a_mismatch(fault):
    requests, orders = [], [("B", "1.0", oid, "1.0") for oid in (1, 2)]

    def message(number, sequence, count, **fields):
        places = [
            {"kind": 1, "order": {"oid": oid, "side": 1, "px": px, "sz": sz}}
            for _, px, oid, sz in orders
        ]
        changes = places[:count] if fields.get("reset") else places[1:]
        update = {"coin": "BTC", "sequence": sequence, "quality": 1, "changes": changes}
        update |= {"checksum": checksum_of(orders[:count])} | fields
        return pb.SubscribeDeltasResponse(sequence=number, epoch=5, updates=[update])

    class Faulty(services.OrderbookServiceServicer):
        def SubscribeDeltas(self, request, context):
            requests.append(dict(request.resume.sequences))
            if len(requests) > 1:
                yield message(1, 8, 2, reset=not request.resume.sequences)
                return
            yield message(1, 7, 1, reset=True)
            if fault == "cut off":
                yield message(2, 8, 2, more=True)
                context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "too slow")
            yield {
                "checksum": message(2, 8, 2, checksum=1),
                "sequence": message(2, 9, 2),
                "stream sequence": message(3, 8, 2),
            }[fault]

    server = grpc.server(ThreadPoolExecutor(2))
    services.add_OrderbookServiceServicer_to_server(Faulty(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    books = Client(f"127.0.0.1:{port}").books("BTC")
    states = [(book.quality, book.stale) for book in (next(books) for _ in range(2))]
    assert listing(next(books)) == orders
    books.close()
    server.stop(0)
    is_spoilt = fault in ("checksum", "sequence")
    assert states == [("exact", False), ("damaged" if is_spoilt else "exact", True)]
    assert requests == [{}, {} if is_spoilt else {"BTC": 7}]


def test_nobody_there_and_a_refusal_are_errors(daemon):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ClientError, match="no answer"):
            next(Client(f"127.0.0.1:{unused.getsockname()[1]}").books("BTC"))
    with pytest.raises(ClientError, match="printable"):
        next(Client(daemon.address).books(""))


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_examples_in_the_docs(tmp_path, node, daemon, example):
    out = tmp_path / "out"
    code = example.replace("127.0.0.1:50052", daemon.address).replace(
        "127.0.0.1:8052", daemon.listening["http"]
    )
    assert code != example
    with out.open("w") as file:
        process = subprocess.Popen([sys.executable, "-u", "-c", code], stdout=file)
    try:
        wait_for(lambda: node.advance(10) and (out.read_text().count("\n") > 2 or process.poll()))
        assert process.poll() is None and re.search(r"\d\.\d", out.read_text())
    finally:
        process.kill()
        process.wait()


def test_a_program_that_holds_an_open_loop_can_exit(daemon):
    code = f"""
from hlingest.client import Client
books = Client({daemon.address!r}).books("BTC")
next(books)
raise SystemExit(3)
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=30).returncode == 3
