"""A stream of version 1, as a publisher stored it while a daemon read the sample."""

import json
from base64 import b64decode
from contextlib import closing
from decimal import Decimal
from itertools import islice

from hlingest.client import Client
from tests.releases.scene import FIXTURES, SAMPLE
from tests.support.bus import ask


def test_it_still_gives_the_samples_books_and_trades(broker):
    stream = json.loads((FIXTURES / "nats-v1/stream.json").read_text())

    async def store(client):
        await client.jetstream().add_stream(**stream["config"])
        for subject, headers, body in stream["messages"]:
            await client.jetstream().publish(subject, b64decode(body), headers=headers)

    ask(broker.url, store)
    _, closing_books = json.loads((SAMPLE / "closing.json").read_text())
    expected = [
        (order["oid"], Decimal(order["limitPx"]), Decimal(order["sz"]))
        for side in dict(closing_books)["BTC"]["book_orders"]
        for _, order in side
    ]
    with closing(Client(broker.url).books("BTC")) as books:
        book = next(books)
    assert book.quality == "exact" and book.stale  # no publisher is alive
    assert [(each.oid, each.px, each.sz) for each in book.orders()] == expected
    [fills] = SAMPLE.glob("node_fills*/hourly/*/*")
    tids = [
        leg["tid"]
        for line in fills.read_text().splitlines()[1:]
        for _, leg in json.loads(line)["events"]
        if leg["crossed"] and leg["coin"] == "BTC"
    ]
    with closing(Client(broker.url).trades("BTC", after="f1001.end@1")) as trades:
        assert [each.tid for each in islice(trades, len(tids))] == tids != []
