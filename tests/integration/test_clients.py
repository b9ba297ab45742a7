"""ccxt and NautilusTrader, unchanged but for their URLs, on the capture and the simulator."""

import asyncio
import json
import subprocess
from pathlib import Path

import ccxt.pro

from hlingest.node.times import format_time, parse_time
from tests.serve.test_funding_api import FUNDING, whole
from tests.serve.test_public_api import url_of
from tests.support import accounts
from tests.support.process import skip_unless_ci

NAUTILUS_PYTHON = Path(__file__).parents[2] / "build/nautilus/bin/python"
NAUTILUS = """
import asyncio, sys
from nautilus_trader.core import nautilus_pyo3 as nt
from nautilus_trader.model.data import capsule_to_data

async def main():
    name, usdc = nt.InstrumentId.from_str("BTC-USD-PERP.HYPERLIQUID"), nt.Currency.from_str("USDC")
    steps = nt.Price.from_str("0.1"), nt.Quantity.from_str("0.00001")
    perp = nt.CryptoPerpetual(
        name, nt.Symbol("BTC"), nt.Currency.from_str("BTC"), usdc, usdc, False, 1, 5, *steps, 0, 0
    )
    client = nt.HyperliquidWebSocketClient(sys.argv[1])
    show = lambda item: print(repr(capsule_to_data(item))[:200], flush=True)
    await client.connect(asyncio.get_running_loop(), [perp], show)
    await client.subscribe_trades(name)
    await client.subscribe_bars(nt.BarType.from_str(f"{name}-1-MINUTE-LAST-EXTERNAL"))
    await client.subscribe_book(name)
    await client.subscribe_quotes(name)
    await asyncio.Future()

asyncio.run(main())
"""


def ccxt_of(daemon, user):
    urls = {"public": url_of(daemon), "private": "http://127.0.0.1:1"}
    urls["ws"] = {"public": url_of(daemon, "ws") + "/ws"}
    return ccxt.pro.hyperliquid({"walletAddress": user, "urls": {"api": urls}})


