"""The live page's files and JSON, without a browser."""

import re
from decimal import Decimal

import requests

from tests.support.events import trades_in
from tests.support.mirror import levels_of, listen
from tests.support.process import wait_for


def get(daemon, path, status=200):
    """Fails for another status, and for an answer that lacks a security header."""
    response = requests.get(f"http://{daemon.listening['http']}{path}", timeout=30)
    assert response.status_code == status, response.text
    policy = set(response.headers["Content-Security-Policy"].split("; "))
    assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= policy
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    assert response.headers["Referrer-Policy"] == "no-referrer"
    assert response.headers["Cache-Control"] == "no-store"
    return response


def test_the_page_has_its_files_and_refuses_bad_queries(daemon):
    page = get(daemon, "/")
    assert page.headers["Content-Type"] == "text/html; charset=utf-8"
    files = re.findall(r'(?:src|href)="([^"]+\.(?:js|css|svg))"', page.text)
    kinds = {get(daemon, f"/{name}").headers["Content-Type"].split(";")[0] for name in files}
    assert {"text/css", "text/javascript"} <= kinds
    for route in ("book", "chart", "heat"):
        assert "did you mean BTC" in get(daemon, f"/page/{route}?coin=btc", 404).text
    for route, name in (("book", "step"), ("chart", "span"), ("heat", "since")):
        assert name in get(daemon, f"/page/{route}?coin=BTC&{name}=-1", 400).text


def test_the_json_routes_show_the_simulators_books(node, daemon):
    trades = listen(daemon, "SubscribeTrades")
    blocks = node.write(node.make(60))
    daemon.wait_for_height(height := blocks[-1].height)
    wait_for(lambda: len(trades.items("trades")) >= len(trades_in(blocks)))
    books = node.books[height]

    status = get(daemon, "/page/status").json()
    assert (status["height"], status["condition"], status["errors"]) == (height, "ready", [])
    markets = get(daemon, "/page/markets").json()
    assert {each["coin"]: (each["orders"], each["quality"]) for each in markets} == {
        coin: (len(orders), "exact") for coin, orders in books.items()
    }

    book = get(daemon, "/page/book?coin=BTC").json()
    chart = get(daemon, "/page/chart?coin=BTC").json()
    for name, side in (("bids", "B"), ("asks", "A")):
        levels = levels_of(books["BTC"], side, 12)
        assert [(each["px"], each["sz"], each["orders"]) for each in book[name]] == levels
        assert Decimal(book[name][-1]["total"]) == sum(Decimal(sz) for _, sz, _ in levels)
        assert chart[name]
    newest = next(each for each in trades.items("trades")[::-1] if each.coin == "BTC")
    assert (book["trades"][0]["px"], book["trades"][0]["sz"]) == (newest.px, newest.sz)

    best = [float(each) for each in levels_of(books["BTC"], "B", 1)[0][:2]]

    def sampled():
        samples = get(daemon, "/page/heat?coin=BTC").json()
        return [each["time_ms"] for each in samples if each["bids"][:2] == best]

    since_ms = wait_for(sampled)[0]
    later = get(daemon, f"/page/heat?coin=BTC&since={since_ms}").json()
    assert all(each["time_ms"] > since_ms for each in later)
