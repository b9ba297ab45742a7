"""The `hlingest watch` command, which shows one market of a running daemon live."""

import re
from typing import Annotated

import typer

from hlingest.cli import options
from hlingest.errors import UsageError, printable


def watch(
    coin: Annotated[
        str, typer.Argument(metavar="COIN", help="Such as BTC, HYPE/USDC or xyz:TSLA.")
    ],
    depth: Annotated[int, typer.Option(min=1, metavar="N", help="Levels a side.")] = 10,
    group: Annotated[
        str | None, typer.Option(metavar="STEP", help="Merge the levels by this step of price.")
    ] = None,
    usd: Annotated[bool, typer.Option("--usd", help="Draw sizes in dollars.")] = False,
    seconds: options.Seconds = None,
    early: Annotated[
        bool, typer.Option("--early", help="Also show changes inside a streaming block.")
    ] = False,
    grpc: options.Grpc = None,
    config: options.Config = None,
    token_file: options.TokenFile = None,
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
) -> None:
    """Show a live ladder with spread, trades and quality. When piped, print JSON lines."""
    import asyncio
    from decimal import Decimal

    from hlingest.cli.display.screen import DisplayOptions, show_market
    from hlingest.client import AsyncClient
    from hlingest.v1 import orderbook_pb2 as pb

    settings = options.set_up(config, grpc=grpc, token_file=token_file)
    client = AsyncClient(**options.connection(settings, ca, cert, key))
    if group and not (re.fullmatch(r"[0-9]{0,12}\.?[0-9]{0,8}", group) and group.strip("0.")):
        raise UsageError(f"--group {printable(group)} is not a price step such as 10 or 0.05")
    markets = client._ask("GetMarkets", pb.GetMarketsRequest(), pb.GetMarketsResponse).markets
    names = {each.coin: each.name for each in markets if each.name}
    if coin not in names:
        coin = next((each for each, name in names.items() if name == coin), coin)
    is_listed = coin in {each.coin for each in markets}
    display = DisplayOptions(
        depth, Decimal(group) if group else None, usd, names.get(coin, coin), is_listed
    )
    asyncio.run(show_market(client, coin, display, seconds, early=early))
