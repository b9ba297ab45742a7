"""The live page, in a headless browser and against real daemons."""

import json
import math
import re
import shutil
import time
from dataclasses import replace
from decimal import Decimal
from itertools import groupby
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from hlingest.sim import PROFILES
from tests.support import lines
from tests.support.process import skip_unless_ci, wait_for
from tests.support.simulated import DIFFS, STATUSES, Node

pytestmark = pytest.mark.parametrize("engine", ["native"], indirect=True)

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1",
]
MARKUP = "<img src=x onerror=alert(1)>"
NARROW = {"width": 390, "height": 800}

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        skip_unless_ci("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens a daemon's page, which must neither fail nor ask for anything outside its base."""
    page = browser.new_page(viewport={"width": 1440, "height": 840})
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda note: "Content Security" in note.text and faults.append(note.text))

    def visit(daemon, path="/", fragment="", prepare=lambda page: None):
        prepare(page)
        base = f"http://{daemon.listening['http']}{path}"
        page.on("request", lambda sent: sent.url.startswith(base) or faults.append(sent.url))
        headers = page.goto(base + fragment).headers
        assert "default-src 'none'; script-src 'self';" in headers["content-security-policy"]
        assert headers["x-content-type-options"] == "nosniff"
        assert headers["referrer-policy"] == "no-referrer"
        return page

    yield visit
    page.close()
    assert not faults


@pytest.fixture
def node(tmp_path):
    """One at the present time, so that its daemon does not lag."""
    node = Node(tmp_path, start_ns=time.time_ns())
    node.sim.write_meta(tmp_path / "meta")
    node.advance(20)
    return node


def top_of(node, coin, side):
    orders = [each for each in node.sim.listing()[coin] if each[0] == side]
    levels = [(px, list(queue)) for px, queue in groupby(orders, lambda each: each[1])]
    return [
        (Decimal(px), sum(Decimal(each[3]) for each in queue), len(queue))
        for px, queue in levels[:12]
    ]


def ladder_of(page, side):
    rows = page.locator(f"#{side} .row").all_inner_texts()
    cells = ([Decimal(cell) for cell in row.replace(",", "").split()] for row in rows)
    return [(px, sz, orders) for px, sz, _, orders in cells]


def wait_for_ladder(page, node, coin):
    truth = [top_of(node, coin, side) for side in "BA"]
    wait_for(lambda: [ladder_of(page, side) for side in ("bids", "asks")] == truth)


def fits_a_phone(page):
    page.set_viewport_size(NARROW)
    return page.evaluate("document.documentElement.scrollWidth") <= NARROW["width"]


def test_browsing_markets_under_a_token(tmp_path, node, serve, visit):
    (tmp_path / "tokens").write_text("s3cret-for-the-page")
    daemon = serve(token_file=tmp_path / "tokens")
    page = visit(daemon, "/t/s3cret-for-the-page/")
    expect(page.locator("#health")).to_have_text("ready")
    wait_for_ladder(page, node, "BTC")

    height = node.advance(30)
    wait_for_ladder(page, node, "BTC")
    expect(page.locator("#height")).to_have_text(f"{height:,}")
    expect(page.locator("#trade-rows .row").first).to_contain_text(re.compile("buy|sell"))
    expect(page.locator("#rate-trend .curve")).to_be_attached()
    page.select_option("#span", "5000")
    expect(page.locator("#chart")).to_contain_text("±50%")
    expect(page.locator("#chart rect").first).to_be_visible()
    page.hover("#plot", position={"x": 100, "y": 100})
    expect(page.locator("#readout")).to_contain_text("bid to here")

    expect(page.locator("#market-rows a")).to_have_count(8)
    page.fill("#search", "189")
    expect(page.locator("#market-rows a")).to_have_text([re.compile("^#1890.*exact$")])
    page.press("#search", "Enter")
    wait_for_ladder(page, node, "#1890")
    assert page.url.endswith("/#%231890")
    page.reload()
    wait_for_ladder(page, node, "#1890")
    assert fits_a_phone(page)

    page.evaluate("location.hash = 'btc'")
    expect(page.locator("#caveat")).to_contain_text("did you mean BTC?")
    expect(page.locator("#bids .row")).to_have_count(0)
    assert daemon.get("/t/s3cret-for-the-page/page/chart?coin=BTC&span=7")[0] == 400
    assert daemon.get("/t/wrong/page/status")[0] == 401


