import asyncio
from typing import Annotated

import typer

from hlingest.cli import options


def watch(
    coin: Annotated[str, typer.Argument(metavar="COIN", help="Such as BTC, @107 or xyz:TSLA.")],
    depth: Annotated[int, typer.Option(min=1, metavar="N", help="Levels a side.")] = 10,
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
    from hlingest.cli.display.screen import show_market
    from hlingest.client import AsyncClient

    settings = options.set_up(config, grpc=grpc, token_file=token_file)
    client = AsyncClient(**options.connection(settings, ca, cert, key))
    asyncio.run(show_market(client, coin, depth, seconds, early=early))