def test_ccxt(scene, request):
    daemon, play, user, fills, trades, top, _ = scene()
    symbol, best = "BTC/USDC:USDC", [[float(px), float(sz)] for px, sz, _ in top]

    async def trade(exchange):
        markets = await exchange.load_markets()
        assert markets[symbol]["precision"]["amount"] == 1e-5 and "HYPE/USDC" in markets
        assert any(each.startswith("XYZ-") for each in markets)
        watches = [
            exchange.watch_trades,
            exchange.watch_ohlcv,
            exchange.watch_my_trades,
            exchange.watch_orders,
        ]
        watching = [asyncio.create_task(each(symbol)) for each in watches]
        await asyncio.sleep(0)
        await exchange.watch_order_book(symbol)
        await exchange.watch_tickers([next(each for each in markets if each.startswith("XYZ-"))])
        await asyncio.to_thread(play)
        seen, bars, own, orders = await asyncio.gather(*watching)
        assert seen[0]["id"] in {str(each["tid"]) for each in trades} and bars and own and orders

        book = await exchange.fetch_order_book(symbol)
        assert [book["bids"][0][:2], book["asks"][0][:2]] == best
        ticker = (await exchange.fetch_tickers([symbol]))[symbol]
        assert ticker["close"] == (best[0][0] + best[1][0]) / 2 and ticker["info"]["markPx"] is None
        [bar] = await exchange.fetch_ohlcv(symbol, since=trades[-1]["time"] // 60_000 * 60_000)
        assert bar[4] == float(trades[-1]["px"]) and bar[2] >= max(
            float(each["px"]) for each in trades
        )
        tids = {str(each["tid"]) for each in fills if each["coin"] == "BTC"}
        assert {each["id"] for each in await exchange.fetch_my_trades(symbol)} == tids
        assert {
            each["id"] for each in await exchange.fetch_trades(symbol, fills[0]["time"])
        } == tids
        opened = await exchange.fetch_open_orders()
        assert all(each["status"] == "open" for each in opened)
        done = await exchange.fetch_order(orders[-1]["id"], symbol)
        assert done["price"] == orders[-1]["price"] or done["triggerPrice"]
        if "simulator" in request.node.name:
            assert opened and markets["HYPE/USDC"]["precision"]["price"] < 0.1
            assert (await exchange.fetch_balance())["USDC"]["total"]
            assert {each["side"] for each in await exchange.fetch_positions()} & {"long", "short"}

    async def main():
        async with ccxt_of(daemon, user) as exchange:
            await asyncio.wait_for(trade(exchange), 60)
            await exchange.close(clean_instance_data=True)

    asyncio.run(main())


def test_ccxt_reads_funding_and_the_ledger_from_the_files(tmp_path, capture, start_daemon):
    node, ms = accounts.AccountsNode(tmp_path), accounts.ms
    node.write_two_hours()
    daemon = start_daemon(*node.flags, "--meta", capture.meta, stale_after_s=100)
    whole(daemon, FUNDING, 0.1)

    def amounts(records):
        return [(each["timestamp"], each["amount"]) for each in records]

    async def main():
        async with ccxt_of(daemon, accounts.USER) as exchange:
            for since in (None, ms(0.1)):
                paid = await exchange.fetch_funding_history(since=since)
                of_btc = [each for each in paid if each["symbol"] == "BTC/USDC:USDC"]
                assert len(paid) == 4 and amounts(of_btc) == [(ms(1), -1.25), (ms(2), 2.5)]
                assert {each["rate"] for each in paid} == {0.0000125}
                ledger = await exchange.fetch_ledger(since=since)
                assert amounts(ledger) == [(ms(0.5), 100), (ms(1.2), 7.5), (ms(1.5), 40)]
                assert amounts(await exchange.fetch_deposits(since=since)) == [(ms(0.5), 100)]
                [withdrawal] = await exchange.fetch_withdrawals(since=since)
                assert (withdrawal["amount"], withdrawal["fee"]["cost"]) == (40, 1)
                early = await exchange.fetch_ledger(since=since, params={"until": ms(1.2)})
                assert early == ledger[:2]
            await exchange.close(clean_instance_data=True)

    asyncio.run(main())


def trade_a_minute_later(tmp_path):
    """NautilusTrader gives a bar only once the next has begun."""
    path = max(tmp_path.glob("*/node_fills_by_block/*/*/*"), key=lambda each: each.stat().st_mtime)
    blocks = list(map(json.loads, path.read_bytes().splitlines()))
    legs = [leg for block in blocks for leg in block["events"] if leg[1]["coin"] == "BTC"]
    time_ns = parse_time(blocks[-1]["block_time"]) + 60 * 10**9
    later = {"block_time": format_time(time_ns), "block_number": blocks[-1]["block_number"] + 1}
    later["events"] = [[user, fill | {"time": time_ns // 10**6}] for user, fill in legs[:2]]
    with path.open("a") as file:
        print(json.dumps(blocks[-1] | later), file=file)


def test_nautilus_websocket_client(scene, tmp_path):
    daemon, play, _, _, trades, top, _ = scene()
    if not NAUTILUS_PYTHON.exists():
        skip_unless_ci(
            "there is no Python 3.12 with NautilusTrader; `make integration` sets one up"
        )
    command = [NAUTILUS_PYTHON, "-c", NAUTILUS, url_of(daemon, "ws") + "/ws"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            next(line for line in process.stdout if line.startswith("QuoteTick"))
            play()
            trade_a_minute_later(tmp_path)
            wanted = {
                "TradeTick": str(trades[-1]["tid"]),
                "QuoteTick": top[0][0],
                "OrderBookDeltas": "BTC",
            }
            wanted["Bar"] = f",{trades[-1]['px']},"
            for line in process.stdout:
                wanted = {
                    kind: text
                    for kind, text in wanted.items()
                    if not (line.startswith(kind) and text in line)
                }
                if not wanted:
                    break
            assert not wanted
        finally:
            process.kill()