def test_spot_names_grouping_dollars_and_the_heat_map(node, daemon, visit):
    page = visit(daemon)
    expect(page.locator("#market-rows a")).to_have_count(8)
    page.fill("#search", "hype/")
    page.press("#search", "Enter")
    expect(page.locator("#quote")).to_contain_text(re.compile(r"HYPE/USDC\s+@107"))
    wait_for_ladder(page, node, "@107")

    page.evaluate("location.hash = 'BTC'")
    wait_for_ladder(page, node, "BTC")
    spread = page.inner_text("#spread")
    page.select_option("#step", "100")
    page.select_option("#unit", "usd")
    asks = [
        (Decimal(px), Decimal(sz)) for side, px, _, sz in node.sim.listing()["BTC"] if side == "A"
    ]
    px = math.ceil(asks[0][0] / 100) * 100
    dollars = px * sum(sz for at, sz in asks if at <= px)
    expect(page.locator("#asks .row").first).to_contain_text(f"${dollars:,.0f}")
    assert page.inner_text("#spread") == spread

    wait_for(lambda: node.advance() and int(page.get_attribute("#heat", "data-samples")) > 1)
    painted = "heat.getContext('2d').getImageData(0, 0, heat.width - 70, heat.height - 30).data"
    assert page.evaluate(f"{painted}.some(Boolean)")
    wait_for(lambda: node.advance() and '"trades":[[' in daemon.get("/page/heat?coin=BTC")[1])
    assert fits_a_phone(page)
    tops = [page.locator(each).bounding_box()["y"] for each in ("#ladder", "#vitals", "#markets")]
    assert tops == sorted(tops)


def test_liquidations_are_marked_among_the_trades(tmp_path, start_daemon, visit):
    profile = replace(PROFILES["small"], account_events=True)
    node = Node(tmp_path, seed=0, profile=profile, start_ns=time.time_ns())
    node.advance(20)
    page = visit(start_daemon(*node.flags), fragment="#BTC")
    wait_for(lambda: int(page.get_attribute("#heat", "data-samples") or 0))
    # Whether the heat map has a pixel in the colour of the rings.
    has_ring = """new Uint32Array(
        heat.getContext('2d').getImageData(0, 0, heat.width, heat.height).data.buffer
    ).includes(0xffff9be7)"""
    assert not page.evaluate(has_ring)

    legs = []
    while not legs:
        blocks = node.write(node.make(1))
        fills = (json.loads(fill)[1] for block in blocks for fill in block.fills)
        legs = [leg for leg in fills if leg["coin"] == "BTC" and "liquidation" in leg]
    marked = page.locator("#trade-rows .liquidation")
    expect(marked).to_have_text([re.compile(f"(buy|sell)liq.*{legs[0]['sz']}")])
    wait_for(lambda: page.evaluate(has_ring))


def test_a_bookmarked_spot_name_loads_without_a_refusal(node, daemon, visit):
    held, answers = [], []

    def prepare(page):
        page.route("**/page/markets", lambda route: held.append(route), times=1)
        page.on("response", lambda answer: answers.append((answer.status, answer.url)))

    page = visit(daemon, fragment="#HYPE/USDC", prepare=prepare)
    expect(page.locator("#health")).to_have_text("ready")
    expect(page.locator("#readout")).to_have_text("Loading…")
    wait_for(lambda: page.title() and held)[0].continue_()
    wait_for_ladder(page, node, "@107")
    expect(page.locator("#chart path").first).to_be_attached()
    assert not [each for each in answers if each[0] >= 400]


def test_the_chart_says_that_it_is_loading_or_why_it_was_refused(node, daemon, visit):
    page, held = visit(daemon), []
    expect(page.locator("#chart path").first).to_be_attached()

    page.route("**/page/chart?coin=ETH*", lambda route: held.append(route))
    page.evaluate("location.hash = 'ETH'")
    wait_for_ladder(page, node, "ETH")
    assert held and page.inner_text("#readout") == "Loading…"

    page.evaluate("location.hash = 'nothing'")
    expect(page.locator("#readout")).to_contain_text("nothing")


def test_the_heat_map_of_a_thin_book_in_its_first_seconds(node, daemon, visit):
    near = {"B": ["99.9", "99.8", "99.7", "99.6"], "A": ["100.1", "100.2", "100.3", "100.4"]}
    far = {"B": ["50.0", "10.0", "1.0"], "A": ["200.0", "1000.0", "9000.0"]}
    levels = list(enumerate(((side, px) for side in "BA" for px in near[side] + far[side]), 1))
    placed = (lines.status("open", lines.order(oid, *each, coin="THIN")) for oid, each in levels)
    rested = (lines.new(oid, side=side, px=px, coin="THIN") for oid, (side, px) in levels)
    node.append(STATUSES, lines.block(node.sim.height + 1, *placed))
    node.append(DIFFS, lines.block(node.sim.height + 1, *rested))
    daemon.wait_for_height(node.sim.height + 1)
    page = visit(daemon, fragment="#THIN")
    wait_for(lambda: int(page.get_attribute("#heat", "data-samples") or 0) > 1)

    drawn = page.evaluate("({...heat.dataset})")
    assert 98 < float(drawn["low"]) < 99.6 and 100.4 < float(drawn["high"]) < 102
    assert int(drawn["spanMs"]) < 60_000
    painted_share = """() => {
        const width = heat.width - 70, columns = new Set();
        const { data } = heat.getContext("2d").getImageData(0, 0, width, heat.height - 30);
        data.forEach((value, at) => value && columns.add((at >> 2) % width));
        return columns.size / width;
    }"""
    assert page.evaluate(painted_share) > 0.15


def test_damage_shows_and_markup_stays_text(node, daemon, visit):
    page = visit(daemon)
    height = node.sim.height + 1
    placed = lines.status("open", lines.order(1, coin=MARKUP))
    node.append(STATUSES, lines.block(height, placed))
    bad = lines.new(2, coin=MARKUP, px=MARKUP)
    node.append(DIFFS, (MARKUP * 9).encode() + b"\n")
    node.append(DIFFS, lines.block(height, lines.new(1, coin=MARKUP), bad))

    expect(page.locator("#error-rows")).to_contain_text(MARKUP * 2)
    expect(page.locator("#health")).to_have_text("not exact")
    page.fill("#search", "damaged")
    page.locator("#market-rows a", has_text=MARKUP).click()
    expect(page.locator("#coin")).to_have_text(MARKUP)
    expect(page.locator("#quality")).to_have_text("damaged")
    assert page.locator("img").count() == 0
    assert json.loads(daemon.get(f"/page/book?coin={quote(MARKUP)}")[1])["bids"]
    assert fits_a_phone(page)

    node.append(DIFFS, b"garbage\n" * 5000)
    expect(page.locator("#health")).to_have_text("circuit breaker open")
    expect(page.locator("#caveat")).to_contain_text("the circuit breaker is open")
    expect(page.locator("#bids .row")).to_have_count(0)


def test_a_stale_feed_a_lost_daemon_and_its_return(node, serve, visit):
    daemon = serve(stale_after_s=1)
    page = visit(daemon)
    wait_for_ladder(page, node, "BTC")
    expect(page.locator("#health")).to_have_text("stale")
    expect(page.locator("#bids")).to_have_css("filter", "grayscale(1)")

    daemon.kill()
    expect(page.locator("#health")).to_have_text("disconnected")

    node.advance(5)
    serve(http=daemon.listening["http"])
    expect(page.locator("#health")).to_have_text("ready")
    expect(page.locator("#bids")).to_have_css("filter", "none")
    wait_for_ladder(page, node, "BTC")
